//! Upkeep of memory: freeing what was cleared, closing holes, and giving pages back.

use std::sync::atomic::Ordering::Relaxed;

use crate::contents::Role;
use crate::cooling::Sweep;
use crate::entry::Entry;
use crate::objects::RELEASE_WORK;
use crate::slab::{Address, CLASSES, Holds, Slab, Step, trim_heap};
use crate::store::Store;
use crate::table::Table;

/// A hole that nothing took for this long is closed. Closing all would undo the work of eviction,
/// whose holes the next writes fill.
const IDLE_MS: u64 = 100;
/// Less than this is not worth a system call.
const MIN_RECLAIM_BYTES: u64 = 16 << 10;
/// Copying this much counts as one unit of work, as handling one entry does.
pub(crate) const BYTES_PER_WORK: usize = 1024;
const TRIM_WORK: usize = 64;
const HUGE_PAGE_WORK: usize = 4096;
/// Making a huge page can take milliseconds. While clients are served it is done this rarely, which
/// keeps it out of their 99th percentile.
const BUSY_PROMOTION_MS: u64 = 2000;
/// Growth this fast is a bulk load, which wants throughput and not latency.
const BULK_BYTES_PER_MS: u64 = 20_000;

/// Until when extents may be moved into huge pages.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Promotion {
    #[default]
    Paused,
    Once,
    WhileIdle,
    UntilDone,
}

#[derive(Default)]
pub(crate) struct Chores {
    surveyed_at_ms: u64,
    /// Classes with memory to give back, and how many holes to close in each first.
    idle: Vec<(usize, usize)>,
    surveyed_bytes: u64,
    promotion: Promotion,
    promoted_at_ms: u64,
    sweep: Sweep,
}

impl<S> Store<S> {
    /// Does about `max_work` units of upkeep, of roughly 100 ns each. Call it every 10 to 100 ms, and
    /// again soon while it returns true.
    pub fn maintain(&self, now_ms: u64, max_work: usize) -> bool {
        let Some(mut chores) = self.shared.chores.try_lock() else { return false };
        let mut work = max_work;
        if chores.idle.is_empty() && now_ms.abs_diff(chores.surveyed_at_ms) >= IDLE_MS {
            self.survey(&mut chores, now_ms);
        }
        while work > 0
            && let Some(len) = self.free_discarded()
        {
            work = work.saturating_sub(len.max(1));
        }
        while work > 0 && self.shared.objects.release_some().is_some() {
            work = work.saturating_sub(RELEASE_WORK);
        }
        if work > 0 && self.shared.objects.take_shrinkage() {
            trim_heap();
        }
        while work > 0
            && let Some((class, holes)) = chores.idle.pop()
        {
            work = self.give_back(class, holes, work, &mut chores.idle);
        }
        work = self.sweep(&mut chores.sweep, now_ms, work);
        while work > 0 && self.promote(&mut chores, now_ms) {
            work = work.saturating_sub(HUGE_PAGE_WORK);
        }
        work == 0
    }

    fn promote(&self, chores: &mut Chores, now_ms: u64) -> bool {
        let allowed = match chores.promotion {
            Promotion::Paused => false,
            Promotion::WhileIdle => !self.shared.pace.was_accessed(),
            Promotion::Once | Promotion::UntilDone => true,
        };
        let promoted = allowed && self.shared.slab.promote_extent();
        if allowed {
            chores.promoted_at_ms = now_ms;
        }
        if !promoted || chores.promotion == Promotion::Once {
            chores.promotion = Promotion::Paused;
        }
        promoted
    }

    fn survey(&self, chores: &mut Chores, now_ms: u64) {
        let shared = &self.shared;
        let with_spare = (0..CLASSES).filter(|&class| shared.slab.spare_bytes(class) > 0);
        chores.idle.extend(with_spare.map(|class| (class, shared.slab.take_idle_holes(class))));
        let grown_bytes = shared.slab.live_bytes().saturating_sub(chores.surveyed_bytes);
        chores.promotion = if !shared.pace.take_accessed() {
            Promotion::WhileIdle
        } else if grown_bytes / now_ms.abs_diff(chores.surveyed_at_ms) >= BULK_BYTES_PER_MS {
            Promotion::UntilDone
        } else if now_ms.abs_diff(chores.promoted_at_ms) >= BUSY_PROMOTION_MS {
            Promotion::Once
        } else {
            Promotion::Paused
        };
        (chores.surveyed_at_ms, chores.surveyed_bytes) = (now_ms, shared.slab.live_bytes());
        shared.fit_to_contents();
        shared.policy.shrink_history(shared.tally(Role::Primary).keys());
        shared.curve.age(now_ms);
    }

