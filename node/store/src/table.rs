//! A locked vnode: finding, reading and walking its entries, and moving them between databases.

use std::ops::Range;

use crate::contents::{Contents, Role};
use crate::entry::{Entry, EntryMut};
use crate::expiry::Afterlife;
use crate::index::Place;
use crate::key::{ALL_DATABASES, ALL_PINNED, DATABASES, Key, RANKS};
use crate::pace::Moment;
use crate::slab::{Address, Slab, Slot};
use crate::store::Shared;

/// A walk loads the entry this many slots ahead of the one that it visits.
const WALK_AHEAD: usize = 8;
/// The clock and the curve are fitted to the contents once in this many ticks.
const TICKS_PER_FIT: u32 = 8;

pub struct Table<'a> {
    pub(crate) contents: &'a mut Contents,
    pub(crate) shared: &'a Shared,
}

#[inline]
pub(crate) fn entry_of<'a>(slab: &'a Slab, slot: &'a Slot) -> Entry<'a> {
    Entry::new(slab.body(&slot.chunk))
}

/// Names an entry for as long as its vnode stays locked, whatever else is removed.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    rank: u32,
    address: Address,
}

impl Mark {
    pub fn of(slot: &Slot) -> Self {
        Self { rank: slot.chunk.rank(), address: slot.chunk.address() }
    }
}

