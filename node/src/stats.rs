//! Event counters. Each thread adds to its own cache lines, and a reader sums them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

#[derive(Clone, Copy, Debug)]
pub enum Counter {
    Commands,
    Hits,
    Misses,
    Expired,
    Evicted,
    DroppedFromReplicas,
    Connections,
    RejectedConnections,
    StalledConnections,
    FailedLogins,
    RefusedCommands,
    TlsConnections,
    PlaintextConnections,
    TlsRefusals,
    Forwarded,
    HotReads,
    /// These two are counted only for warming, which takes a first read of a warmed key for a miss.
    SourceHits,
    SourceMisses,
    SnapshotBytes,
    BadChecksums,
    BacklogOverflows,
    Differences,
    Repairs,
}

const COUNTERS: usize = Counter::Repairs as usize + 1;
pub const SHARDS: usize = 32;

#[derive(Debug, Default)]
#[repr(align(128))]
struct Shard([AtomicU64; COUNTERS]);

#[derive(Debug, Default)]
pub struct Stats([Shard; SHARDS]);

impl Stats {
    #[inline]
    pub fn add(&self, counter: Counter, amount: u64) {
        if amount > 0 {
            self.0[own_shard()].0[counter as usize].fetch_add(amount, Relaxed);
        }
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0.iter().map(|shard| shard.0[counter as usize].load(Relaxed)).sum()
    }
}

/// Which of [`SHARDS`] this thread adds to.
#[inline]
pub fn own_shard() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SHARD: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
    SHARD.with(|shard| *shard)
}

/// A figure's name in `INFO`, its metric, and what it tells.
pub type Figure = (&'static str, &'static str, &'static str);

/// The values of a list of figures that has those of `counts` first, and then `levels`.
pub fn figures<const N: usize>(counts: &[AtomicU64], levels: &[u64]) -> [u64; N] {
    std::array::from_fn(|at| counts.get(at).map_or_else(|| levels[at - counts.len()], |it| it.load(Relaxed)))
}

/// The counts that change with every command, gathered for a batch and then added at once.
#[derive(Debug, Default)]
pub struct Tally {
    pub commands: u64,
    pub hits: u64,
    pub misses: u64,
}

impl Tally {
    #[inline]
    pub fn flush(&mut self, stats: &Stats) {
        let Self { commands, hits, misses } = std::mem::take(self);
        stats.add(Counter::Commands, commands);
        stats.add(Counter::Hits, hits);
        stats.add(Counter::Misses, misses);
    }
}
