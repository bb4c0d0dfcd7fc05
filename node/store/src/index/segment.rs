//! One open-addressed table, for a range of ranks, with its slots in rank order.
//!
//! A rank's home is its share of the way through the slots, so the capacity can be any number and
//! a resize reads no entry. A slot lies at its home or to either side, with no vacancy in between.

use std::hint::select_unpredictable;
use std::mem;

use crate::key::RANK_BITS;
use crate::policy::Standing;
use crate::slab::{Chunk, Slab, Slot, Slots, Tenant, prefetch_head, prefetch_span};

/// No expiry is this late.
pub const NEVER: u64 = u64::MAX;
/// Nearly every slot is among this many around its home.
const NEAR: usize = 8;

#[repr(C)]
pub struct Segment {
    pub slots: Slots,
    start: u32,
    len: u32,
    span_bits: u32,
    /// No entry here expires before this.
    pub due_ms: u64,
    /// Only entries marked as expiring soon expire before this.
    pub horizon_ms: u64,
}

impl Default for Segment {
    fn default() -> Self {
        Self {
            slots: Slots::default(),
            start: 0,
            len: 0,
            span_bits: RANK_BITS,
            due_ms: NEVER,
            horizon_ms: NEVER,
        }
    }
}

fn max_len(capacity: usize) -> usize {
    capacity - capacity / 8
}

/// Capacities come from a short ladder, so that arrays fall into few size classes.
fn capacity_for(len: usize) -> usize {
    let mut capacity = 0;
    while max_len(capacity) < len {
        capacity += capacity / 4 + 1;
    }
    capacity
}

impl Segment {
    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub fn start(&self) -> u32 {
        self.start
    }

    pub fn end(&self) -> u32 {
        self.start + (1 << self.span_bits)
    }

    pub fn occupied<'a>(&'a self, slab: &'a Slab) -> impl Iterator<Item = &'a Slot> {
        self.slots.get(slab).iter().filter(|slot| !slot.is_vacant())
    }

    pub fn occupied_mut<'a>(&'a mut self, slab: &'a Slab) -> impl Iterator<Item = &'a mut Slot> {
        self.slots.get_mut(slab).iter_mut().filter(|slot| !slot.is_vacant())
    }

    /// Sorts out 64 slots at a time without a branch: which of them are wanted cannot be predicted.
    #[inline]
    pub fn for_each_where(
        &self,
        slab: &Slab,
        wants: impl Fn(Standing) -> bool,
        mut visit: impl FnMut(&Slot),
    ) {
        for slots in self.slots.get(slab).chunks(u64::BITS as usize) {
            let bit = |slot: &Slot| u64::from(!slot.is_vacant() & wants(slot.standing));
            let mut wanted = slots.iter().rev().fold(0, |bits, slot| bits << 1 | bit(slot));
            while wanted != 0 {
                visit(&slots[wanted.trailing_zeros() as usize]);
                wanted &= wanted - 1;
            }
        }
    }

    #[inline]
    fn homes(&self) -> impl Fn(u32) -> usize + use<> {
        let (start, capacity, span_bits) = (self.start, self.slots.capacity(), self.span_bits);
        move |rank| ((rank - start) as usize * capacity) >> span_bits
    }

    /// Where the slots near the rank's home start.
    #[inline]
    fn near(&self, rank: u32) -> usize {
        self.homes()(rank).saturating_sub(NEAR / 2).min(self.slots.capacity().saturating_sub(NEAR))
    }

    #[inline]
    pub fn prefetch_home(&self, slab: &Slab, rank: u32) {
        let first = self.slots.get(slab).as_ptr().addr() + self.near(rank) * size_of::<Slot>();
        prefetch_head::<3>(first, NEAR * size_of::<Slot>());
    }

    pub fn prefetch_slots(&self, slab: &Slab) {
        let slots = self.slots.get(slab);
        prefetch_span(slots.as_ptr().addr(), size_of_val(slots));
    }

    /// The position with only lower ranks before it, and none from it on.
    #[inline]
    pub fn seek(&self, slab: &Slab, rank: u32) -> usize {
        let slots = self.slots.get(slab);
        let mut at = self.homes()(rank);
        match slots.get(at) {
            Some(home) if home.is_vacant() => {}
            Some(home) if home.chunk.rank() < rank => {
                at += 1;
                while slots.get(at).is_some_and(|slot| !slot.is_vacant() && slot.chunk.rank() < rank) {
                    at += 1;
                }
            }
            _ => {
                while at > 0 && !slots[at - 1].is_vacant() && slots[at - 1].chunk.rank() >= rank {
                    at -= 1;
                }
            }
        }
        at
    }

    /// The position of a slot of that rank which `matches`.
    #[inline(always)]
    pub fn find(&self, slab: &Slab, rank: u32, matches: impl Fn(&Slot) -> bool) -> Option<usize> {
        let (slots, first) = (self.slots.get(slab), self.near(rank));
        if let Some(near) = slots[first..].first_chunk::<NEAR>() {
            // How far a probe goes cannot be predicted, so this looks at all without a branch.
            let keep_match =
                |found, at: usize| select_unpredictable(near[at].chunk.rank() == rank, at, found);
            let at = (0..NEAR).fold(NEAR, keep_match);
            if near.get(at).is_some_and(|slot| !slot.is_vacant() && matches(slot)) {
                return Some(first + at);
            }
        }
        self.probe(slab, rank, &matches)
    }

