//! The rules of `spec.autoscaling`.

use shoal_autoscaler::Mode;

use super::AutoscalingSpec;
use crate::CacheCluster;
use crate::limits::{Between, Choice, Limit, Text, Time};
use crate::rules::{Rule, between, limits, span};

limits! {
    MODE: Choice<Mode> = Choice { field: "spec.autoscaling.mode", all: Mode::ALL, name: Mode::name };
    MIN_NODES: Between<i64> = between("spec.autoscaling.minNodes", 1, 100);
    MAX_NODES: Between<i64> = between("spec.autoscaling.maxNodes", 1, 100);

    URL: Text = Text {
        field: "spec.autoscaling.prometheus.url",
        length: 1024,
        pattern: r"^https?://[-._:a-zA-Z0-9\[\]]+(/[-._:a-zA-Z0-9~%@/]*)?$",
        matches: is_url,
        expected: "an address such as http://prometheus.monitoring:9090, with no credentials and no query",
    };
    INTERVAL: Time = Time(span("spec.autoscaling.prometheus.interval", "100ms", "1h"));
    WINDOW: Time = Time(span("spec.autoscaling.prometheus.window", "1s", "1h"));
    TIMEOUT: Time = Time(span("spec.autoscaling.prometheus.timeout", "100ms", "1m"));
    USERNAME: Text = Text {
        field: "spec.autoscaling.prometheus.username",
        length: 256,
        pattern: "^[^:]+$",
        matches: |text| !text.is_empty() && !text.contains(':'),
        expected: "a name without a colon",
    };
    HIT_RATE_QUERY: Text = query("spec.autoscaling.prometheus.queries.hitRate");
    LATENCY_QUERY: Text = query("spec.autoscaling.prometheus.queries.p99Latency");
    CPU_QUERY: Text = query("spec.autoscaling.prometheus.queries.cpu");
    MEMORY_QUERY: Text = query("spec.autoscaling.prometheus.queries.memory");
    COMMANDS_QUERY: Text = query("spec.autoscaling.prometheus.queries.commands");
    READS_QUERY: Text = query("spec.autoscaling.prometheus.queries.reads");
    EVICTIONS_QUERY: Text = query("spec.autoscaling.prometheus.queries.evictions");
    CURVE_QUERY: Text = query("spec.autoscaling.prometheus.queries.projectedHitRate");
    NODES_QUERY: Text = query("spec.autoscaling.prometheus.queries.nodes");
    AGE_QUERY: Text = query("spec.autoscaling.prometheus.queries.sampleAge");

    HIT_RATE_TARGET: Between<f64> = between("spec.autoscaling.targets.hitRate", 0.01, 1.0);
    LATENCY_TARGET: Time = Time(span("spec.autoscaling.targets.p99Latency", "0.01ms", "1m"));
    // A pressure divides by what these two leave of 1.
    CPU_TARGET: Between<f64> = between("spec.autoscaling.targets.cpu", 0.01, 0.99);
    MEMORY_TARGET: Between<f64> = between("spec.autoscaling.targets.memory", 0.01, 0.99);
    HIT_RATE_WEIGHT: Between<f64> = between("spec.autoscaling.weights.hitRate", 0.0, 1.0);
    LATENCY_WEIGHT: Between<f64> = between("spec.autoscaling.weights.p99Latency", 0.0, 1.0);
    CPU_WEIGHT: Between<f64> = between("spec.autoscaling.weights.cpu", 0.0, 1.0);
    MEMORY_WEIGHT: Between<f64> = between("spec.autoscaling.weights.memory", 0.0, 1.0);

    UP_THRESHOLD: Between<f64> = between("spec.autoscaling.scaleUp.threshold", 0.0, 1.0);
    UP_COOLDOWN: Time = Time(span("spec.autoscaling.scaleUp.cooldown", "0s", "24h"));
    UP_STEP: Between<f64> = between("spec.autoscaling.scaleUp.maxStep", 0.0, 1.0);
    UP_AFTER: Time = Time(span("spec.autoscaling.scaleUp.after", "0s", "24h"));
    MIN_GAIN: Between<f64> = between("spec.autoscaling.scaleUp.minHitRateGain", 0.001, 1.0);
    DOWN_THRESHOLD: Between<f64> = between("spec.autoscaling.scaleDown.threshold", 0.0, 1.0);
    DOWN_COOLDOWN: Time = Time(span("spec.autoscaling.scaleDown.cooldown", "0s", "24h"));
    // The miss-ratio curve reaches down to half of the memory.
    DOWN_STEP: Between<f64> = between("spec.autoscaling.scaleDown.maxStep", 0.0, 0.5);
    HEADROOM: Between<f64> = between("spec.autoscaling.scaleDown.headroom", 0.0, 0.9);
    EVICT_AFTER: Time = Time(span("spec.autoscaling.scaleDown.evictAfter", "0s", "8760h"));

    FORECAST_WINDOW: Time = Time(span("spec.autoscaling.forecast.window", "1s", "24h"));
    HORIZON: Time = Time(span("spec.autoscaling.forecast.horizon", "0s", "24h"));
    TUNING_WINDOW: Time = Time(span("spec.autoscaling.tuning.window", "1s", "24h"));
    MAX_CORRECTION: Between<f64> = between("spec.autoscaling.tuning.maxCorrection", 0.0, 0.5);
}

