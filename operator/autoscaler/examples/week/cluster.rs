//! A model of a cluster. It differs from what the autoscaler first believes: nodes have overhead,
//! forwarding costs more as they multiply, and the curve lags and promises too much.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use shoal_autoscaler::{Activity, Curve, Reading, Signals};

use crate::load::Demand;

pub const TICK: Duration = Duration::from_secs(30);
const WINDOW_TICKS: usize = 4;
const COMMANDS_PER_UNIT: f64 = 100_000.0;
/// Three reads in a hundred miss whatever the memory.
const BEST_HIT_RATE: f64 = 0.97;
/// Nodes' budgets written in a tick, for each unit of commands that miss.
const FILL: f64 = 0.25;
const CURVE_EXAGGERATION: f64 = 1.25;
/// A half-life of five minutes, as on a node.
const CURVE_FADING: f64 = 0.933;
const MOVE_CPU: f64 = 0.04;

pub fn cpu(commands: f64, nodes: usize) -> f64 {
    let nodes = nodes as f64;
    0.076 + 0.002 * nodes + commands * (1.0 + 0.6 * (1.0 - 1.0 / nodes)) / nodes
}

/// With `useful` nodes' budgets of the working set in memory.
pub fn hit_rate(demand: Demand, useful: f64) -> f64 {
    (1.0 - demand.scan) * BEST_HIT_RATE * (useful / demand.working_set).min(1.0).powf(0.35)
}

/// Normally distributed, near enough.
pub fn noise(random: &mut Rng, deviation: f64) -> f64 {
    ((0..12).map(|_| random.f64()).sum::<f64>() - 6.0) * deviation
}

pub struct Cluster {
    /// The nodes that have the data.
    pub serving: usize,
    change: Option<Change>,
    calm_ticks: u32,
    useful: f64,
    /// Keys that nobody will read again.
    junk: f64,
    curve: [f64; 5],
    recent: VecDeque<Signals>,
    random: Rng,
}

struct Change {
    to: usize,
    starting_ticks: u32,
    moving_ticks: u32,
}

impl Cluster {
    pub fn new(nodes: usize, useful: f64, junk: f64, random: Rng) -> Self {
        let (change, calm_ticks, curve, recent) = Default::default();
        Self { serving: nodes, change, calm_ticks, useful, junk, curve, recent, random }
    }

    /// The nodes that are paid for.
    pub fn running(&self) -> usize {
        self.change.as_ref().map_or(self.serving, |change| change.to.max(self.serving))
    }

    /// New nodes take one to two minutes to start, and the move one to three.
    pub fn resize(&mut self, to: usize) {
        if to != self.serving && self.change.is_none() {
            let starting_ticks = if to > self.serving { self.random.u32(2..=4) } else { 0 };
            self.change = Some(Change { to, starting_ticks, moving_ticks: self.random.u32(2..=6) });
        }
    }

    /// What clients really get in this tick.
    pub fn tick(&mut self, demand: Demand) -> Signals {
        let is_moving = self.advance_change();
        let wanted_cpu = cpu(demand.commands, self.serving) + if is_moving { MOVE_CPU } else { 0.0 };
        let served = demand.commands / wanted_cpu.max(1.0);
        let evicted = self.store(demand, served);
        let (hit_rate, memory) =
            (hit_rate(demand, self.useful), (self.useful + self.junk) / self.serving as f64);
        for (point, factor) in self.curve.iter_mut().zip(Curve::FACTORS) {
            let room = factor * self.serving as f64;
            let useful = if factor > 1.0 && evicted > 0.0 { room } else { room.min(self.useful) };
            let change = CURVE_EXAGGERATION * (self::hit_rate(demand, useful) - hit_rate);
            *point = CURVE_FADING * *point + (1.0 - CURVE_FADING) * (change + noise(&mut self.random, 0.01));
        }
        let signals = Signals {
            hit_rate,
            p99_seconds: 0.0012 / (1.0 - wanted_cpu).max(0.02),
            cpu: wanted_cpu.min(1.0),
            memory,
            commands_per_second: served * COMMANDS_PER_UNIT,
            reads_per_second: 0.9 * served * COMMANDS_PER_UNIT,
            evictions_per_second: evicted * COMMANDS_PER_UNIT,
            curve: Some(Curve(self.curve.map(|change| (hit_rate + change).clamp(0.0, 1.0)))),
        };
        self.recent.push_front(signals.clone());
        self.recent.truncate(WINDOW_TICKS);
        signals
    }

    fn advance_change(&mut self) -> bool {
        self.calm_ticks = if self.change.is_some() { 0 } else { self.calm_ticks + 1 };
        let Some(change) = &mut self.change else { return false };
        if change.starting_ticks > 0 {
            change.starting_ticks -= 1;
            return false;
        }
        change.moving_ticks -= 1;
        if change.moving_ticks == 0 {
            (self.serving, self.change) = (change.to, None);
        }
        true
    }

    /// Clients write back what they miss. Returns what had to be evicted, junk first.
    fn store(&mut self, demand: Demand, served: f64) -> f64 {
        let (room, best) = (self.serving as f64, hit_rate(demand, f64::INFINITY));
        let before = self.useful + self.junk;
        let (wanted, unwanted) = (best - hit_rate(demand, self.useful), 1.0 - best);
        let total = before + FILL * served * (wanted + unwanted);
        // A scan takes the tenth of the memory that is for new keys.
        let protected = if demand.scan > 0.0 { 0.9 * room } else { room };
        self.useful = (self.useful + FILL * served * wanted).min(demand.working_set).min(protected);
        self.junk = total.min(room) - self.useful;
        (total - room).max(0.0)
    }

    /// What Prometheus would say: means over the window, each a little off.
    pub fn activity(&mut self) -> Activity {
        if self.change.is_some() {
            return Activity::Changing;
        }
        let mut mean = |signal: fn(&Signals) -> f64, deviation| {
            let sum: f64 = self.recent.iter().map(signal).sum();
            sum / self.recent.len() as f64 * (1.0 + noise(&mut self.random, deviation))
        };
        let signals = Signals {
            hit_rate: mean(|it| it.hit_rate, 0.003).min(1.0),
            p99_seconds: mean(|it| it.p99_seconds, 0.1),
            cpu: mean(|it| it.cpu, 0.01),
            commands_per_second: mean(|it| it.commands_per_second, 0.005),
            evictions_per_second: mean(|it| it.evictions_per_second, 0.05),
            ..self.recent[0].clone()
        };
        let reading = Ok(Reading { signals, nodes: self.serving as f64, age_seconds: 15.0 });
        Activity::Calm { lasted: TICK * self.calm_ticks, reading }
    }
}
