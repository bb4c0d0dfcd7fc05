//! What clients ask of the cache over time.

use std::f64::consts::TAU;

pub const WEEK_HOURS: f64 = 168.0;

/// The hour at which each part of the week ends, and its name.
pub const PARTS: [(f64, &str); 6] = [
    (24.0, "cold start"),
    (48.0, "daily cycle"),
    (72.0, "flash crowd"),
    (96.0, "scan"),
    (120.0, "more data"),
    (WEEK_HOURS, "steady on target"),
];

#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// Commands, in units of what one node could serve if it had no overhead.
    pub commands: f64,
    /// The keys that are read again and again, in nodes' budgets with their copies.
    pub working_set: f64,
    /// The share of reads that are of keys which nobody reads again.
    pub scan: f64,
}

impl Demand {
    pub fn steady(commands: f64, working_set: f64) -> Self {
        Self { commands, working_set, scan: 0.0 }
    }
}

/// Puts 12 nodes at their CPU target, and their hit rate at its own.
pub const ON_TARGET: Demand = Demand { commands: 4.645, working_set: 17.5, scan: 0.0 };

pub fn week(hour: f64) -> Demand {
    // From 0 at midnight to 1 at noon.
    let day = (1.0 - (TAU * hour / 24.0).cos()) / 2.0;
    // From 0 to 1 and back, with `edge` hours for each side.
    let bump = |from: f64, to: f64, edge: f64| ((hour - from).min(to - hour) / edge).clamp(0.0, 1.0);
    let (crowd, scan) = (bump(66.0, 67.5, 1.0 / 12.0), bump(74.0, 77.0, 1.0 / 60.0));
    let usual = Demand {
        commands: (2.0 + 6.0 * day) * (1.0 + 1.5 * crowd) * (1.0 + 0.5 * scan),
        working_set: 7.0 + 9.0 * day + 24.0 * day * bump(96.0, 120.0, 1.0),
        scan: scan / 3.0,
    };
    let steady = bump(120.0, f64::INFINITY, 2.0);
    let blend = |usual: f64, on_target: f64| usual + (on_target - usual) * steady;
    Demand {
        commands: blend(usual.commands, ON_TARGET.commands),
        working_set: blend(usual.working_set, ON_TARGET.working_set),
        ..usual
    }
}
