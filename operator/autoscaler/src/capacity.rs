//! What one reading says about the same cluster on another number of nodes.

use std::time::Duration;

use crate::score::score;
use crate::{Baseline, Cluster, Evicts, History, Model, Policy, Signals};

/// A forecast expects at most this multiple of the present load.
const MOST_GROWTH: f64 = 2.0;
/// A cache that is filling is judged by what it will hold after this many scale-down cooldowns.
const FILLING_COOLDOWNS: f64 = 6.0;
/// The part of the scale-down headroom that a step up aims for. The rest keeps the two apart.
const GROWTH_HEADROOM: f64 = 1.0 / 3.0;
/// A node's curve forgets at this rate.
const CURVE_HALF_LIFE: Duration = Duration::from_secs(300);
const LEAST_RIPENESS: f64 = 0.25;
/// Above this share of the budget, a cache that evicts nothing is refusing writes or about to.
const BRIMFUL: f64 = 0.97;
/// A size that the data did not fit on is tried again once the data is down to this share.
const REFUSED_DATA_LEFT: f64 = 0.9;

const OVER_THRESHOLD: &str = "the score is over its threshold";

pub(crate) struct Capacity<'a> {
    policy: &'a Policy,
    cluster: &'a Cluster,
    signals: &'a Signals,
    model: Model,
    nodes: usize,
    /// The load at the forecast's horizon, as a multiple of the present one.
    growth: f64,
    /// What the cache is about to hold, in nodes' budgets.
    stored: f64,
    /// The share of the curve's memory in which the cache was full. Before that, more memory gained
    /// nothing, so a young curve promises too little and would call for too many nodes.
    ripeness: f64,
    /// What the curve still promises for twice the memory only because the cluster was once smaller.
    echo: f64,
    /// The data did not fit on this many nodes, and has hardly shrunk since.
    too_few: usize,
}

/// With fewer nodes than copies, each node holds every key, and one more adds no room.
pub(crate) fn room(cluster: &Cluster, nodes: usize) -> f64 {
    nodes as f64 / cluster.factor.min(nodes) as f64
}

impl<'a> Capacity<'a> {
    pub fn new(
        policy: &'a Policy,
        cluster: &'a Cluster,
        signals: &'a Signals,
        model: Model,
        nodes: usize,
        history: &History,
    ) -> Self {
        let rise = history.load.steady_rise() * policy.forecast.horizon.as_secs_f64();
        let foreseen = policy.forecast.enabled && rise > 0.0;
        let growth = if foreseen { (1.0 + rise / signals.commands_per_second).min(MOST_GROWTH) } else { 1.0 };
        let filling = history.stored.latest_rise() * FILLING_COOLDOWNS * policy.down.cooldown.as_secs_f64();
        let stored = signals.memory * room(cluster, nodes) + filling;
        let remembered = |at: Duration| 0.5f64.powf((history.watched - at).div_duration_f64(CURVE_HALF_LIFE));
        let ripeness = history.roomy_at.map_or(1.0, |at| (1.0 - remembered(at)).max(LEAST_RIPENESS));
        let echo = history.outgrown.map_or(0.0, |(at, gain)| remembered(at) * gain.max(0.0));
        let refusal = history.too_few.filter(|(_, then)| stored > REFUSED_DATA_LEFT * then);
        let too_few = refusal.map_or(0, |(nodes, _)| nodes);
        Self { policy, cluster, signals, model, nodes, growth, stored, ripeness, echo, too_few }
    }

    pub fn score(&self) -> f64 {
        score(self.policy, self.signals, self.lacks_memory())
    }

