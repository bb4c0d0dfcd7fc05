//! Removing from a locked vnode: a key, a range of ranks, a database or everything.

use std::mem;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use crate::entry::Entry;
use crate::index::{NEVER, Place};
use crate::key::{ALL_DATABASES, Key, RANKS};
use crate::table::{Mark, Table, entry_of};

impl Table<'_> {
    pub fn remove(&mut self, key: Key<'_>) -> bool {
        // A larger cache might hold the key even if this one does not.
        if self.is_sampled(key) {
            self.shared.curve.remove(key.id());
        }
        self.find(key).map(|place| self.remove_at(place)).is_some()
    }

    /// Empties one database, or all. A large vnode is emptied at once and freed by `maintain`,
    /// unless other databases have keys in it: then this takes a pass over the vnode.
    pub fn clear(&mut self, db: Option<u8>) {
        self.shared.curve.forget(self.contents.tenant.vnode(), db);
        match db {
            Some(db) if self.len_in(db) == 0 => {}
            Some(db) if self.len_in(db) < self.len() => self.remove_where(0..RANKS, |entry| entry.db() == db),
            _ => self.discard_all(),
        }
    }

    /// Empties every database but the pinned ones.
    pub fn clear_unpinned(&mut self) {
        if !self.has_pinned() {
            return self.clear(None);
        }
        self.shared.curve.forget(self.contents.tenant.vnode(), None);
        self.remove_where(0..RANKS, |entry| !entry.is_pinned());
    }

    pub fn remove_ranks(&mut self, ranks: Range<u32>) {
        if ranks.start == 0 && ranks.end >= RANKS {
            self.clear(None);
        } else {
            self.remove_where(ranks, |_| true);
        }
    }

    pub(crate) fn remove_at(&mut self, place: Place) {
        let (weight, db) = (self.weight(place), self.entry(place).db());
        let slot = self.contents.index.remove(&self.shared.slab, &self.contents.tenant, place);
        self.shared.free_entry(slot.chunk);
        self.contents.count_in_db(db, -1);
        self.count_out(weight);
    }

    fn remove_where(&mut self, mut ranks: Range<u32>, doomed: impl Fn(Entry<'_>) -> bool) {
        const BATCH: usize = 256;
        let mut marks = Vec::new();
        while !ranks.is_empty() {
            ranks.start = self.walk_slots(ranks.clone(), |slot| {
                if doomed(entry_of(&self.shared.slab, slot)) {
                    marks.push(Mark::of(slot));
                }
                marks.len() < BATCH
            });
            for mark in marks.drain(..) {
                self.remove_at(self.place_of(mark));
            }
        }
    }

    fn discard_all(&mut self) {
        if self.is_empty() {
            return;
        }
        self.take_tally();
        self.publish_membership();
        (self.contents.due_ms, self.contents.longest_value) = (NEVER, 0);
        self.publish_due();
        if let Some(rarities) = &mut self.contents.rarities {
            rarities.keys_by_db = [0; ALL_DATABASES];
        }
        let mut segments = mem::take(&mut self.contents.index).into_segments();
        segments
            .pop()
            .expect("an index has a segment")
            .free(&self.shared.slab, |chunk| self.shared.free_entry(chunk));
        if !segments.is_empty() {
            self.shared.discarded_segments.fetch_add(segments.len() as u64, Relaxed);
            self.shared.with_discarded.set(self.contents.tenant.vnode(), true);
            self.contents.rarities.get_or_insert_default().discarded.append(&mut segments);
        }
    }

    /// Frees one segment that `clear` left behind. Returns how many entries it had.
    pub(crate) fn free_discarded(&mut self) -> Option<usize> {
        let discarded = &mut self.contents.rarities.as_mut()?.discarded;
        let segment = discarded.pop()?;
        if discarded.is_empty() {
            discarded.shrink_to_fit();
            self.shared.with_discarded.set(self.contents.tenant.vnode(), false);
        }
        self.shared.discarded_segments.fetch_sub(1, Relaxed);
        let len = segment.len();
        segment.free(&self.shared.slab, |chunk| self.shared.free_entry(chunk));
        Some(len)
    }
}
