//! What users write under `spec.autoscaling`. The comments on fields are the text of `kubectl explain`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use shoal_autoscaler::{Forecast, Policy, ScaleDown, ScaleUp, Targets, Tuning, Weights};

use crate::{Amount, SecretKey};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct AutoscalingSpec {
    /// `auto` changes the number of nodes. `recommend` only reports, in `status.autoscaling` and in
    /// Events, what `auto` would do.
    pub mode: String,
    /// Where the signals come from. It must scrape every node's `/metrics`.
    pub prometheus: PrometheusSpec,
    /// The fewest nodes. Only 1 or 2 lets a cluster shrink below `replication.factor`, to fewer copies.
    pub min_nodes: i64,
    /// The most nodes. A larger cluster shrinks to this at once, even if that evicts keys.
    pub max_nodes: i64,
    /// What each signal should be. Beyond its target a signal adds pressure to the score.
    pub targets: TargetsSpec,
    /// How much each signal's pressure counts. The score is their weighted sum, and at most 1.
    pub weights: ScoreWeightsSpec,
    /// The cluster grows when the score is over the threshold, when CPU is or is forecast to be over
    /// its target, or when it evicts below its target hit rate and more memory would help.
    pub scale_up: ScaleUpSpec,
    /// The cluster shrinks when the score is under the threshold, and CPU, memory and hit rate would
    /// stay within their targets on fewer nodes.
    pub scale_down: ScaleDownSpec,
    /// Extends a steady rise in commands into the future, so that nodes are there in time.
    pub forecast: ForecastSpec,
    /// Corrects the capacity model from the difference between each step's predicted and real effect.
    pub tuning: TuningSpec,
}

