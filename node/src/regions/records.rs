//! Where regions keep what they know, in hidden databases. Only [`FRESH`] can be evicted or flushed.

use std::cell::Cell;

use shoal_map::{Vnode, vnode_of};
use shoal_regions::{Marks, Record, Stamp};
use shoal_replication::wire::Reader;
use shoal_store::{Attributes, Entry, Key, PINNED, Table};

use super::Setup;
use super::setup::Count;
use crate::data::{self, Change, Slot};
use crate::node::Node;

/// A [`Record`] for each shared key of database 0. It has the key's name, and so lies beside it.
pub const RECORDS: u8 = PINNED + 1;
/// The same for the other databases, whose number comes before the key's name.
const OTHER_RECORDS: u8 = PINNED + 2;
/// Named in that way too: a hash with the stamps of the members that were written one by one.
pub const STAMPS: u8 = PINNED + 3;
/// A vnode's [`Marks`], under the empty name.
const MARKS: u8 = PINNED + 4;
/// Empty entries, for the keys that were stored while this region was stale.
pub const FRESH: u8 = PINNED + 5;
pub const KEPT: [u8; 4] = [RECORDS, OTHER_RECORDS, STAMPS, MARKS];

thread_local! {
    static ENCODED: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Gives `work` the key of the entry that the hidden database `db` has for `of`.
#[inline]
pub fn with_key<R>(node: &Node, db: u8, of: Key<'_>, work: impl FnOnce(Key<'_>) -> R) -> R {
    if (db, of.db) == (RECORDS, 0) {
        return work(Key { db, ..of });
    }
    work(node.key(if db == RECORDS { OTHER_RECORDS } else { db }, &[&[of.db], of.bytes].concat()))
}

/// Regions need not seal alike, so to them a sealed string is a string.
#[inline]
pub fn kind_of(entry: Entry<'_>) -> u8 {
    if data::is_string(&entry) { 0 } else { entry.kind() }
}

#[inline]
fn decode(entry: Entry<'_>) -> Option<Record> {
    Record::decode(&mut Reader(&entry.value())).ok()
}

/// If the entry is a record: the database and key that it is about, and what it says.
#[inline]
pub fn read(entry: Entry<'_>) -> Option<(u8, &[u8], Record)> {
    let (db, bytes) = match entry.db() {
        RECORDS => (&0, entry.key()),
        OTHER_RECORDS => entry.key().split_first()?,
        _ => return None,
    };
    Some((*db, bytes, decode(entry)?))
}

#[inline]
pub fn get(node: &Node, table: &Table<'_>, of: Key<'_>) -> Option<Record> {
    with_key(node, RECORDS, of, |key| table.get(key).and_then(decode))
}

/// For the slot's key, as are the next two.
#[inline]
pub fn put(slot: &mut Slot<'_>, record: &Record) {
    let mut value = ENCODED.take();
    value.clear();
    record.encode(&mut value);
    let change = Change::Put { value: &value, attributes: Attributes::default() };
    with_key(slot.node, RECORDS, slot.key, |key| slot.at(key, |hidden| hidden.change(change)));
    ENCODED.set(value);
}

pub fn remove(slot: &mut Slot<'_>) {
    [RECORDS, STAMPS].into_iter().for_each(|db| remove_from(slot, db));
}

pub fn remove_from(slot: &mut Slot<'_>, db: u8) {
    with_key(slot.node, db, slot.key, |key| {
        if slot.table.get(key).is_some() {
            slot.at(key, |hidden| hidden.remove());
        }
    });
}

pub fn marks(node: &Node, setup: &Setup, table: &Table<'_>) -> Marks {
    let stored = table.get(node.key(MARKS, b"")).and_then(|entry| Marks::decode(&entry.value()).ok());
    let mut marks = stored.unwrap_or_default();
    if marks.rules != setup.rules {
        marks.forget_seen(fastrand::u64(..));
        marks.rules = setup.rules;
    }
    marks
}

pub fn put_marks(slot: &mut Slot<'_>, marks: &Marks) {
    let (key, mut value) = (slot.node.key(MARKS, b""), Vec::new());
    marks.encode(&mut value);
    if slot.table.get(key).is_none_or(|entry| *entry.value() != *value) {
        slot.at(key, |hidden| {
            hidden.change(Change::Put { value: &value, attributes: Attributes::default() })
        });
    }
}

/// A stamp for a write to `vnode`, later than the time `after` and than what any primary has promised.
#[inline]
pub fn stamp(slot: &Slot<'_>, setup: &Setup, vnode: Vnode, after: u64) -> Stamp {
    let regions = &slot.node.regions;
    if !regions.clocked.contains(vnode) {
        regions.clock.observe(marks(slot.node, setup, &slot.table).promised);
        regions.clocked.insert(vnode);
    }
    Stamp { time: regions.clock.tick(slot.now_ms, after), region: setup.me }
}

/// For a key that is not the request's own.
pub fn stamp_for(slot: &Slot<'_>, setup: &Setup, after: u64) -> Stamp {
    stamp(slot, setup, vnode_of(slot.key.bytes), after)
}

/// Stores a record that this region has just written to, and has the key sent to every peer.
#[inline]
pub fn publish(slot: &mut Slot<'_>, setup: &Setup, record: &Record, time: u64) {
    put(slot, record);
    for peer in &setup.peers {
        if !peer.backlog.push(slot.key.db, slot.key.bytes, time) {
            peer.count(Count::Overflows, 1);
        }
    }
}
