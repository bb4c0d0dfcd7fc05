//! Writing to a locked vnode.

use std::mem;

use crate::compression::{self, Codec};
use crate::contents::Role;
use crate::entry::{Attributes, Draft, EntryMut, patch};
use crate::index::Place;
use crate::key::Key;
use crate::pace::Moment;
use crate::policy::has_spare_room;
use crate::slab::{Chunk, Slot};
use crate::table::{Table, entry_of};
use crate::tally::Weight;

impl Table<'_> {
    /// Never refuses: the caller makes room first.
    #[inline]
    pub fn put(&mut self, key: Key<'_>, value: &[u8], attributes: Attributes, now_ms: u64) {
        let (moment, _) = self.access();
        self.note_value_len(value.len());
        if self.shared.compresses(value.len()) && attributes.kind == 0 {
            compression::with_packed(value, |codec, stored| {
                self.store(
                    key,
                    &Draft::new(key, codec, stored.len(), value.len(), attributes),
                    stored,
                    moment,
                );
            });
        } else {
            self.store(key, &Draft::plain(key, value.len(), attributes), value, moment);
        }
        self.sample_write(key, moment, now_ms);
    }

    /// Overwrites part of a value, which grows as needed, with zeroes in any gap. Returns false if
    /// the key is absent or has an object.
    ///
    /// So that the next change is cheap, the value is left plain until it is cold, and one that must
    /// move is given a quarter more room. Such a write takes up to 1.25 times the new length.
    pub fn write_at(&mut self, key: Key<'_>, offset: usize, bytes: &[u8], now_ms: u64) -> bool {
        let Some(place) = self.find(key).filter(|&place| !self.entry(place).is_object()) else {
            return false;
        };
        let (slab, before, (moment, _)) = (&self.shared.slab, self.weight(place), self.access());
        let slot = self.contents.index.slot_mut(slab, place);
        slot.standing = self.shared.policy.after_write(slot.standing, moment);
        if !EntryMut::new(slab.body_mut(&mut slot.chunk)).try_write_at(offset, bytes) {
            let entry = self.entry(place);
            let old = entry.value();
            let draft = Draft::plain(key, old.len().max(offset + bytes.len()), entry.attributes());
            let spare_bytes = if offset + bytes.len() > old.len() { old.len() / 4 } else { 0 };
            let chunk = self.compose(key, &draft, spare_bytes, |value| {
                value[..old.len()].copy_from_slice(&old);
                patch(value, old.len(), offset, bytes);
            });
            self.replace_chunk(place, chunk);
        }
        self.note_value_len(offset + bytes.len());
        self.reweigh(before, self.weight(place));
        self.sample_write(key, moment, now_ms);
        true
    }

    /// Returns false if the key is absent.
    pub fn set_expiry(&mut self, key: Key<'_>, expires_at_ms: Option<u64>) -> bool {
        if self.is_sampled(key) {
            self.shared.curve.set_expiry(key.id(), expires_at_ms);
        }
        let Some(place) = self.find(key) else { return false };
        let (slab, before) = (&self.shared.slab, self.weight(place));
        let slot = self.contents.index.slot_mut(slab, place);
        if !EntryMut::new(slab.body_mut(&mut slot.chunk)).try_set_expiry(expires_at_ms) {
            let entry = self.entry(place);
            let draft =
                Draft::plain(key, entry.value_len(), Attributes { expires_at_ms, ..entry.attributes() });
            let chunk = self.compose(key, &draft, 0, |value| value.copy_from_slice(&entry.value()));
            self.replace_chunk(place, chunk);
        }
        let standing = self.schedule(place.segment, self.slot(place).standing, expires_at_ms);
        self.contents.index.slot_mut(slab, place).standing = standing;
        self.reweigh(before, self.weight(place));
        true
    }

    /// Keeps the same value in another form.
    pub(crate) fn recode(&mut self, place: Place, codec: Codec, stored: &[u8]) {
        let (entry, before) = (self.entry(place), self.weight(place));
        let key = Key { db: entry.db(), bytes: entry.key(), hash: self.shared.hash(entry.key()) };
        let draft = Draft::new(key, codec, stored.len(), entry.value_len(), entry.attributes());
        let chunk = self.compose(key, &draft, 0, |value| value.copy_from_slice(stored));
        self.replace_chunk(place, chunk);
        self.reweigh(before, self.weight(place));
    }

    #[inline]
    pub(crate) fn store(&mut self, key: Key<'_>, draft: &Draft<'_>, stored: &[u8], moment: Moment) {
        let Some(place) = self.find(key) else { return self.insert(key, draft, stored, moment) };
        let (slab, before) = (&self.shared.slab, self.weight(place));
        let standing = self.shared.policy.after_write(self.slot(place).standing, moment);
        let standing = self.schedule(place.segment, standing, draft.attributes.expires_at_ms);
        let slot = self.contents.index.slot_mut(slab, place);
        slot.standing = standing;
        self.shared.objects.vacate(slab, &mut slot.chunk);
        if !slab.suits(&slot.chunk, draft.body_bytes()) {
            // The old one goes first, so that a large value is never resident twice.
            slab.free(mem::take(&mut slot.chunk));
            slot.chunk = slab.allocate(&self.contents.tenant, key.hash.rank(), draft.body_bytes());
        }
        draft.write(slab.body_mut(&mut slot.chunk)).copy_from_slice(stored);
        let after = Weight::of(entry_of(slab, slot), standing);
        self.reweigh(before, after);
    }

    fn insert(&mut self, key: Key<'_>, draft: &Draft<'_>, stored: &[u8], moment: Moment) {
        let shared = self.shared;
        // A replica gets no reads by which to leave probation.
        let unopposed =
            self.contents.role == Role::Replica || has_spare_room(shared.used_bytes(), shared.budget_bytes);
        let standing = shared.policy.admit(key.id(), unopposed, moment);
        let segment = self.contents.index.number_of(key.hash.rank());
        let slot = Slot {
            standing: self.schedule(segment, standing, draft.attributes.expires_at_ms),
            chunk: self.compose(key, draft, 0, |value| value.copy_from_slice(stored)),
        };
        let weight = Weight::of(entry_of(&shared.slab, &slot), slot.standing);
        self.contents.index.insert(&shared.slab, &self.contents.tenant, slot);
        self.contents.count_in_db(key.db, 1);
        self.count_in(weight);
    }

    #[inline]
    fn compose(
        &self,
        key: Key<'_>,
        draft: &Draft<'_>,
        spare_bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Chunk {
        let slab = &self.shared.slab;
        let mut chunk =
            slab.allocate(&self.contents.tenant, key.hash.rank(), draft.body_bytes() + spare_bytes);
        fill(draft.write(slab.body_mut(&mut chunk)));
        chunk
    }

    fn replace_chunk(&mut self, place: Place, chunk: Chunk) {
        let slab = &self.shared.slab;
        slab.free(mem::replace(&mut self.contents.index.slot_mut(slab, place).chunk, chunk));
    }

    #[inline]
    fn note_value_len(&mut self, len: usize) {
        self.contents.longest_value = self.contents.longest_value.max(len as u32);
    }

    #[inline]
    pub(crate) fn sample_write(&self, key: Key<'_>, moment: Moment, now_ms: u64) {
        if self.is_sampled(key)
            && let Some(entry) = self.get(key)
        {
            self.shared.curve.write(self.contents.tenant.vnode(), key, entry, moment, now_ms);
        }
    }
}
