//! A check of every invariant, for tests and fuzzers.

use shoal_map::{VNODES, Vnode};

use crate::contents::Role;
use crate::index::{NEVER, Segment};
use crate::key::{ALL_DATABASES, Key, RANKS};
use crate::store::Store;
use crate::table::{Table, entry_of};
use crate::tally::{Census, Tally, Weight};

impl<S> Store<S> {
    /// Panics if the store is inconsistent. Reads every entry; no other thread may be using the store.
    pub fn validate(&self) {
        let (shared, mut tallies, mut live_bytes) = (&self.shared, [Tally::default(); 2], 0);
        for vnode in (0..VNODES as u16).map(Vnode) {
            let mut guard = self.lock(vnode);
            let (table, _) = guard.parts();
            live_bytes += table.validate();
            table.validate_published(vnode);
            for has_ttl in [false, true] {
                tallies[table.role() as usize].add(has_ttl, table.contents.tally.0[usize::from(has_ttl)]);
            }
        }
        assert_eq!(tallies, shared.tallies.each_ref().map(|tally| tally.load()));
        let counted = shared.slab.live_bytes() + shared.objects.bytes() - shared.objects.dying_bytes();
        assert_eq!(live_bytes, counted, "exactly the chunks and objects in use are counted");
        assert!(shared.slab.live_bytes() <= shared.slab.resident_bytes());
    }
}

impl Table<'_> {
    /// Returns the size of the vnode's chunks and objects.
    fn validate(&self) -> u64 {
        let slab = &self.shared.slab;
        let (mut tally, mut keys_by_db, mut covered) = (Tally::default(), [0; ALL_DATABASES], 0);
        for segment in self.contents.index.segments_from(0) {
            assert_eq!(segment.start(), covered, "segments cover the ranks in order");
            covered = segment.end();
            self.validate_segment(segment);
            for slot in segment.occupied(slab) {
                let entry = entry_of(slab, slot);
                tally.add(slot.standing.has_ttl(), Census::of(Weight::of(entry, slot.standing)));
                keys_by_db[usize::from(entry.db())] += 1;
            }
        }
        assert_eq!(covered, RANKS);
        assert_eq!(tally, self.contents.tally);
        assert_eq!(keys_by_db, std::array::from_fn(|db| self.len_in(db as u8)));

        let discarded = self.contents.rarities.iter().flat_map(|rarities| &rarities.discarded);
        let bytes_of = |segment: &Segment| {
            segment.slots.bytes(slab)
                + segment.occupied(slab).map(|slot| entry_of(slab, slot).bytes() as usize).sum::<usize>()
        };
        self.contents.index.segments_from(0).chain(discarded).map(bytes_of).sum::<usize>() as u64
    }

    fn validate_segment(&self, segment: &Segment) {
        let slab = &self.shared.slab;
        assert_eq!(segment.occupied(slab).count(), segment.len());
        assert!(segment.occupied(slab).is_sorted_by_key(|slot| slot.chunk.rank()));
        for slot in segment.occupied(slab) {
            let entry = entry_of(slab, slot);
            let key = Key { db: entry.db(), bytes: entry.key(), hash: self.shared.hash(entry.key()) };
            assert!((segment.start()..segment.end()).contains(&key.hash.rank()));
            let found = self.find(key).map(|place| self.slot(place).chunk.address());
            assert_eq!(found, Some(slot.chunk.address()), "a lookup reaches the entry, and no twin of it");
            assert!(entry.value_len() <= self.contents.longest_value as usize);
            assert_eq!(slot.standing.has_ttl(), entry.expires_at_ms().is_some());
            assert!(slot.standing.has_ttl() || !slot.standing.is_soon());
            let at = entry.expires_at_ms().unwrap_or(NEVER);
            assert!(at >= segment.due_ms && at >= self.contents.due_ms, "expiry will come by in time");
            assert!(at >= segment.horizon_ms || slot.standing.is_soon(), "expiry will read the entry");
        }
    }

    fn validate_published(&self, vnode: Vnode) {
        let (shared, is_primary) = (self.shared, self.role() == Role::Primary);
        assert_eq!(shared.occupied[Role::Primary as usize].contains(vnode), is_primary && !self.is_empty());
        assert_eq!(shared.occupied[Role::Replica as usize].contains(vnode), !is_primary && !self.is_empty());
        assert_eq!(shared.primaries_with_ttl.contains(vnode), is_primary && self.len_with_ttl() > 0);
        assert_eq!(shared.calendar.due_ms(vnode), if is_primary { self.contents.due_ms } else { NEVER });
    }
}