    /// Why the cluster should grow, in words that follow "because".
    pub fn cause_to_grow(&self) -> Option<&'static str> {
        let targets = &self.policy.targets;
        let causes = [
            (self.signals.cpu > targets.cpu, "CPU is over its target"),
            (self.lacks_memory(), "keys are evicted that would raise the hit rate toward its target"),
            (!self.has_room_to_write(self.nodes), "memory is over its target and nothing may be evicted"),
            (self.score() > self.policy.up.threshold, OVER_THRESHOLD),
            (self.cpu(self.nodes) > targets.cpu, "the load is forecast to put CPU over its target"),
        ];
        causes.into_iter().find_map(|(holds, cause)| holds.then_some(cause))
    }

    /// How long that cause must last. One slow moment stays in the p99 for a whole window.
    pub fn patience_to_grow(&self) -> Duration {
        let Policy { up, window, .. } = self.policy;
        if self.cause_to_grow() == Some(OVER_THRESHOLD) { up.after + *window } else { up.after }
    }

    /// The fewest nodes that meet the targets, within one step up.
    pub fn grown(&self) -> usize {
        let (headroom, highest) =
            (GROWTH_HEADROOM * self.policy.down.headroom, self.policy.highest_step(self.nodes));
        let suffices = |nodes: &usize| {
            self.has_cpu(*nodes, headroom)
                && self.has_room_to_write(*nodes)
                && (!self.lacks_memory() || self.hit_rate(self.memory_factor(*nodes)) >= self.goal(headroom))
        };
        (self.nodes + 1..highest).find(suffices).unwrap_or(highest)
    }

    /// The fewest nodes that nothing speaks against, within one step down.
    pub fn shrunk(&self, may_evict: bool) -> usize {
        let fewer = (self.policy.lowest_step(self.nodes)..self.nodes).rev();
        fewer.take_while(|nodes| self.objection(*nodes, may_evict).is_none()).last().unwrap_or(self.nodes)
    }

    /// What speaks against shrinking to `nodes`.
    pub fn objection(&self, nodes: usize, may_evict: bool) -> Option<&'static str> {
        let Policy { targets, down, .. } = self.policy;
        let factor = self.memory_factor(nodes);
        let fits = factor == 1.0
            || nodes > self.too_few && self.stored <= targets.memory * room(self.cluster, nodes);
        // When every key stays, a hit rate that is on target stays so too.
        let keeps_hit_rate = factor == 1.0
            || self.signals.is_idle()
            || fits && (self.signals.hit_rate >= targets.hit_rate || self.signals.curve.is_none())
            || self.hit_rate(factor * (1.0 - GROWTH_HEADROOM * down.headroom)) >= self.goal(down.headroom);
        // A `minNodes` that is under the default was chosen with the copies in mind.
        let drops_copies =
            nodes < self.cluster.factor && self.policy.min_nodes >= Policy::default().min_nodes;
        let objections = [
            (drops_copies, "fewer nodes could not hold replication.factor copies"),
            (self.score() >= down.threshold, "the score is not under its threshold"),
            (!self.has_cpu(nodes, down.headroom), "fewer nodes would lack CPU"),
            (!keeps_hit_rate, "fewer nodes would lower the hit rate too far"),
            (
                !(fits || may_evict && self.cluster.evicts == Evicts::Any),
                "the keys would not fit on fewer nodes",
            ),
        ];
        objections.into_iter().find_map(|(holds, objection)| holds.then_some(objection))
    }

    pub fn baseline(&self, nodes: usize) -> Baseline {
        let Signals { cpu, commands_per_second, hit_rate, .. } = *self.signals;
        // Only a full cache with a curve makes a prediction that can be held against the curve.
        let is_predicted = self.signals.is_evicting() && self.signals.curve.is_some();
        let change = if is_predicted { self.promise(self.memory_factor(nodes)) } else { 0.0 };
        Baseline { cpu, commands_per_second, hit_rate, hit_rate_change: change }
    }

    /// A cold cache evicts nothing, and keys that are read once leave the curve flat.
    fn lacks_memory(&self) -> bool {
        self.signals.is_evicting()
            && self.signals.hit_rate < self.policy.targets.hit_rate
            && self.signals.hit_rate_change(2.0) - self.echo >= self.policy.up.min_hit_rate_gain
    }

    /// Being full is a cache's normal state, unless it then refuses writes.
    fn has_room_to_write(&self, nodes: usize) -> bool {
        let refuses = match self.cluster.evicts {
            Evicts::Any => false,
            Evicts::OnlyWithTtl => self.signals.memory > BRIMFUL && !self.signals.is_evicting(),
            Evicts::Nothing => true,
        };
        !refuses || self.signals.memory / self.memory_factor(nodes) <= self.policy.targets.memory
    }

    fn has_cpu(&self, nodes: usize, headroom: f64) -> bool {
        self.cpu(nodes) <= self.policy.targets.cpu * (1.0 - headroom)
    }

    fn cpu(&self, nodes: usize) -> f64 {
        self.signals.cpu * (self.growth * self.nodes as f64 / nodes as f64).powf(self.model.cpu_exponent)
    }

    fn memory_factor(&self, nodes: usize) -> f64 {
        room(self.cluster, nodes) / room(self.cluster, self.nodes)
    }

    fn hit_rate(&self, memory_factor: f64) -> f64 {
        self.signals.hit_rate + self.model.curve_factor * self.promise(memory_factor)
    }

    fn promise(&self, memory_factor: f64) -> f64 {
        let is_young = memory_factor > 1.0 && self.signals.is_evicting();
        self.signals.hit_rate_change(memory_factor) / if is_young { self.ripeness } else { 1.0 }
    }

    /// The target with some misses to spare or, where that is out of reach, nearly the best to be had.
    /// Measuring from the best keeps small losses from adding up step after step.
    fn goal(&self, headroom: f64) -> f64 {
        let target = 1.0 - (1.0 - self.policy.targets.hit_rate) * (1.0 - headroom);
        target.min(self.hit_rate(2.0) - self.model.curve_factor * self.policy.up.min_hit_rate_gain / 2.0)
    }
}