const fn query(field: &'static str) -> Text {
    Text {
        field,
        length: 4096,
        pattern: "[!-~]",
        matches: |text| text.bytes().any(|byte| byte.is_ascii_graphic()),
        expected: "a PromQL expression, or left out",
    }
}

fn is_url(text: &str) -> bool {
    let Some(rest) = text.strip_prefix("http://").or(text.strip_prefix("https://")) else { return false };
    let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
    let is_made_of =
        |part: &str, marks: &str| part.chars().all(|it| it.is_ascii_alphanumeric() || marks.contains(it));
    !host.is_empty() && is_made_of(host, "-._:[]") && is_made_of(path, "-._:~%@/")
}

const SCOPE: &str = "spec.autoscaling";
pub(super) const PASSWORD_FROM: &str = "spec.autoscaling.prometheus.passwordFrom";
pub(super) const TOKEN_FROM: &str = "spec.autoscaling.prometheus.tokenFrom";
pub(super) const CA_FROM: &str = "spec.autoscaling.prometheus.caFrom";

pub(crate) const RULES: &[Rule] = &[
    Rule {
        scope: SCOPE,
        field: URL.field,
        cel: "has(self.prometheus.url)",
        holds: |cluster| holds(cluster, |spec| spec.prometheus.url.is_some()),
        message: "autoscaling needs the url of a Prometheus that scrapes the nodes",
    },
    Rule {
        scope: SCOPE,
        field: MIN_NODES.field,
        cel: "self.minNodes <= self.maxNodes",
        holds: |cluster| holds(cluster, |spec| spec.min_nodes <= spec.max_nodes),
        message: "minNodes cannot be above maxNodes: lower minNodes or raise maxNodes",
    },
    Rule {
        scope: SCOPE,
        field: DOWN_THRESHOLD.field,
        cel: "self.scaleDown.threshold < self.scaleUp.threshold",
        holds: |cluster| holds(cluster, |spec| spec.scale_down.threshold < spec.scale_up.threshold),
        message: "the threshold of scaleDown must be below that of scaleUp",
    },
    Rule {
        scope: SCOPE,
        field: PASSWORD_FROM,
        cel: "has(self.prometheus.username) == has(self.prometheus.passwordFrom)",
        holds: |cluster| {
            holds(cluster, |spec| {
                spec.prometheus.username.is_some() == spec.prometheus.password_from.is_some()
            })
        },
        message: "basic authentication needs both username and passwordFrom",
    },
    Rule {
        scope: SCOPE,
        field: TOKEN_FROM,
        cel: "!has(self.prometheus.tokenFrom) || !has(self.prometheus.passwordFrom)",
        holds: |cluster| {
            holds(cluster, |spec| {
                spec.prometheus.token_from.is_none() || spec.prometheus.password_from.is_none()
            })
        },
        message: "give either tokenFrom or passwordFrom, not both",
    },
    Rule {
        scope: SCOPE,
        field: CA_FROM,
        cel: "!has(self.prometheus.caFrom) || !has(self.prometheus.url) || self.prometheus.url.startsWith('https')",
        holds: |cluster| {
            let is_secure = |url: &String| url.starts_with("https");
            holds(cluster, |spec| {
                spec.prometheus.ca_from.is_none() || spec.prometheus.url.iter().all(is_secure)
            })
        },
        message: "a CA is of use only with an https url: change the url, or remove caFrom",
    },
];

fn holds(cluster: &CacheCluster, rule: impl FnOnce(&AutoscalingSpec) -> bool) -> bool {
    cluster.spec.autoscaling.as_ref().is_none_or(rule)
}
