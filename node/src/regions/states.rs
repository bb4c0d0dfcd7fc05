//! A key's state for another region, and taking in one from there.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use shoal_collections::{Editor, Element, Kind, View};
use shoal_map::Sharing;
use shoal_regions::{Item, Order, Record, Stamp, State};
use shoal_resp::{Args, Reply};
use shoal_store::{Attributes, Entry, Key, Table};

use super::records::{self, STAMPS};
use super::setup::Count;
use super::writes::edit_stamps;
use super::{NO_REGIONS, Setup, link};
use crate::clock;
use crate::commands::{Command, Error, Flags};
use crate::data::{self, Slot, Text};
use crate::messaging::Class;
use crate::node::Node;

pub const COMMANDS: &[Command] = &[
    Command::on_key("key.merge", 5, Flags::INTERNAL.and(Flags::GROWING_WRITE), merge),
    // The same where the value cannot be stored: it is left out, and the older one still goes.
    Command::on_key("key.outdate", 5, Flags::INTERNAL.and(Flags::WRITE), merge),
    Command::on_key("key.version", 2, Flags::INTERNAL.and(Flags::PRIMARY), version),
];

const LOGGED_PER_SECOND: u64 = 10;
const LOGGED_KEY_BYTES: usize = 256;
/// Keeps an expiry from overflowing, and within the 48 bits that a short entry has for it.
const LONGEST_TTL_MS: u64 = 1 << 46;
const UNREADABLE: Error = Error::fixed("ERR this node cannot read the state of a key");

/// Appends the key's state. A value of over `max_bytes` is left out.
pub fn export(
    (node, table, now_ms): (&Node, &Table<'_>, u64),
    key: Key<'_>,
    record: &Record,
    max_bytes: usize,
    out: &mut Vec<u8>,
) {
    let is_recorded = |entry: &Entry<'_>| {
        !record.deleted && records::kind_of(*entry) == record.kind && !entry.is_due(now_ms)
    };
    let entry = table.get(key).filter(is_recorded);
    State::encode_head(
        record,
        entry.and_then(|entry| entry.expires_at_ms()).map(|at_ms| at_ms - now_ms),
        out,
    );
    let (Some(entry), start, floor) = (entry, out.len(), record.floor) else { return };
    if let Some(view) = data::view(&entry) {
        let stamps =
            record.has_member_stamps().then(|| records::with_key(node, STAMPS, key, |key| table.get(key)));
        let stamps = stamps.flatten().and_then(|stamps| data::view(&stamps));
        view.each(0..view.len(), false, |element| {
            export_element(view.kind, element, stamps, floor, out);
            out.len() - start <= max_bytes
        });
        if out.len() - start > max_bytes {
            out.truncate(start);
        }
    } else if let Some(text) = Text::of(node, entry).ok().filter(|text| text.value_len() <= max_bytes) {
        Item { member: b"", stamp: floor, value: &text.value() }.encode(floor, out);
    }
}

fn export_element(
    kind: Kind,
    element: shoal_collections::Record<'_>,
    stamps: Option<View<'_>>,
    floor: Stamp,
    out: &mut Vec<u8>,
) {
    let (member, text, score) =
        (element.member.text(), element.value.text(), element.value.score().to_le_bytes());
    let shown =
        Item { member: &member, stamp: floor, value: if kind == Kind::SortedSet { &score } else { &text } };
    let Some(stored) = stamps.and_then(|stamps| stamps.get(element.member)).map(|it| it.value.text()) else {
        return shown.encode(floor, out);
    };
    // The last is the write that shows, and its value is in the collection.
    let writes = Item::decode_all(Stamp::default(), &stored).unwrap_or_default();
    for (at, write) in writes.iter().enumerate() {
        let value = if at + 1 == writes.len() { shown.value } else { write.value };
        Item { member: &member, stamp: write.stamp, value }.encode(floor, out);
    }
}

/// The state without its value, or null if the key has no record.
fn version(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match records::get(slot.node, &slot.table, slot.key) {
        Some(record) => reply.bulk(&{
            let mut state = Vec::new();
            State::encode_head(&record, None, &mut state);
            state
        }),
        None => reply.null(),
    }
    Ok(())
}

