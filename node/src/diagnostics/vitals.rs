//! Figures that have to be sampled, or read from the system.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock;
use crate::metrics::COUNTERS;
use crate::node::Node;
use crate::stats::Counter;

const INTERVAL: Duration = Duration::from_secs(1);
/// The unit of times in /proc.
const TICKS_PER_SECOND: f64 = 100.0;

#[derive(Default)]
pub struct Vitals {
    pub commands_per_second: AtomicU64,
    peak_bytes: AtomicU64,
    /// The counters at the last `CONFIG RESETSTAT`. They themselves only grow, as Prometheus needs.
    baseline: Mutex<Vec<u64>>,
}

impl Vitals {
    pub fn peak_bytes(&self, used_bytes: u64) -> u64 {
        self.peak_bytes.fetch_max(used_bytes, Relaxed).max(used_bytes)
    }

    pub fn reset(&self, node: &Node) {
        *self.baseline.lock() = COUNTERS.iter().map(|(counter, ..)| node.stats.get(*counter)).collect();
        self.peak_bytes.store(0, Relaxed);
    }

    /// Each counter's name in `INFO`, and its count since the last reset.
    pub fn counts(&self, node: &Node) -> Vec<(&'static str, u64)> {
        let baseline = self.baseline.lock();
        let starts = baseline.iter().chain(std::iter::repeat(&0));
        COUNTERS
            .iter()
            .zip(starts)
            .map(|((counter, name, ..), start)| (*name, node.stats.get(*counter) - start))
            .collect()
    }
}

/// The background task.
pub async fn sample(node: &'static Node) {
    let (vitals, read) = (&node.diagnostics.vitals, || (clock::uptime(), node.stats.get(Counter::Commands)));
    loop {
        let (start, before) = read();
        tokio::time::sleep(INTERVAL).await;
        let (end, after) = read();
        let rate = (after - before) as f64 / (end - start).as_secs_f64();
        vitals.commands_per_second.store(rate.round() as u64, Relaxed);
        vitals.peak_bytes(node.store.used_bytes());
    }
}

/// `None` where there is no /proc.
pub fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    Some(kilobytes.trim().parse::<u64>().ok()? << 10)
}

/// Seconds in the program, and in the kernel.
pub fn cpu_seconds() -> Option<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    let mut fields = stat.rsplit(')').next()?.split_whitespace().skip(11);
    let mut seconds = || Some(fields.next()?.parse::<f64>().ok()? / TICKS_PER_SECOND);
    seconds().zip(seconds())
}
