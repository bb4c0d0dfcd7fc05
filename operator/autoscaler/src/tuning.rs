//! The capacity model, and how it learns from the effect of each step.

use std::time::Duration;

use crate::{Event, Reason, Signals, State, Tuning};

/// Smaller changes of a node's load, and of the hit rate, drown in noise.
const LEAST_LOAD_CHANGE: f64 = 0.03;
const LEAST_HIT_RATE_CHANGE: f64 = 0.02;
/// Under this, too much of the CPU is what a node uses when it does nothing.
const LEAST_CPU: f64 = 0.4;
/// Hit rates are compared only while the load is this close to what it was before the step.
const SAME_LOAD: f64 = 0.05;
/// A correction smaller than this is not worth an event.
const LEAST_CORRECTION: f64 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Model {
    /// A node's CPU goes with its share of the commands, raised to this power.
    pub cpu_exponent: f64,
    /// The share of a change that the miss-ratio curve promises which comes true.
    pub curve_factor: f64,
}

impl Default for Model {
    fn default() -> Self {
        Self { cpu_exponent: 1.0, curve_factor: 1.0 }
    }
}

impl Model {
    /// Within the range that a real cluster can be in, whatever was learnt or stored.
    pub fn bounded(self) -> Self {
        Self {
            cpu_exponent: self.cpu_exponent.clamp(0.5, 1.5),
            curve_factor: self.curve_factor.clamp(0.5, 2.0),
        }
    }
}

/// The cluster just before a step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Baseline {
    pub cpu: f64,
    pub commands_per_second: f64,
    pub hit_rate: f64,
    /// What the curve said that the step would add to the hit rate.
    pub hit_rate_change: f64,
}

/// Predicted and real effects of the last step, over the readings since.
#[derive(Clone, Debug, Default)]
pub(crate) struct Trial {
    step_at: Duration,
    cpu: Fit,
    hit_rate: Fit,
}

/// Least squares for `real = slope × predicted`.
#[derive(Clone, Debug, Default)]
struct Fit {
    products: f64,
    squares: f64,
}

impl Fit {
    fn add(&mut self, predicted: f64, real: f64, least: f64) {
        if predicted.is_finite() && predicted.abs() >= least {
            self.products += predicted * real;
            self.squares += predicted * predicted;
        }
    }

    fn correct(&self, belief: f64, most: f64) -> f64 {
        if self.squares == 0.0 {
            return belief;
        }
        (self.products / self.squares).clamp(belief * (1.0 - most), belief * (1.0 + most))
    }
}

impl Trial {
    pub fn observe(&mut self, state: &State, signals: &Signals) {
        let Some((step, before)) = state.last_step.as_ref().and_then(|step| Some((step, step.baseline?)))
        else {
            return;
        };
        if self.step_at != step.at {
            *self = Self { step_at: step.at, ..Self::default() };
        }
        // Dividing by the commands keeps a change of load from being taken for the step's effect.
        let load = signals.commands_per_second / before.commands_per_second;
        if before.cpu.min(signals.cpu) >= LEAST_CPU && !signals.is_saturated() {
            let load_per_node = load * step.from as f64 / state.nodes as f64;
            self.cpu.add(load_per_node.ln(), (signals.cpu / before.cpu).ln(), LEAST_LOAD_CHANGE);
        }
        // New memory has had its effect only once it is full.
        if signals.is_evicting() && (load - 1.0).abs() <= SAME_LOAD {
            self.hit_rate.add(
                before.hit_rate_change,
                signals.hit_rate - before.hit_rate,
                LEAST_HIT_RATE_CHANGE,
            );
        }
    }

    /// Corrects the model, once for each step.
    pub fn conclude(&self, tuning: &Tuning, state: &mut State) -> Option<Event> {
        let step = state.last_step.as_mut()?;
        step.baseline.take().filter(|_| tuning.enabled && self.step_at == step.at)?;
        let old = state.model;
        let new = Model {
            cpu_exponent: self.cpu.correct(old.cpu_exponent, tuning.max_correction),
            curve_factor: self.hit_rate.correct(old.curve_factor, tuning.max_correction),
        };
        state.model = new.bounded();
        let Model { cpu_exponent, curve_factor } = state.model;
        let correction = (cpu_exponent - old.cpu_exponent).abs().max((curve_factor - old.curve_factor).abs());
        let message = format!(
            "After the step from {} to {} nodes: CPU exponent {:.2} to {cpu_exponent:.2}, curve factor {:.2} to \
             {curve_factor:.2}",
            step.from, step.to, old.cpu_exponent, old.curve_factor
        );
        (correction >= LEAST_CORRECTION).then_some(Event { reason: Reason::ModelTuned, message })
    }
}
