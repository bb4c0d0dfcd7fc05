//! What the autoscaler reports, which is also all that it stores. The comments on fields are the
//! text of `kubectl explain`.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use shoal_autoscaler::{Baseline, Decision, Model, Signals, State, Step};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AutoscalingStatus {
    /// The number of nodes that the cluster is held to, in place of `spec.nodes`.
    pub nodes: i64,
    /// `spec.nodes` as the autoscaler last saw it.
    pub spec_nodes: i64,
    /// Where the next step would lead. Absent, like the score and the signals, while Prometheus
    /// gives no answer that can be trusted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recommended_nodes: Option<i64>,
    /// The weighted sum of the signals' pressures, from 0 to 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
    /// The reading behind the score. Both are written again when they have changed by a good deal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signals: Option<SignalsStatus>,
    /// The latest change of size. The cooldowns count from it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_step: Option<StepStatus>,
    /// What tuning has learnt: a node's CPU goes with its share of the commands, raised to this power.
    pub cpu_exponent: f64,
    /// What tuning has learnt: the share of a change that the miss-ratio curve promises which comes true.
    pub curve_factor: f64,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SignalsStatus {
    /// The share of reads that hit.
    pub hit_rate: f64,
    /// The 99th percentile of request latency, in milliseconds.
    pub p99_latency_ms: f64,
    /// CPU in use, as a share of `spec.cpu`.
    pub cpu: f64,
    /// Memory in use, as a share of the budget for entries.
    pub memory: f64,
    /// Commands a second, on all nodes together.
    pub commands_per_second: f64,
    /// Keys evicted a second, on all nodes together.
    pub evictions_per_second: f64,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StepStatus {
    /// When it was decided.
    pub time: MicroTime,
    /// The number of nodes before it.
    pub from: i64,
    /// The number of nodes after it.
    pub to: i64,
    /// Its cause, and each signal at the time.
    pub message: String,
    /// What tuning compares its effect with. Absent once that is done.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub baseline: Option<BaselineStatus>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BaselineStatus {
    /// CPU in use before the step.
    pub cpu: f64,
    /// Commands a second before the step.
    pub commands_per_second: f64,
    /// The hit rate before the step.
    pub hit_rate: f64,
    /// What the miss-ratio curve said that the step would add to the hit rate.
    pub hit_rate_change: f64,
}

impl AutoscalingStatus {
    pub fn of(decision: &Decision) -> Self {
        let State { nodes, spec_nodes, last_step, model } = &decision.state;
        Self {
            nodes: *nodes as i64,
            spec_nodes: *spec_nodes as i64,
            recommended_nodes: decision.recommended.map(|nodes| nodes as i64),
            score: decision.score.map(rounded),
            signals: decision.signals.as_ref().map(SignalsStatus::of),
            last_step: last_step.as_ref().map(StepStatus::of),
            cpu_exponent: rounded(model.cpu_exponent),
            curve_factor: rounded(model.curve_factor),
        }
    }

    /// A status can be edited by hand, so each figure is brought into its range.
    pub fn state(&self) -> State {
        State {
            nodes: count(self.nodes),
            spec_nodes: count(self.spec_nodes),
            last_step: self.last_step.as_ref().map(StepStatus::step),
            model: Model { cpu_exponent: self.cpu_exponent, curve_factor: self.curve_factor }.bounded(),
        }
    }
}

impl SignalsStatus {
    fn of(signals: &Signals) -> Self {
        Self {
            hit_rate: rounded(signals.hit_rate),
            p99_latency_ms: rounded(signals.p99_seconds * 1000.0),
            cpu: rounded(signals.cpu),
            memory: rounded(signals.memory),
            commands_per_second: rounded(signals.commands_per_second),
            evictions_per_second: rounded(signals.evictions_per_second),
        }
    }
}

impl StepStatus {
    fn of(step: &Step) -> Self {
        Self {
            time: MicroTime(Timestamp::from_microsecond(step.at.as_micros() as i64).unwrap_or_default()),
            from: step.from as i64,
            to: step.to as i64,
            message: step.message.clone(),
            baseline: step.baseline.map(|it| BaselineStatus {
                cpu: rounded(it.cpu),
                commands_per_second: rounded(it.commands_per_second),
                hit_rate: rounded(it.hit_rate),
                hit_rate_change: rounded(it.hit_rate_change),
            }),
        }
    }

    fn step(&self) -> Step {
        Step {
            at: Duration::from_micros(self.time.0.as_microsecond().max(0) as u64),
            from: count(self.from),
            to: count(self.to),
            message: self.message.clone(),
            baseline: self.baseline.as_ref().map(|it| Baseline {
                cpu: it.cpu,
                commands_per_second: it.commands_per_second,
                hit_rate: it.hit_rate,
                hit_rate_change: it.hit_rate_change,
            }),
        }
    }
}

fn count(nodes: i64) -> usize {
    let limit = crate::rules::NODES;
    nodes.clamp(limit.min, limit.max) as usize
}

/// Few enough digits to read, and to come back from JSON as they went in.
fn rounded(value: f64) -> f64 {
    (value.min(1e11) * 1000.0).round() / 1000.0
}
