//! The composite score: how far the signals are past their targets, from 0 to 1.

use crate::{Policy, Signals};

/// Counts a low hit rate whatever its cause.
pub fn bare_score(policy: &Policy, signals: &Signals) -> f64 {
    score(policy, signals, true)
}

pub(crate) fn score(policy: &Policy, signals: &Signals, hit_rate_counts: bool) -> f64 {
    let Policy { targets, weights, .. } = policy;
    let latency = targets.p99_latency.as_secs_f64();
    let missed = if hit_rate_counts { targets.hit_rate - signals.hit_rate } else { 0.0 };
    let late = if signals.is_quiet() { 0.0 } else { signals.p99_seconds - latency };
    let pressures = [
        (weights.hit_rate, missed / targets.hit_rate),
        (weights.p99_latency, late / latency),
        (weights.cpu, (signals.cpu - targets.cpu) / (1.0 - targets.cpu)),
        (weights.memory, (signals.memory - targets.memory) / (1.0 - targets.memory)),
    ];
    let weighted = pressures.map(|(weight, pressure)| weight * pressure.clamp(0.0, f64::MAX));
    weighted.iter().sum::<f64>().min(1.0)
}