impl Table<'_> {
    /// The same table, for a shorter while.
    #[inline]
    pub fn reborrow(&mut self) -> Table<'_> {
        Table { contents: self.contents, shared: self.shared }
    }

    /// Has no side effects. Returns an entry that is due, too: only primaries expire.
    #[inline]
    pub fn get(&self, key: Key<'_>) -> Option<Entry<'_>> {
        self.find(key).map(|place| self.entry(place))
    }

    /// As `get`, and counts as a client's read, hit or miss, for the policy and the curve.
    #[inline]
    pub fn read(&mut self, key: Key<'_>, now_ms: u64) -> Option<Entry<'_>> {
        let (shared, found) = (self.shared, self.find(key));
        let (moment, luck) = self.access(0);
        if let Some(place) = found {
            let slot = self.contents.index.slot_mut(&shared.slab, place);
            EntryMut::new(shared.slab.body_mut(&mut slot.chunk)).warm();
            let standing = shared.policy.after_read(slot.standing, key.id(), moment);
            self.set_standing(place, standing);
        } else {
            shared.policy.after_miss(key.id());
        }
        let entry = found.map(|place| self.entry(place));
        if self.contents.role == Role::Primary {
            let live = || entry.filter(|entry| !entry.is_due(now_ms));
            shared.curve.count_read(luck, shared.pace.chance(), || live().is_some());
            if self.is_sampled(key) {
                shared.curve.read(self.contents.tenant.vnode(), key, live(), moment, now_ms);
            }
        }
        entry
    }

    /// Gives each of two databases the other's keys, in one pass: a rank does not depend on the database.
    pub fn swap_databases(&mut self, pair: [u8; 2]) {
        let lens = pair.map(|db| self.len_in(db) as i64);
        if lens == [0, 0] {
            return;
        }
        let slab = &self.shared.slab;
        for slot in self.contents.index.segments_mut().flat_map(|segment| segment.occupied_mut(slab)) {
            let db = entry_of(slab, slot).db();
            if pair.contains(&db) {
                EntryMut::new(slab.body_mut(&mut slot.chunk)).set_db(db ^ pair[0] ^ pair[1]);
            }
        }
        for (db, change) in pair.into_iter().zip([lens[1] - lens[0], lens[0] - lens[1]]) {
            self.contents.count_in_db(db, change);
            self.shared.curve.forget(self.contents.tenant.vnode(), Some(db));
        }
    }

    /// Gives an entry another database and expiry where it lies. It replaces what that database had.
    pub fn move_to(&mut self, key: Key<'_>, Afterlife { db, until_ms }: Afterlife) {
        let moved = Key { db, ..key };
        assert!(db != key.db && usize::from(db) < ALL_DATABASES);
        self.remove(moved);
        let Some(place) = self.find(key) else { return };
        self.entry_mut(place).set_db(db);
        self.contents.count_in_db(key.db, -1);
        self.contents.count_in_db(db, 1);
        self.set_expiry(moved, Some(until_ms));
    }

    /// The key's count of recent reads, if the policy keeps one.
    pub fn frequency(&self, key: Key<'_>) -> Option<u8> {
        self.shared.policy.frequency(self.slot(self.find(key)?).standing, self.shared.pace.now())
    }

    /// Visits entries in rank order. Once `visit` has returned false it finishes that rank, then
    /// stops. Returns the first rank that it did not cover.
    pub fn walk(&self, ranks: Range<u32>, mut visit: impl FnMut(Entry<'_>) -> bool) -> u32 {
        self.walk_slots(ranks, |slot| visit(entry_of(&self.shared.slab, slot)))
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.contents.tally.all().keys
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len_in(&self, db: u8) -> u64 {
        self.contents.keys_in_db(db)
    }

    pub fn len_with_ttl(&self) -> u64 {
        self.contents.tally.with_ttl().keys
    }

    /// The size of the entries as they are stored, without the index.
    pub fn bytes(&self) -> u64 {
        self.contents.tally.all().bytes
    }

    pub fn role(&self) -> Role {
        self.contents.role
    }
}

impl Table<'_> {
    #[inline]
    pub(crate) fn find(&self, key: Key<'_>) -> Option<Place> {
        let slab = &self.shared.slab;
        self.contents.index.find(slab, key.hash.rank(), |slot| entry_of(slab, slot).is(key))
    }

    #[inline]
    pub(crate) fn has_pinned(&self) -> bool {
        self.contents.rarities.is_some() && ALL_PINNED.into_iter().any(|db| self.len_in(db) > 0)
    }

    pub(crate) fn place_of(&self, mark: Mark) -> Place {
        let found = self
            .contents
            .index
            .find(&self.shared.slab, mark.rank, |slot| slot.chunk.address() == mark.address);
        found.expect("a marked entry is still there")
    }

    #[inline]
    pub(crate) fn slot(&self, place: Place) -> &Slot {
        self.contents.index.slot(&self.shared.slab, place)
    }

    #[inline]
    pub(crate) fn entry(&self, place: Place) -> Entry<'_> {
        entry_of(&self.shared.slab, self.slot(place))
    }

    #[inline]
    pub(crate) fn entry_mut(&mut self, place: Place) -> EntryMut<'_> {
        let slab = &self.shared.slab;
        EntryMut::new(slab.body_mut(&mut self.contents.index.slot_mut(slab, place).chunk))
    }

    #[inline]
    pub(crate) fn is_sampled(&self, key: Key<'_>) -> bool {
        self.shared.curve.samples(key.id())
            && self.contents.role == Role::Primary
            && usize::from(key.db) < DATABASES
    }

    /// Counts an access towards the clock. Also returns the luck that it drew.
    #[inline]
    pub(crate) fn access(&mut self, written_bytes: usize) -> (Moment, u32) {
        let (pace, luck) = (&self.shared.pace, self.contents.luck.draw());
        pace.note_access();
        if pace.ticks(luck, written_bytes) && pace.advance().is_multiple_of(TICKS_PER_FIT) {
            self.shared.fit_to_contents();
        }
        (pace.now(), luck)
    }

    pub(crate) fn walk_slots(&self, ranks: Range<u32>, mut visit: impl FnMut(&Slot) -> bool) -> u32 {
        let (slab, mut end) = (&self.shared.slab, ranks.end);
        if ranks.start >= end.min(RANKS) {
            return end;
        }
        for segment in self.contents.index.segments_from(ranks.start) {
            if segment.start() >= end {
                break;
            }
            let slots = &segment.slots.get(slab)[segment.seek(slab, ranks.start.max(segment.start()))..];
            slots.iter().take(WALK_AHEAD).for_each(|slot| slab.prefetch::<1>(slot.chunk.address()));
            for (at, slot) in slots.iter().enumerate() {
                if let Some(ahead) = slots.get(at + WALK_AHEAD) {
                    slab.prefetch::<1>(ahead.chunk.address());
                }
                if slot.is_vacant() {
                    continue;
                }
                if slot.chunk.rank() >= end {
                    return end;
                }
                if !visit(slot) {
                    end = slot.chunk.rank() + 1;
                }
            }
        }
        end
    }
}