impl Default for AutoscalingSpec {
    fn default() -> Self {
        let policy = Policy::default();
        let (prometheus, targets, weights, scale_up, scale_down, forecast, tuning) = Default::default();
        Self {
            mode: policy.mode.name().into(),
            prometheus,
            min_nodes: policy.min_nodes as i64,
            max_nodes: policy.max_nodes as i64,
            targets,
            weights,
            scale_up,
            scale_down,
            forecast,
            tuning,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PrometheusSpec {
    /// Required: where the operator reaches Prometheus, without `/api/v1`. Redirects are not followed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// How often the signals are read.
    pub interval: Amount,
    /// The time over which rates are taken, which should be at least four scrapes. After a move or
    /// a failover, decisions wait this long.
    pub window: Amount,
    /// How long one query may take.
    pub timeout: Amount,
    /// The user for basic authentication, together with `passwordFrom`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    /// The password for basic authentication.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password_from: Option<SecretKey>,
    /// A bearer token, in place of `username` and `passwordFrom`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_from: Option<SecretKey>,
    /// The PEM certificates that an https `url` is checked against. When absent, the operator's
    /// system certificates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_from: Option<SecretKey>,
    /// PromQL in place of the default queries. Each gives one number, but for `projectedHitRate`. The
    /// operator fills in `$selector`, the label matchers of this cluster's nodes, and `$window`; and
    /// `$namespace` and `$cluster`, for use between double quotes.
    pub queries: Queries,
}

impl Default for PrometheusSpec {
    fn default() -> Self {
        let Policy { interval, window, .. } = Policy::default();
        Self {
            url: None,
            interval: spelled(interval),
            window: spelled(window),
            timeout: "10s".into(),
            username: None,
            password_from: None,
            token_from: None,
            ca_from: None,
            queries: Queries::default(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Queries {
    /// The share of reads that hit, and 1 when there are none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hit_rate: Option<String>,
    /// The 99th percentile of request latency in seconds, and 0 when there are no requests.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub p99_latency: Option<String>,
    /// CPU in use, as a share of the cores requested.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<String>,
    /// Memory in use, as a share of the budget for entries.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory: Option<String>,
    /// Commands a second, which is the load that is forecast.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub commands: Option<String>,
    /// Reads a second. Under 1, the hit rate is disregarded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reads: Option<String>,
    /// Keys evicted a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evictions: Option<String>,
    /// The miss-ratio curve: a hit rate for each `memory_factor` of 0.5, 0.75, 1, 1.5 and 2, or nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub projected_hit_rate: Option<String>,
    /// How many nodes have samples that span the window. Decisions wait until all have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nodes: Option<String>,
    /// Seconds since the latest sample of the node that was scraped longest ago. Decisions wait while
    /// it is over three quarters of the window.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sample_age: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct TargetsSpec {
    /// The least share of reads that hit. Misses that more memory would not mend add no pressure.
    pub hit_rate: f64,
    /// The most that 99 of 100 requests take inside a node.
    pub p99_latency: Amount,
    /// The most CPU in use, as a share of `spec.cpu`.
    pub cpu: f64,
    /// The most memory in use, as a share of the budget for entries. Keys fit on fewer nodes if they
    /// stay within it. On its own it makes a cluster grow only under the eviction policy `none`.
    pub memory: f64,
}

impl Default for TargetsSpec {
    fn default() -> Self {
        let Targets { hit_rate, p99_latency, cpu, memory } = Policy::default().targets;
        Self { hit_rate, p99_latency: spelled(p99_latency), cpu, memory }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ScoreWeightsSpec {
    /// The weight of (target - hit rate) / target.
    pub hit_rate: f64,
    /// The weight of (p99 - target) / target.
    pub p99_latency: f64,
    /// The weight of (CPU - target) / (1 - target).
    pub cpu: f64,
    /// The weight of (memory - target) / (1 - target).
    pub memory: f64,
}

impl Default for ScoreWeightsSpec {
    fn default() -> Self {
        let Weights { hit_rate, p99_latency, cpu, memory } = Policy::default().weights;
        Self { hit_rate, p99_latency, cpu, memory }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ScaleUpSpec {
    /// A score above this is a cause to grow.
    pub threshold: f64,
    /// The least time from any step to a step up.
    pub cooldown: Amount,
    /// The most nodes that one step adds, as a share of those there are. One is always allowed.
    pub max_step: f64,
    /// How long a cause to grow must last.
    pub after: Amount,
    /// What twice the memory must add to the hit rate, by the miss-ratio curve, to count as help.
    pub min_hit_rate_gain: f64,
}

impl Default for ScaleUpSpec {
    fn default() -> Self {
        let ScaleUp { threshold, cooldown, max_step, after, min_hit_rate_gain } = Policy::default().up;
        Self { threshold, cooldown: spelled(cooldown), max_step, after: spelled(after), min_hit_rate_gain }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ScaleDownSpec {
    /// The cluster shrinks only while the score is below this.
    pub threshold: f64,
    /// The least time from any step to a step down. Fewer nodes must also have been enough for this long.
    pub cooldown: Amount,
    /// The most nodes that one step removes, as a share of those there are. One is always allowed.
    pub max_step: f64,
    /// The share of the CPU target, and of the misses that the hit rate target allows, that the
    /// smaller cluster must leave unused. Less saves nodes, and lets noise reverse a step.
    pub headroom: f64,
    /// How long reads must have been able to do without the keys that do not fit on fewer nodes
    /// before a step evicts them. A cache that is read and keeps evicting waits only for `cooldown`.
    /// Under the eviction policy `none`, or with `onlyWithTtl`, no step evicts.
    pub evict_after: Amount,
}

impl Default for ScaleDownSpec {
    fn default() -> Self {
        let ScaleDown { threshold, cooldown, max_step, headroom, evict_after } = Policy::default().down;
        Self { threshold, cooldown: spelled(cooldown), max_step, headroom, evict_after: spelled(evict_after) }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ForecastSpec {
    /// When false, only the present load counts.
    pub enabled: bool,
    /// The time over which the rise must have held. It needs at least eight readings.
    pub window: Amount,
    /// How far ahead to look: about the time that new nodes take to start and fill, plus a cooldown.
    pub horizon: Amount,
}

impl Default for ForecastSpec {
    fn default() -> Self {
        let Forecast { enabled, window, horizon } = Policy::default().forecast;
        Self { enabled, window: spelled(window), horizon: spelled(horizon) }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct TuningSpec {
    /// When false, CPU is taken to be in proportion to load, and the miss-ratio curve at its word.
    pub enabled: bool,
    /// How long a step's effect is watched, unless another step comes first.
    pub window: Amount,
    /// The most that one step changes each figure of the model, as a share of it.
    pub max_correction: f64,
}

impl Default for TuningSpec {
    fn default() -> Self {
        let Tuning { enabled, window, max_correction } = Policy::default().tuning;
        Self { enabled, window: spelled(window), max_correction }
    }
}

/// In the largest unit that leaves a whole number.
fn spelled(duration: Duration) -> Amount {
    let millis = duration.as_millis();
    let mut units = [(3_600_000, "h"), (60_000, "m"), (1000, "s")].into_iter();
    let (size, unit) = units.find(|(size, _)| millis.is_multiple_of(*size)).unwrap_or((1, "ms"));
    Amount::Text(format!("{}{unit}", millis / size))
}
