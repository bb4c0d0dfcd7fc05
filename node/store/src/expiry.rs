//! Background expiry, with no memory spent per entry.
//!
//! Groups of vnodes, vnodes and segments each know a time before which nothing in them is due, so
//! only segments that are due get read. A segment also marks the few entries that expire first, and
//! reads the others only once those have gone.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use shoal_map::{VNODES, Vnode};

use crate::contents::Role;
use crate::entry::Entry;
use crate::index::NEVER;
use crate::key::{Key, RANKS};
use crate::policy::Standing;
use crate::slab::Slot;
use crate::store::Store;
use crate::table::{Mark, Table, entry_of};

const GROUP_VNODES: usize = 128;
const GROUPS: usize = VNODES / GROUP_VNODES;
const MARKED_SOON: usize = 16;

/// When each primary vnode may next have an entry due.
pub(crate) struct Calendar {
    vnodes: Box<[AtomicU64]>,
    groups: [AtomicU64; GROUPS],
    /// The last pass stopped in this group.
    hand: AtomicUsize,
}

impl Calendar {
    pub fn new() -> Self {
        Self {
            vnodes: (0..VNODES).map(|_| AtomicU64::new(NEVER)).collect(),
            groups: [const { AtomicU64::new(NEVER) }; GROUPS],
            hand: AtomicUsize::new(0),
        }
    }

    pub fn due_ms(&self, vnode: Vnode) -> u64 {
        self.vnodes[vnode.index()].load(SeqCst)
    }

    fn set(&self, vnode: Vnode, due_ms: u64) {
        self.vnodes[vnode.index()].store(due_ms, SeqCst);
        let group = &self.groups[vnode.index() / GROUP_VNODES];
        if due_ms < group.load(SeqCst) {
            group.fetch_min(due_ms, SeqCst);
        }
    }

    fn members(group: usize) -> impl Iterator<Item = Vnode> {
        (group * GROUP_VNODES..(group + 1) * GROUP_VNODES).map(|vnode| Vnode(vnode as u16))
    }

    /// A `set` that races with this is seen here, or sees the reset and lowers the group itself.
    fn recompute(&self, group: usize) {
        self.groups[group].store(NEVER, SeqCst);
        let earliest = Self::members(group).map(|vnode| self.due_ms(vnode)).fold(NEVER, u64::min);
        self.groups[group].fetch_min(earliest, SeqCst);
    }
}

/// The database in which an entry that has expired is kept, and until when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Afterlife {
    pub db: u8,
    pub until_ms: u64,
}

/// How much a pass of expiry may still do. It ends when either is used up.
pub(crate) struct Quota {
    pub work: usize,
    pub bytes: u64,
}

impl Quota {
    fn is_spent(&self) -> bool {
        self.work == 0 || self.bytes == 0
    }
}

