//! Gives a client's write its version, as a part of that write.

use std::collections::BTreeSet;

use shoal_collections::{Element, Kind};
use shoal_map::{Conflicts, Sharing, WhenStale};
use shoal_regions::{Item, Record, Scope, Stamp};
use shoal_store::RANKS;

use super::records::{self, STAMPS};
use super::{Setup, staleness};
use crate::data::{self, Slot};
use crate::limits::DATABASES;
use crate::routing::Request;

/// After the handler. `existed` is whether the key had a value before it.
#[inline(never)]
pub fn note(slot: &mut Slot<'_>, request: &Request<'_>, existed: bool) {
    let (name, setup) = (request.command.name, slot.node.regions.setup());
    if request.command.keys.first == 0 {
        return setup.iter().for_each(|setup| note_databases(slot, setup, request));
    }
    let kind = slot.peek().map(records::kind_of);
    let has_written = match name {
        // Another region may have the key even though this one does not.
        "del" | "unlink" | "key.clear" | "key.invalidate" => true,
        "key.merge" | "key.outdate" | "key.evict" | "key.resend" | "key.discard" => false,
        // Otherwise it has only found the key expired.
        _ => slot.changed && (existed || kind.is_some()),
    };
    if !has_written {
        return;
    }
    let Some(setup) = setup else { return records::remove(slot) };
    let rule = setup.spec.rule(slot.key.db, slot.key.bytes);
    if rule.sharing == Sharing::Local {
        // A record from when the key was shared would be about another value.
        return records::remove(slot);
    }
    let found = records::get(slot.node, &slot.table, slot.key);
    let by_member = (setup.conflicts(rule) == Conflicts::Merge)
        .then(|| member_kind(name, kind))
        .flatten()
        .filter(|kind| !existed || found.is_some_and(|record| record.kind == *kind as u8));
    let mut record = found.unwrap_or_else(|| unknown(slot, &setup));
    let stamp = records::stamp(slot, &setup, request.vnode, record.version.latest().time);
    if record.has_member_stamps() && (by_member.is_none() || !existed || kind.is_none()) {
        records::remove_from(slot, STAMPS);
    }
    match by_member {
        Some(by_member) => record.write(stamp, Scope::Members, by_member as u8, kind.is_none()),
        None => record.write(stamp, Scope::Whole, kind.unwrap_or(0), kind.is_none()),
    }
    records::publish(slot, &setup, &record, stamp.time);
    match kind {
        None => slot.node.regions.note_loose(slot.key.bytes, 0),
        Some(_) if by_member.is_some() => stamp_members(slot, request, stamp),
        Some(_) => {}
    }
    if rule.when_stale == WhenStale::Miss
        && (!existed || matches!(name, "set" | "mset" | "setex" | "psetex" | "getset"))
    {
        staleness::note_stored(slot, &setup);
    }
}

fn unknown(slot: &Slot<'_>, setup: &Setup) -> Record {
    Record::following(records::marks(slot.node, setup, &slot.table).seen)
}

/// The type that a command works on, if it leaves the members that it does not name as they are.
fn member_kind(command: &str, left: Option<u8>) -> Option<Kind> {
    match command {
        "hset" | "hmset" | "hsetnx" | "hincrby" | "hincrbyfloat" | "hdel" => Some(Kind::Hash),
        "sadd" | "srem" | "spop" => Some(Kind::Set),
        "expire" | "pexpire" | "expireat" | "pexpireat" | "persist" => {
            Kind::from_number(left?).filter(|kind| matches!(kind, Kind::Hash | Kind::Set))
        }
        _ => None,
    }
}

/// A member that has gone needs no stamp: the key's version shows that this region knew of it.
fn stamp_members(slot: &mut Slot<'_>, request: &Request<'_>, stamp: Stamp) {
    let (adds, step) = match request.command.name {
        "sadd" => (true, 1),
        "hset" | "hmset" | "hsetnx" | "hincrby" | "hincrbyfloat" => (true, 2),
        "hdel" | "srem" => (false, 1),
        "spop" => return prune_stamps(slot),
        _ => return,
    };
    let mut stamps = Vec::new();
    Item { member: b"", stamp, value: b"" }.encode(Stamp::default(), &mut stamps);
    edit_stamps(slot, |editor| {
        for member in request.args.from(2).step_by(step).map(Element::of) {
            if adds {
                editor.put(member, Element::of(&stamps));
            } else {
                editor.remove(member);
            }
        }
    });
}

pub(super) fn edit_stamps(slot: &mut Slot<'_>, edit: impl FnOnce(&mut shoal_collections::Editor<'_>)) {
    let _only_hashes_are_there = records::with_key(slot.node, STAMPS, slot.key, |key| {
        slot.at(key, |hidden| hidden.edit(Kind::Hash, edit))
    });
}

/// Once most stamps are of members that were popped.
fn prune_stamps(slot: &mut Slot<'_>) {
    let stamps = records::with_key(slot.node, STAMPS, slot.key, |key| slot.table.get(key));
    let [stamps, members] = [stamps, slot.table.get(slot.key)].map(|entry| data::view(&entry?));
    let Some((stamps, members)) = stamps.zip(members).filter(|(it, members)| it.len() > 2 * members.len())
    else {
        return;
    };
    let mut gone: Vec<Vec<u8>> = Vec::new();
    stamps.scan(0, |record| {
        gone.extend(members.get(record.member).is_none().then(|| record.member.text().to_vec()));
        true
    });
    edit_stamps(slot, |editor| gone.iter().for_each(|member| _ = editor.remove(Element::of(member))));
}

/// A flush or a swap is a write to every key that it took away or put in place.
fn note_databases(slot: &mut Slot<'_>, setup: &Setup, request: &Request<'_>) {
    let databases: Vec<u8> = match (request.command.name, request.args.get(1)) {
        ("vnode.flush", Some(b"all")) => (0..DATABASES).collect(),
        ("vnode.flush", _) => vec![request.db],
        ("vnode.swap", Some(pair)) if slot.changed => pair.to_vec(),
        _ => return,
    };
    let mut keys = BTreeSet::new();
    slot.table.walk(0..RANKS, |entry| {
        let recorded = records::read(entry).filter(|(.., record)| !record.deleted);
        let (db, bytes) = recorded.map_or((entry.db(), entry.key()), |(db, bytes, _)| (db, bytes));
        if databases.contains(&db) && setup.spec.rule(db, bytes).sharing != Sharing::Local {
            keys.insert((db, bytes.to_vec()));
        }
        true
    });
    for (db, bytes) in keys {
        slot.at(slot.node.key(db, &bytes), |slot| {
            let kind = slot.table.get(slot.key).map(records::kind_of);
            let mut record =
                records::get(slot.node, &slot.table, slot.key).unwrap_or_else(|| unknown(slot, setup));
            if record.has_member_stamps() {
                records::remove_from(slot, STAMPS);
            }
            let stamp = records::stamp(slot, setup, request.vnode, record.version.latest().time);
            record.write(stamp, Scope::Whole, kind.unwrap_or(0), kind.is_none());
            records::publish(slot, setup, &record, stamp.time);
            slot.node.regions.note_loose(&bytes, 0);
        });
    }
}