/// `key.merge KEY STATE REGION CALL`.
fn merge(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (setup, key) = (slot.node.regions.setup().ok_or(NO_REGIONS)?, slot.key);
    let mut theirs = State::decode(&args[2]).map_err(|_| UNREADABLE)?;
    if theirs.record.kind != 0 && Kind::from_number(theirs.record.kind).is_none() {
        return Err(UNREADABLE);
    }
    reply.ok();
    let (rule, version) = (setup.spec.rule(key.db, key.bytes), theirs.record.version);
    if rule.sharing == Sharing::Local {
        return Ok(());
    }
    let bytes = theirs.items.iter().flatten().map(|item| item.member.len() + item.value.len()).sum();
    let fits = &args[0] == b"key.merge" && slot.node.keyspaces.check_size(key, bytes).is_ok();
    theirs.items.take_if(|items| !items.is_empty() && (!fits || rule.sharing == Sharing::Invalidate));
    slot.node.regions.clock.observe(version.latest().time);

    let Some(record) = records::get(slot.node, &slot.table, key) else {
        let marks = records::marks(slot.node, &setup, &slot.table);
        // It may have been deleted since. Only a repair has made sure that its sender knows of that.
        let is_late = marks.collected.covers(&version) && args[4] != [link::FILL];
        let is_withheld = theirs.items.take_if(|items| is_late && !items.is_empty()).is_some();
        if !marks.seen.covers(&version) {
            store(slot, &theirs, false);
            if is_withheld {
                // With the record, digests would agree and no repair would bring the value.
                records::remove(slot);
            }
        }
        return Ok(());
    };
    match record.version.order(&version) {
        Order::Same | Order::Later => {}
        Order::Earlier if theirs.items.is_some() => store(slot, &theirs, record.has_member_stamps()),
        order => {
            if order == Order::Concurrent && !(record.deleted && theirs.record.deleted) {
                count_conflict(&setup, &args[3], key, setup.conflicts(rule).name());
            }
            let mut encoded = Vec::new();
            export((slot.node, &slot.table, slot.now_ms), key, &record, usize::MAX, &mut encoded);
            let ours = State::decode(&encoded).map_err(|_| UNREADABLE)?;
            let joined = ours.clone().join(theirs, setup.conflicts(rule));
            let has_value = ours.items.as_ref().is_some_and(|items| !items.is_empty());
            if has_value
                && (State { record: Record { version: record.version, ..joined.record }, ..joined.clone() })
                    == ours
            {
                records::put(slot, &joined.record);
            } else {
                store(slot, &joined, record.has_member_stamps());
            }
        }
    }
    Ok(())
}

fn count_conflict(setup: &Setup, region: &[u8], key: Key<'_>, rule: &str) {
    // A second of uptime in the upper half, and its conflicts in the lower.
    static LOGGED: AtomicU64 = AtomicU64::new(0);
    let Some(peer) = setup.peer(region) else { return };
    peer.count(Count::Conflicts, 1);
    let start = clock::uptime().as_secs() << 32;
    LOGGED.fetch_max(start, Relaxed);
    if LOGGED.fetch_add(1, Relaxed) < start + LOGGED_PER_SECOND {
        let name = format!("\"{}\"", key.bytes[..key.bytes.len().min(LOGGED_KEY_BYTES)].escape_ascii());
        tracing::info!(peer = %peer.name, db = key.db, key = %name, rule, "conflict between regions");
    }
}

fn store(slot: &mut Slot<'_>, state: &State<'_>, had_stamps: bool) {
    let (record, items) = (&state.record, state.items.as_deref().unwrap_or_default());
    let expires_at_ms = state.ttl_ms.map(|ttl_ms| slot.now_ms + ttl_ms.min(LONGEST_TTL_MS));
    records::put(slot, record);
    if had_stamps {
        records::remove_from(slot, STAMPS);
    }
    // A keyspace then forgets a load under way, and what it kept as stale or absent.
    slot.changed = true;
    if let (0, Some(item)) = (record.kind, items.last()) {
        slot.put(item.value, Attributes { expires_at_ms, ..Attributes::default() });
        return slot.notify(Class::String, "set");
    }
    let was_there = slot.peek().is_some();
    if was_there {
        slot.remove();
    }
    let Some(kind) = Kind::from_number(record.kind).filter(|_| !items.is_empty()) else {
        slot.node.regions.note_loose(slot.key.bytes, 0);
        if was_there {
            slot.notify(Class::Generic, "del");
        }
        return;
    };
    let _the_key_is_missing = slot.edit(kind, |editor| items.iter().for_each(|item| add(editor, kind, item)));
    if expires_at_ms.is_some() {
        slot.set_expiry(expires_at_ms);
    }
    if record.has_member_stamps() {
        edit_stamps(slot, |editor| store_stamps(editor, items, record.floor));
    }
    slot.notify(Class::Generic, "restore");
}

/// Of several items for one member, the last shows.
fn add(editor: &mut Editor<'_>, kind: Kind, item: &Item<'_>) {
    let (member, score) = (Element::of(item.member), item.value.try_into().map(f64::from_le_bytes));
    match kind {
        Kind::List => editor.insert(editor.view().len(), member),
        Kind::Set => _ = editor.put(member, Element::EMPTY),
        Kind::Hash => _ = editor.put(member, Element::of(item.value)),
        Kind::SortedSet => {
            _ = editor.put(member, Element::of_score(score.ok().filter(|it| !it.is_nan()).unwrap_or(0.0)))
        }
    }
}

fn store_stamps(editor: &mut Editor<'_>, items: &[Item<'_>], floor: Stamp) {
    let mut stored = Vec::new();
    for writes in items.chunk_by(|a, b| a.member == b.member) {
        let (shown, hidden) = writes.split_last().expect("a chunk is not empty");
        if shown.stamp != floor {
            stored.clear();
            for write in hidden.iter().chain([&Item { value: b"", ..*shown }]) {
                Item { member: b"", ..*write }.encode(Stamp::default(), &mut stored);
            }
            editor.put(Element::of(shown.member), Element::of(&stored));
        }
    }
}