impl<S> Store<S> {
    /// Removes entries of primary vnodes that are due, and shows each to `removed` first, under its
    /// vnode's lock. An entry is moved instead if `removed` gives it a place. A unit of work is one entry
    /// read; the segment in hand is always finished. Returns whether more is probably due.
    pub fn expire_or_move(
        &self,
        now_ms: u64,
        max_work: usize,
        mut removed: impl FnMut(&mut S, Vnode, Entry<'_>) -> Option<Afterlife>,
    ) -> bool {
        self.expire_within(now_ms, &mut Quota { work: max_work, bytes: u64::MAX }, &mut removed)
    }

    pub(crate) fn expire_within(
        &self,
        now_ms: u64,
        quota: &mut Quota,
        removed: &mut impl FnMut(&mut S, Vnode, Entry<'_>) -> Option<Afterlife>,
    ) -> bool {
        let (calendar, now_ms) = (&self.shared.calendar, now_ms.min(NEVER - 1));
        let first = calendar.hand.load(Relaxed);
        for group in (first..first + GROUPS).map(|group| group % GROUPS) {
            if calendar.groups[group].load(Relaxed) > now_ms {
                continue;
            }
            for vnode in Calendar::members(group).filter(|&vnode| calendar.due_ms(vnode) <= now_ms) {
                let mut guard = self.lock(vnode);
                let (mut table, state) = guard.parts();
                let its_time_ms = (self.held_since)(state, now_ms).unwrap_or(now_ms);
                if !table.expire(its_time_ms, quota, &mut |entry| removed(state, vnode, entry)) {
                    // Going on from the next group keeps a busy one from starving the others.
                    calendar.hand.store((group + 1) % GROUPS, Relaxed);
                    return true;
                }
            }
            calendar.recompute(group);
        }
        false
    }
}

impl Table<'_> {
    /// Notes when an entry of that segment expires, and returns its standing to match.
    #[inline]
    pub(crate) fn schedule(
        &mut self,
        segment: usize,
        standing: Standing,
        expires_at_ms: Option<u64>,
    ) -> Standing {
        let Some(at) = expires_at_ms else { return standing.with_ttl(false).with_soon(false) };
        let segment = self.contents.index.segment_mut(segment);
        segment.due_ms = segment.due_ms.min(at);
        let soon = at < segment.horizon_ms;
        if at < self.contents.due_ms {
            self.contents.due_ms = at;
            self.publish_due();
        }
        standing.with_ttl(true).with_soon(soon)
    }

    pub(crate) fn publish_due(&self) {
        let due_ms = if self.contents.role == Role::Primary { self.contents.due_ms } else { NEVER };
        self.shared.calendar.set(self.contents.tenant.vnode(), due_ms);
    }

    /// Returns false if the quota ran out first.
    fn expire(
        &mut self,
        now_ms: u64,
        quota: &mut Quota,
        removed: &mut impl FnMut(Entry<'_>) -> Option<Afterlife>,
    ) -> bool {
        let mut rank = if self.contents.role == Role::Primary { 0 } else { RANKS };
        while rank < RANKS {
            let due = self.contents.index.segments_from(rank).find(|segment| segment.due_ms <= now_ms);
            let Some((start, end)) = due.map(|segment| (segment.start(), segment.end())) else { break };
            if quota.is_spent() {
                return false;
            }
            let mut moves = Vec::new();
            for mark in self.collect_due(self.contents.index.number_of(start), now_ms, quota) {
                let place = self.place_of(mark);
                let entry = self.entry(place);
                quota.bytes = quota.bytes.saturating_sub(entry.bytes());
                match removed(entry) {
                    Some(afterlife) => moves.push((entry.db(), entry.key().to_vec(), afterlife)),
                    None => self.remove_at(place),
                }
            }
            // Only now, since a move may replace an entry that is marked.
            for (db, bytes, afterlife) in moves {
                self.move_to(Key { db, bytes: &bytes, hash: self.shared.hash(&bytes) }, afterlife);
            }
            rank = end;
        }
        self.contents.due_ms =
            self.contents.index.segments_from(0).map(|segment| segment.due_ms).fold(NEVER, u64::min);
        self.publish_due();
        true
    }

    /// Lists a segment's entries that are due, and sets its times and marks for those that stay.
    fn collect_due(&mut self, segment: usize, now_ms: u64, quota: &mut Quota) -> Vec<Mark> {
        let (slab, segment) = (&self.shared.slab, self.contents.index.segment_mut(segment));
        let reads_all = segment.horizon_ms <= now_ms;
        let is_read = |slot: &Slot| if reads_all { slot.standing.has_ttl() } else { slot.standing.is_soon() };
        segment.prefetch_slots(slab);
        segment
            .occupied(slab)
            .filter(|slot| is_read(slot))
            .for_each(|slot| slab.prefetch::<1>(slot.chunk.address()));

        let (mut due, mut later) = (Vec::new(), Vec::with_capacity(segment.len()));
        let mut horizon_ms = if reads_all { NEVER } else { segment.horizon_ms };
        for slot in segment.occupied_mut(slab).filter(|slot| is_read(slot)) {
            match entry_of(slab, slot).expires_at_ms() {
                Some(at) if at > now_ms => later.push((at, slot)),
                _ => due.push(Mark::of(slot)),
            }
        }
        quota.work = quota.work.saturating_sub(1 + due.len() + later.len());
        if later.len() > MARKED_SOON {
            horizon_ms = horizon_ms.min(later.select_nth_unstable_by_key(MARKED_SOON, |(at, _)| *at).1.0);
        }
        let mut due_ms = horizon_ms;
        for (at, slot) in later {
            slot.standing = slot.standing.with_soon(at < horizon_ms);
            due_ms = due_ms.min(at);
        }
        (segment.due_ms, segment.horizon_ms) = (due_ms, horizon_ms);
        due
    }
}
