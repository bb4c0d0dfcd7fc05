//! The keys that were evicted lately, as fingerprints in a table that threads share without a lock.
//! A race can lose a record, which costs no more than a little accuracy.
//!
//! ```text
//! a cell: | fingerprint: 16 bits | exit: 2 | time: 14 |
//! ```

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use crate::key::KeyId;
use crate::slab::{Words, prefetch};

pub const HISTORY_BYTES_PER_KEY: u64 = size_of::<AtomicU32>() as u64;
/// The time that passes in as many evictions as there are entries.
pub const TURNOVER: u32 = 256;

const WAYS: usize = 8;
const MIN_BUCKETS: usize = 128;
const MAX_BUCKETS: usize = 1 << 27;
const TIME_BITS: u32 = 14;
/// In place of the exit, once a miss has been counted against it.
const CLAIMED: u32 = 3;
const FRACTION_BITS: u32 = 32;

/// How an entry left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// From probation, never read.
    Unread,
    /// From probation, read but not enough.
    Refused,
    Protected,
}

pub const EXITS: [Exit; 3] = [Exit::Unread, Exit::Refused, Exit::Protected];

pub struct History {
    cells: Words<AtomicU32>,
    /// Zero until the first eviction: a store that never fills never touches the cells.
    buckets: AtomicUsize,
    /// What one eviction adds to the clock.
    step: AtomicU64,
    clock: AtomicU64,
}

fn buckets_for(keys: u64) -> usize {
    (keys / WAYS as u64).clamp(MIN_BUCKETS as u64, MAX_BUCKETS as u64) as usize
}

fn fingerprint(id: KeyId) -> u32 {
    (id.0 as u32 >> 16).max(1)
}

impl History {
    pub fn new(max_keys: u64) -> Self {
        let cells = Words::new(buckets_for(max_keys) * WAYS);
        Self { cells, buckets: AtomicUsize::new(0), step: AtomicU64::new(0), clock: AtomicU64::new(0) }
    }

    /// Follows the number of entries, in steps, since a change of size scatters the records.
    pub fn fit(&self, keys: u64) {
        self.step.store((u64::from(TURNOVER) << FRACTION_BITS) / keys.max(1), Relaxed);
        let (buckets, wanted) = (self.buckets.load(Relaxed), buckets_for(keys).min(self.cells.len() / WAYS));
        if wanted.abs_diff(buckets) > buckets / 4 {
            self.buckets.store(wanted, Relaxed);
            self.cells.release_from(wanted * WAYS);
        }
    }

    pub fn is_in_use(&self) -> bool {
        self.buckets.load(Relaxed) > 0
    }

    #[inline]
    fn bucket(&self, id: KeyId) -> Option<&[AtomicU32]> {
        let buckets = self.buckets.load(Relaxed);
        (buckets > 0).then(|| &self.cells[(((id.0 >> 32) as usize * buckets) >> 32) * WAYS..][..WAYS])
    }

    #[inline]
    pub fn prefetch(&self, id: KeyId) {
        if let Some(bucket) = self.bucket(id) {
            prefetch(bucket.as_ptr().addr());
        }
    }

    pub fn record(&self, id: KeyId, exit: Exit) {
        let Some(bucket) = self.bucket(id) else { return };
        let now = time(self.clock.fetch_add(self.step.load(Relaxed), Relaxed));
        let staleness = |cell: &&AtomicU32| match cell.load(Relaxed) {
            0 => u32::MAX,
            cell => age(cell, now),
        };
        let oldest = bucket.iter().max_by_key(staleness).expect("a bucket has cells");
        oldest.store(fingerprint(id) << 16 | (exit as u32) << TIME_BITS | now, Relaxed);
    }

    /// The key's cell and what it holds, if the key left lately.
    #[inline]
    fn find(&self, id: KeyId) -> Option<(&AtomicU32, u32)> {
        let mut cells = self.bucket(id)?.iter().map(|cell| (cell, cell.load(Relaxed)));
        cells.find(|&(_, record)| record >> 16 == fingerprint(id) && self.age_of(record) < TURNOVER)
    }

    fn age_of(&self, record: u32) -> u32 {
        age(record, time(self.clock.load(Relaxed)))
    }

    /// How the key left and how long ago, for the first to ask after it left lately.
    #[inline]
    pub fn claim(&self, id: KeyId) -> Option<(Exit, u32)> {
        let (cell, record) = self.find(id)?;
        let exit = *EXITS.get((record >> TIME_BITS & CLAIMED) as usize)?;
        cell.store(record | CLAIMED << TIME_BITS, Relaxed);
        Some((exit, self.age_of(record)))
    }

    /// Forgets the key, and returns whether it left lately.
    #[inline]
    pub fn take(&self, id: KeyId) -> bool {
        self.find(id).map(|(cell, _)| cell.store(0, Relaxed)).is_some()
    }
}

fn time(clock: u64) -> u32 {
    (clock >> FRACTION_BITS) as u32 % (1 << TIME_BITS)
}

fn age(cell: u32, now: u32) -> u32 {
    now.wrapping_sub(cell) % (1 << TIME_BITS)
}
