//! How limits and rules are declared, and those of the core of a spec. Larger blocks keep theirs beside
//! their types. The CRD and [`CacheCluster::resolve`] read the same declarations.

use shoal_map::{Consistency, EvictionPolicy};

use crate::limits::{Between, Bytes, Choice, Cores, Image, Limit, List, Span, Time};
use crate::{CacheCluster, Invalid};

/// Declares each limit and lists them all, so that none can be left out of the schema.
macro_rules! limits {
    ($($name:ident: $kind:ty = $value:expr;)*) => {
        $(pub(crate) const $name: $kind = $value;)*
        pub(crate) const LIMITS: &[&dyn Limit] = &[$(&$name),*];
    };
}
pub(crate) use limits;

limits! {
    NODES: Between<i64> = between("spec.nodes", 1, 100);
    MEMORY: Bytes = Bytes(span("spec.memory", "64Mi", "16Ti"));
    CPU: Cores = Cores { field: "spec.cpu" };
    IMAGE: Image = Image { field: "spec.image" };
    SERVICE_TYPE: Choice<&str> =
        Choice { field: "spec.service.type", all: crate::service::SERVICE_TYPES, name: |name| name };
    FACTOR: Between<i64> = between("spec.replication.factor", 1, 9);
    WRITE_QUORUM: Between<i64> = between("spec.replication.writeQuorum", 1, 9);
    CONSISTENCY: Choice<Consistency> =
        Choice { field: "spec.replication.consistency", all: Consistency::ALL, name: Consistency::name };
    MAX_STALENESS: Time = Time(span("spec.replication.maxStaleness", "100ms", "24h"));
    FAILURE_TIMEOUT: Time = Time(span("spec.replication.failureTimeout", "300ms", "1h"));
    REPLACE_AFTER: Time = Time(span("spec.replication.replaceAfter", "0s", "720h"));
    POLICY: Choice<EvictionPolicy> =
        Choice { field: "spec.eviction.policy", all: EvictionPolicy::ALL, name: EvictionPolicy::name };
    FREQUENCY_WEIGHT: Between<f64> = between("spec.eviction.weights.frequency", 0.0, 1.0);
    DECAY_PER_HOUR: Between<f64> = between("spec.eviction.weights.decayPerHour", 0.01, 1.0);
    SIZE_WEIGHT: Between<f64> = between("spec.eviction.weights.size", 0.0, 1.0);
    COST_WEIGHT: Between<f64> = between("spec.eviction.weights.cost", 0.0, 1.0);
    BATCH_KEYS: Between<i64> = between("spec.rebalance.batchKeys", 1, 1_000_000_000);
    BATCH_TIMEOUT: Time = Time(span("spec.rebalance.batchTimeout", "1s", "24h"));
    BYTES_PER_SECOND: Bytes = Bytes(span("spec.rebalance.bytesPerSecond", "1Ki", "1Ti"));
    MIN_SIZE: Bytes = Bytes(span("spec.compression.minSize", "0", "1Gi"));
    HOT_READS_PER_SECOND: Between<i64> = between("spec.hotKeys.readsPerSecond", 1, 1_000_000_000);
}

pub(crate) const fn between<T>(field: &'static str, min: T, max: T) -> Between<T> {
    Between { field, min, max }
}

pub(crate) const fn list(field: &'static str, min: usize, max: usize) -> List {
    List { field, min, max, unique_by: None }
}

pub(crate) const fn span(field: &'static str, min: &'static str, max: &'static str) -> Span {
    Span { field, min, max }
}

/// A rule that no one field's schema can state, written in both languages side by side.
pub(crate) struct Rule<T = CacheCluster> {
    /// The object that is `self` in `cel`. Empty for the whole CacheCluster.
    pub scope: &'static str,
    /// The field that a refusal names.
    pub field: &'static str,
    pub cel: &'static str,
    pub holds: fn(&T) -> bool,
    pub message: &'static str,
}

impl<T> Rule<T> {
    pub fn check(&self, subject: &T) -> Result<(), Invalid> {
        if (self.holds)(subject) { Ok(()) } else { Err(Invalid::new(self.field, self.message)) }
    }
}

/// Refuses with the first rule that is broken.
pub(crate) fn check_all<T>(rules: &[Rule<T>], subject: &T) -> Result<(), Invalid> {
    rules.iter().try_for_each(|rule| rule.check(subject))
}

pub(crate) const RULES: &[Rule] = &[
    Rule {
        scope: "",
        field: "metadata.name",
        cel: "size(self.metadata.name) <= 52",
        holds: |cluster| name(cluster).len() <= 52,
        message: "the name must fit 52 characters, or its StatefulSet can make no pods: shorten it",
    },
    Rule {
        scope: "",
        field: "metadata.name",
        cel: "self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')",
        holds: |cluster| {
            let name = name(cluster);
            name.starts_with(|first: char| first.is_ascii_lowercase())
                && !name.ends_with('-')
                && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        },
        message: "the name is also a Service's: start it with a letter, end it with a letter or digit, \
                  and use only a-z, 0-9 and '-'",
    },
    Rule {
        scope: "spec.replication",
        field: WRITE_QUORUM.field,
        cel: "!has(self.writeQuorum) || self.writeQuorum <= self.factor",
        holds: |cluster| write_quorum(cluster) <= cluster.spec.replication.factor,
        message: "writeQuorum cannot be above factor, the number of copies: lower writeQuorum or raise factor",
    },
    Rule {
        scope: "spec.replication",
        field: CONSISTENCY.field,
        // The API server also tries this on the block's default, `{}`.
        cel: "!has(self.consistency) || self.consistency != 'strong' || \
              2 * (has(self.writeQuorum) ? self.writeQuorum : 2) > self.factor",
        holds: |cluster| {
            let replication = &cluster.spec.replication;
            replication.consistency != Consistency::Strong.name()
                || write_quorum(cluster) > replication.factor / 2
        },
        message: "strong needs a majority: set writeQuorum to more than half of factor (2 of 3, 3 of 5), \
                  or choose eventual",
    },
];

fn name(cluster: &CacheCluster) -> &str {
    cluster.metadata.name.as_deref().unwrap_or_default()
}

pub(crate) fn write_quorum(cluster: &CacheCluster) -> i64 {
    let replication = &cluster.spec.replication;
    replication.write_quorum.unwrap_or(replication.factor.min(2))
}
