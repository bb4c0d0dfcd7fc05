//! What the user asks of the autoscaler, already validated. The CRD describes each field.

use std::time::Duration;

const MINUTE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub mode: Mode,
    /// Between two readings.
    pub interval: Duration,
    /// The time that one reading covers.
    pub window: Duration,
    pub min_nodes: usize,
    pub max_nodes: usize,
    pub targets: Targets,
    pub weights: Weights,
    pub up: ScaleUp,
    pub down: ScaleDown,
    pub forecast: Forecast,
    pub tuning: Tuning,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Auto,
    Recommend,
}

impl Mode {
    pub const ALL: &[Self] = &[Self::Auto, Self::Recommend];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Recommend => "recommend",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Targets {
    pub hit_rate: f64,
    pub p99_latency: Duration,
    pub cpu: f64,
    pub memory: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Weights {
    pub hit_rate: f64,
    pub p99_latency: f64,
    pub cpu: f64,
    pub memory: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ScaleUp {
    pub threshold: f64,
    pub cooldown: Duration,
    /// A share of the nodes. A step may always be one node.
    pub max_step: f64,
    /// How long a cause for growth must last.
    pub after: Duration,
    /// What twice the memory must add to the hit rate to count as help.
    pub min_hit_rate_gain: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ScaleDown {
    pub threshold: f64,
    pub cooldown: Duration,
    pub max_step: f64,
    /// The share of the CPU target, and of the misses allowed, that a smaller cluster leaves unused.
    pub headroom: f64,
    /// How long reads must do without keys before a step evicts them.
    pub evict_after: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Forecast {
    pub enabled: bool,
    pub window: Duration,
    pub horizon: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Tuning {
    pub enabled: bool,
    pub window: Duration,
    pub max_correction: f64,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            mode: Mode::Auto,
            interval: MINUTE / 2,
            window: 2 * MINUTE,
            min_nodes: 3,
            max_nodes: 50,
            targets: Targets { hit_rate: 0.85, p99_latency: Duration::from_millis(5), cpu: 0.7, memory: 0.8 },
            weights: Weights { hit_rate: 0.4, p99_latency: 0.3, cpu: 0.2, memory: 0.1 },
            up: ScaleUp {
                threshold: 0.8,
                cooldown: 5 * MINUTE,
                max_step: 0.5,
                after: MINUTE,
                min_hit_rate_gain: 0.02,
            },
            down: ScaleDown {
                threshold: 0.3,
                cooldown: 10 * MINUTE,
                max_step: 0.25,
                headroom: 0.15,
                evict_after: 60 * MINUTE,
            },
            forecast: Forecast { enabled: true, window: 20 * MINUTE, horizon: 10 * MINUTE },
            tuning: Tuning { enabled: true, window: 60 * MINUTE, max_correction: 0.1 },
        }
    }
}

impl Policy {
    /// The most nodes that one step from `nodes` may lead to.
    pub fn highest_step(&self, nodes: usize) -> usize {
        (nodes + stride(nodes, self.up.max_step)).min(self.max_nodes.max(nodes))
    }

    pub fn lowest_step(&self, nodes: usize) -> usize {
        nodes.saturating_sub(stride(nodes, self.down.max_step)).max(self.min_nodes.min(nodes))
    }

    pub(crate) fn bound(&self, nodes: usize) -> usize {
        nodes.max(self.min_nodes).min(self.max_nodes)
    }
}

fn stride(nodes: usize, share: f64) -> usize {
    // 0.58 × 50 is a hair under 29.
    ((nodes as f64 * share + 1e-9) as usize).max(1)
}