    /// Works on one idle class, and puts it back if it is not done. Returns the work left.
    fn give_back(&self, class: usize, holes: usize, work: usize, idle: &mut Vec<(usize, usize)>) -> usize {
        let work_per_hole = 1 + Slab::class_chunk_bytes(class) / BYTES_PER_WORK;
        let attempted = holes.min(work.div_ceil(work_per_hole));
        let closed = self.close_holes(class, attempted);
        let holes_left = if closed < attempted { 0 } else { holes - closed };
        if self.shared.slab.trim(class) || holes_left > 0 {
            idle.push((class, holes_left));
        }
        work.saturating_sub(closed * work_per_hole + TRIM_WORK)
    }

    /// Lowers `used_bytes` by about `bytes` without removing a key, as far as that is possible.
    pub(crate) fn reclaim(&self, bytes: u64) -> u64 {
        let (slab, mut reclaimed) = (&self.shared.slab, 0);
        let excess =
            || slab.resident_bytes().saturating_sub(slab.live_bytes() + self.shared.allowed_waste_bytes);
        while reclaimed < bytes {
            if let Some(released) = self.shared.objects.release_some() {
                reclaimed += released.max(RELEASE_WORK as u64);
                continue;
            }
            let (live_before, resident_before) = (slab.live_bytes(), slab.resident_bytes());
            if excess() == 0 || self.shared.discarded_segments.load(Relaxed) > 0 {
                if self.free_discarded().is_none() {
                    break;
                }
                reclaimed += live_before.saturating_sub(slab.live_bytes()).max(1);
                continue;
            }
            let class = (0..CLASSES).max_by_key(|&class| slab.spare_bytes(class)).expect("there are classes");
            let wanted = excess().min(bytes - reclaimed).max(MIN_RECLAIM_BYTES) as usize;
            let (spare_before, chunk_bytes) = (slab.spare_bytes(class), Slab::class_chunk_bytes(class));
            let closed = self.close_holes(class, wanted.div_ceil(chunk_bytes));
            slab.trim(class);
            // Other threads move the meters too, so take the largest of three measures.
            let trimmed = spare_before.saturating_sub(slab.spare_bytes(class)).max(closed * chunk_bytes);
            match resident_before.saturating_sub(slab.resident_bytes()).max(trimmed as u64) {
                0 => break,
                progress => reclaimed += progress,
            }
        }
        reclaimed
    }

    fn free_discarded(&self) -> Option<usize> {
        if self.shared.discarded_segments.load(Relaxed) == 0 {
            return None;
        }
        let vnode = self.shared.with_discarded.next_from(0)?;
        Some(self.lock(vnode).parts().0.free_discarded().unwrap_or(0))
    }

    /// Returns fewer than `holes` only if the class has none left.
    fn close_holes(&self, class: usize, holes: usize) -> usize {
        for closed in 0..holes {
            match self.shared.slab.step(class) {
                Step::Done => return closed,
                Step::Shortened => {}
                Step::Move(vnode) => self.lock(vnode).parts().0.move_last(class),
            }
        }
        holes
    }
}

impl Table<'_> {
    /// Moves the class's last chunk into a hole, if it still belongs to this vnode.
    fn move_last(&mut self, class: usize) {
        let (shared, slab) = (self.shared, &self.shared.slab);
        let last = slab.inspect_last(class, &mut self.contents.tenant, |address, holds, body| {
            (address, (holds == Holds::Entry).then(|| shared.hash(Entry::new(body).key()).rank()))
        });
        let moved = match last {
            Some((address, Some(rank))) => self.move_entry(address, rank),
            Some((address, None)) => self.move_slots(address),
            None => true,
        };
        if !moved {
            self.free_discarded().expect("a chunk that is not in the index was discarded");
        }
    }

    fn move_entry(&mut self, address: Address, rank: u32) -> bool {
        let (slab, index) = (&self.shared.slab, &mut self.contents.index);
        let found = index.find(slab, rank, |slot| slot.chunk.address() == address);
        found.map(|place| slab.relocate(&mut index.slot_mut(slab, place).chunk)).is_some()
    }

    fn move_slots(&mut self, address: Address) -> bool {
        let found = self.contents.index.segments_mut().find(|segment| segment.slots.address() == address);
        found.map(|segment| segment.slots.relocate(&self.shared.slab)).is_some()
    }
}
