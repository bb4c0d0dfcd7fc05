//! How long commands wait for their replies. A batch is timed once, and counts for each of its commands.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::stats::{SHARDS, own_shard};

const BOUNDS_US: [u64; 15] = [
    50, 100, 250, 500, 1000, 2500, 5000, 7500, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000,
    10_000_000,
];
const BUCKETS: usize = BOUNDS_US.len() + 1;

#[derive(Default)]
#[repr(align(128))]
struct Shard {
    /// In nanoseconds it would wrap within months on a busy node.
    sum_us: AtomicU64,
    counts: [AtomicU64; BUCKETS],
}

#[derive(Default)]
pub struct Latency([Shard; SHARDS]);

impl Latency {
    #[inline]
    pub fn record(&self, took: Duration, commands: u64) {
        let (shard, took_ns) = (&self.0[own_shard()], took.as_nanos() as u64);
        let bucket = BOUNDS_US.iter().take_while(|bound| took_ns > **bound * 1000).count();
        shard.counts[bucket].fetch_add(commands, Relaxed);
        shard.sum_us.fetch_add(took_ns.saturating_mul(commands).saturating_add(500) / 1000, Relaxed);
    }

    /// Each upper bound in seconds, with the commands since the bound before.
    pub fn buckets(&self) -> [(f64, u64); BUCKETS] {
        std::array::from_fn(|bucket| {
            let bound = BOUNDS_US.get(bucket).map_or(f64::INFINITY, |bound| *bound as f64 / 1e6);
            (bound, self.0.iter().map(|shard| shard.counts[bucket].load(Relaxed)).sum())
        })
    }

    pub fn sum_seconds(&self) -> f64 {
        self.0.iter().map(|shard| shard.sum_us.load(Relaxed) as f64).sum::<f64>() / 1e6
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_counts_for_each_command_in_the_first_bucket_that_holds_its_time() {
        let latency = Latency::default();
        latency.record(Duration::from_millis(5), 32);
        std::thread::scope(|scope| {
            scope.spawn(|| latency.record(Duration::from_nanos(5_000_001), 1));
            scope.spawn(|| latency.record(Duration::from_secs(11), 2));
        });
        let used: Vec<_> = latency.buckets().into_iter().filter(|(_, count)| *count > 0).collect();
        assert_eq!(used, [(0.005, 32), (0.0075, 1), (f64::INFINITY, 2)]);
        assert_eq!(latency.sum_seconds(), 22.165);
    }
}
