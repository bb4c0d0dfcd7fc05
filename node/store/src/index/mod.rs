//! The index of one vnode: segments that cover the ranks in order.
//!
//! Most vnodes have one. A segment splits when it is long, so no resize or scan handles more than
//! about a thousand slots, however many keys share a hash tag.

mod segment;

use std::iter;

use crate::key::RANK_BITS;
use crate::slab::{Slab, Slot, Tenant};

pub use segment::{NEVER, Segment};

const SPLIT_LEN: usize = 1024;
const MERGE_LEN: usize = SPLIT_LEN / 4;

/// Where a slot is, until the next insertion or removal.
#[derive(Clone, Copy)]
pub struct Place {
    pub segment: usize,
    pub at: usize,
}

#[derive(Default)]
#[repr(C)]
pub struct Index {
    rest: Vec<Segment>,
    /// Inline, which saves most lookups a cache miss.
    first: Segment,
}

impl Index {
    /// The number of the segment that covers the rank.
    #[inline]
    pub fn number_of(&self, rank: u32) -> usize {
        if self.rest.is_empty() { 0 } else { self.search(rank) }
    }

    fn search(&self, rank: u32) -> usize {
        // Ranks are even, so segments split at about the same time and are mostly of one span.
        let guess = (rank as usize * (self.rest.len() + 1)) >> RANK_BITS;
        if (self.segment(guess).start()..self.segment(guess).end()).contains(&rank) {
            return guess;
        }
        self.rest.partition_point(|segment| segment.start() <= rank)
    }

    #[inline]
    pub fn segment(&self, number: usize) -> &Segment {
        if number == 0 { &self.first } else { &self.rest[number - 1] }
    }

    #[inline]
    pub fn segment_mut(&mut self, number: usize) -> &mut Segment {
        if number == 0 { &mut self.first } else { &mut self.rest[number - 1] }
    }

    #[inline]
    pub fn covering(&self, rank: u32) -> &Segment {
        self.segment(self.number_of(rank))
    }

    /// The segment that covers the rank, and those after it.
    pub fn segments_from(&self, rank: u32) -> impl Iterator<Item = &Segment> {
        let number = self.number_of(rank);
        iter::once(self.segment(number)).chain(&self.rest[number..])
    }

    pub fn segments_mut(&mut self) -> impl Iterator<Item = &mut Segment> {
        iter::once(&mut self.first).chain(&mut self.rest)
    }

    pub fn into_segments(mut self) -> Vec<Segment> {
        self.rest.push(self.first);
        self.rest
    }

    #[inline(always)]
    pub fn find(&self, slab: &Slab, rank: u32, matches: impl Fn(&Slot) -> bool) -> Option<Place> {
        let segment = self.number_of(rank);
        Some(Place { segment, at: self.segment(segment).find(slab, rank, matches)? })
    }

    #[inline]
    pub fn slot<'a>(&'a self, slab: &'a Slab, place: Place) -> &'a Slot {
        &self.segment(place.segment).slots.get(slab)[place.at]
    }

    #[inline]
    pub fn slot_mut<'a>(&'a mut self, slab: &'a Slab, place: Place) -> &'a mut Slot {
        &mut self.segment_mut(place.segment).slots.get_mut(slab)[place.at]
    }

    pub fn insert(&mut self, slab: &Slab, tenant: &Tenant, slot: Slot) {
        let number = self.number_of(slot.chunk.rank());
        let segment = self.segment_mut(number);
        segment.insert(slab, tenant, slot);
        if segment.len() > SPLIT_LEN && segment.can_split() {
            let upper = segment.split(slab, tenant);
            self.rest.insert(number, upper);
        }
    }

    pub fn remove(&mut self, slab: &Slab, tenant: &Tenant, place: Place) -> Slot {
        let slot = self.segment_mut(place.segment).remove(slab, tenant, place.at);
        let mut number = place.segment;
        while let Some(lower) = self.mergeable(number) {
            let upper = self.rest.remove(lower);
            self.segment_mut(lower).merge(slab, tenant, upper);
            if self.rest.len() <= self.rest.capacity() / 4 {
                self.rest.shrink_to_fit();
            }
            number = lower;
        }
        slot
    }

    /// The lower of this segment and its other half, if the two are short enough to be one.
    fn mergeable(&self, number: usize) -> Option<usize> {
        (number.saturating_sub(1)..self.rest.len().min(number + 1)).find(|&lower| {
            let (lower, upper) = (self.segment(lower), &self.rest[lower]);
            lower.len() + upper.len() <= MERGE_LEN && lower.is_lower_half_of(upper)
        })
    }
}
