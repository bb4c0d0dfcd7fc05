//! Runs one rule against the model, and adds up how it did.

use fastrand::Rng;
use shoal_autoscaler::{Model, Policy, Signals, Targets};

use crate::cluster::{Cluster, TICK, noise};
use crate::load::{self, Demand, WEEK_HOURS};
use crate::rules::{Rule, Scaler, oracle};

const TICK_HOURS: f64 = TICK.as_secs() as f64 / 3600.0;
/// A step that is reversed within this time is a flap.
const FLAP_HOURS: f64 = 0.5;

pub struct Scenario<'a> {
    pub demand: &'a dyn Fn(f64) -> Demand,
    pub hours: f64,
    pub nodes: usize,
    /// Whether the cache starts full, with as much of the working set as fits.
    pub is_warm: bool,
}

pub const WEEK: Scenario = Scenario { demand: &load::week, hours: WEEK_HOURS, nodes: 6, is_warm: false };

pub struct Tick {
    pub hour: f64,
    pub running: usize,
    pub slow: bool,
    pub missing: bool,
    /// CPU ten points over its target, p99 at twice its own, or the hit rate five points under.
    pub far_off: bool,
}

pub struct Run {
    pub ticks: Vec<Tick>,
    /// The hour of each step, and whether it was up.
    pub steps: Vec<(f64, bool)>,
    #[cfg_attr(not(test), expect(dead_code))]
    pub model: Model,
}

pub fn run(rule: Rule, policy: &Policy, scenario: &Scenario, seed: u64) -> Run {
    // Every rule meets the same load, whatever else it draws.
    let mut weather = Rng::with_seed(seed);
    let stored = if scenario.is_warm { scenario.nodes as f64 } else { 0.0 };
    let useful = stored.min((scenario.demand)(0.0).working_set);
    let mut cluster = Cluster::new(scenario.nodes, useful, stored - useful, weather.fork());
    let mut scaler = Scaler::new(rule, policy, scenario.nodes);
    let (mut ticks, mut steps, mut gust) = (Vec::new(), Vec::new(), 0.0);
    for tick in 0..(scenario.hours / TICK_HOURS).round() as u32 {
        let hour = f64::from(tick) * TICK_HOURS;
        // The load wanders 2% about its course, for some minutes at a time.
        gust = 0.9 * gust + noise(&mut weather, 0.0087);
        let mut demand = (scenario.demand)(hour);
        demand.commands *= 1.0 + gust;
        if rule == Rule::Oracle {
            cluster.serving = oracle(policy, demand, (scenario.demand)(hour + 1.0 / 6.0));
        }
        let real = cluster.tick(demand);
        ticks.push(Tick::judge(hour, cluster.running(), &real, &policy.targets));
        if rule != Rule::Oracle {
            let (before, nodes) = (scaler.state.nodes, scaler.nodes(cluster.activity(), TICK * tick));
            steps.extend((nodes != before).then_some((hour, nodes > before)));
            cluster.resize(nodes);
        }
    }
    Run { ticks, steps, model: scaler.state.model }
}

impl Run {
    pub fn node_hours(&self) -> f64 {
        self.ticks.iter().map(|tick| tick.running as f64 * TICK_HOURS).sum()
    }

    pub fn minutes(&self, counts: impl Fn(&Tick) -> bool) -> f64 {
        self.ticks.iter().filter(|tick| counts(tick)).count() as f64 * TICK_HOURS * 60.0
    }

    pub fn flaps(&self) -> usize {
        let is_flap = |pair: &&[(f64, bool)]| pair[0].1 != pair[1].1 && pair[1].0 - pair[0].0 < FLAP_HOURS;
        self.steps.windows(2).filter(is_flap).count()
    }
}

impl Tick {
    fn judge(hour: f64, running: usize, real: &Signals, targets: &Targets) -> Self {
        let (cpu, p99) = (real.cpu - targets.cpu, real.p99_seconds / targets.p99_latency.as_secs_f64());
        let missed = targets.hit_rate - real.hit_rate;
        let far_off = cpu > 0.1 || p99 > 2.0 || missed > 0.05;
        Self { hour, running, slow: cpu > 0.0 || p99 > 1.0, missing: missed > 0.0, far_off }
    }

    pub fn is_off_target(&self) -> bool {
        self.slow || self.missing
    }
}