    fn probe(&self, slab: &Slab, rank: u32, matches: &dyn Fn(&Slot) -> bool) -> Option<usize> {
        let slots = self.slots.get(slab);
        let mut at = self.seek(slab, rank);
        loop {
            let slot = slots.get(at).filter(|slot| slot.chunk.rank() == rank && !slot.is_vacant())?;
            if matches(slot) {
                return Some(at);
            }
            at += 1;
        }
    }

    pub fn insert(&mut self, slab: &Slab, tenant: &Tenant, slot: Slot) {
        if self.len() == max_len(self.slots.capacity()) {
            self.resize(slab, tenant, capacity_for(self.len() + 1));
        }
        let at = self.seek(slab, slot.chunk.rank());
        let home = self.homes()(slot.chunk.rank());
        let slots = self.slots.get_mut(slab);
        self.len += 1;
        if slots[home].is_vacant() {
            slots[home] = slot;
            return;
        }
        // Push neighbours towards the nearer vacancy.
        let mut carried = slot;
        for distance in 0..slots.len() {
            if slots.get(at + distance).is_some_and(Slot::is_vacant) {
                return slots[at..=at + distance].iter_mut().for_each(|slot| mem::swap(slot, &mut carried));
            }
            if distance < at && slots[at - 1 - distance].is_vacant() {
                return slots[at - 1 - distance..at]
                    .iter_mut()
                    .rev()
                    .for_each(|slot| mem::swap(slot, &mut carried));
            }
        }
        unreachable!("a segment below its greatest length has a vacancy");
    }

    pub fn remove(&mut self, slab: &Slab, tenant: &Tenant, mut at: usize) -> Slot {
        let home = self.homes();
        let slots = self.slots.get_mut(slab);
        let removed = mem::take(&mut slots[at]);
        // Draw in the neighbours that the vacancy would cut off from their homes.
        while slots.get(at + 1).is_some_and(|next| !next.is_vacant() && home(next.chunk.rank()) <= at) {
            slots.swap(at, at + 1);
            at += 1;
        }
        while at > 0 && !slots[at - 1].is_vacant() && home(slots[at - 1].chunk.rank()) >= at {
            slots.swap(at, at - 1);
            at -= 1;
        }
        self.len -= 1;
        if self.len() <= self.slots.capacity() / 2 {
            self.resize(slab, tenant, capacity_for(self.len() + self.len() / 8));
        }
        removed
    }

    fn resize(&mut self, slab: &Slab, tenant: &Tenant, capacity: usize) {
        let mut old = mem::replace(&mut self.slots, Slots::vacant(slab, tenant, capacity));
        self.fill(slab, &mut drain(slab, &mut old));
        old.free(slab);
    }

    /// Lays the next `self.len` of the ordered slots into a vacant array.
    fn fill(&mut self, slab: &Slab, ordered: &mut impl Iterator<Item = Slot>) {
        let (home, len) = (self.homes(), self.len());
        let slots = self.slots.get_mut(slab);
        let mut next = 0;
        for (placed, slot) in ordered.take(len).enumerate() {
            let at = home(slot.chunk.rank()).max(next).min(slots.len() - (len - placed));
            slots[at] = slot;
            next = at + 1;
        }
    }

    /// Gives this segment a new range, and the next `len` of the ordered slots.
    fn rebuild(
        &mut self,
        slab: &Slab,
        tenant: &Tenant,
        len: usize,
        ordered: &mut impl Iterator<Item = Slot>,
    ) {
        self.slots = Slots::vacant(slab, tenant, capacity_for(len + len / 8));
        self.len = len as u32;
        self.fill(slab, ordered);
    }

    pub fn can_split(&self) -> bool {
        self.span_bits > 0
    }

    /// Keeps the lower half of the ranks and returns the upper.
    pub fn split(&mut self, slab: &Slab, tenant: &Tenant) -> Self {
        self.span_bits -= 1;
        let mut upper = Self { slots: Slots::default(), start: self.end(), ..*self };
        let lower_len = self.occupied(slab).take_while(|slot| slot.chunk.rank() < upper.start).count();
        let upper_len = self.len() - lower_len;
        let mut old = mem::take(&mut self.slots);
        {
            let mut ordered = drain(slab, &mut old);
            self.rebuild(slab, tenant, lower_len, &mut ordered);
            upper.rebuild(slab, tenant, upper_len, &mut ordered);
        }
        old.free(slab);
        upper
    }

    /// Whether the two are the halves of one split.
    pub fn is_lower_half_of(&self, upper: &Self) -> bool {
        self.span_bits == upper.span_bits && self.start ^ upper.start == 1 << self.span_bits
    }

    pub fn merge(&mut self, slab: &Slab, tenant: &Tenant, mut upper: Self) {
        self.span_bits += 1;
        self.due_ms = self.due_ms.min(upper.due_ms);
        self.horizon_ms = self.horizon_ms.min(upper.horizon_ms);
        let (len, mut old) = (self.len() + upper.len(), mem::take(&mut self.slots));
        self.rebuild(slab, tenant, len, &mut drain(slab, &mut old).chain(drain(slab, &mut upper.slots)));
        old.free(slab);
        upper.slots.free(slab);
    }

    /// Frees the segment and its entries.
    pub fn free(mut self, slab: &Slab, free_entry: impl Fn(Chunk)) {
        self.occupied(slab).for_each(|slot| slab.prefetch::<1>(slot.chunk.address()));
        drain(slab, &mut self.slots).for_each(|slot| free_entry(slot.chunk));
        self.slots.free(slab);
    }
}

fn drain<'a>(slab: &'a Slab, slots: &'a mut Slots) -> impl Iterator<Item = Slot> {
    slots.get_mut(slab).iter_mut().filter(|slot| !slot.is_vacant()).map(mem::take)
}
