//! From a CacheCluster as it was written to checked, typed values.

use std::time::Duration;

use shoal_map::{Compression, CostWeights, Eviction, Settings};

use crate::autoscaling::{self, Autoscaling, AutoscalingSpec};
use crate::{
    CacheCluster, CacheClusterSpec, EvictionSpec, Invalid, MonitoringSpec, NetworkPolicySpec, Tls, rules,
};

/// A spec that keeps every rule, with its defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct Resolved {
    pub nodes: u8,
    pub autoscaling: Option<Autoscaling>,
    /// The limit of a node's container.
    pub memory_bytes: u64,
    pub cpu_millicores: u64,
    pub paused: bool,
    pub image: Option<String>,
    pub pod_template: crate::PodTemplate,
    pub service: crate::ServiceSpec,
    /// Of the volume claims.
    pub storage_class: Option<String>,
    /// As written: it may be above `nodes`.
    pub factor: u8,
    pub write_quorum: u8,
    pub replace_after: Duration,
    pub batch_keys: u64,
    pub batch_timeout: Duration,
    pub settings: Settings,
    pub monitoring: MonitoringSpec,
    pub tls: Tls,
    /// `None` unless it is enabled.
    pub network_policy: Option<NetworkPolicySpec>,
    /// `None` without regions.
    pub region_service: Option<crate::RegionServiceSpec>,
}

impl Resolved {
    /// A node's worker threads: one for each core or part of a core.
    pub fn threads(&self) -> u64 {
        self.cpu_millicores.div_ceil(1000)
    }
}

impl CacheCluster {
    /// Applies the rules that the API server applies, and stops at the first that is broken.
    pub fn resolve(&self) -> Result<Resolved, Invalid> {
        let spec = &self.spec;
        let security = spec.security.clone().unwrap_or_default();
        // The limits keep every number within the type that it is cast to.
        let resolved = Resolved {
            nodes: rules::NODES.read(spec.nodes)? as u8,
            autoscaling: spec.autoscaling.as_ref().map(AutoscalingSpec::resolve).transpose()?,
            memory_bytes: rules::MEMORY.read(&spec.memory)?,
            cpu_millicores: rules::CPU.read(&spec.cpu)?,
            paused: spec.paused,
            image: spec.image.as_deref().map(|image| rules::IMAGE.read(image)).transpose()?,
            pod_template: spec.pod_template.clone(),
            service: spec.service.resolve()?,
            storage_class: spec.persistence.as_ref().and_then(|it| it.storage_class()).transpose()?,
            factor: rules::FACTOR.read(spec.replication.factor)? as u8,
            write_quorum: rules::WRITE_QUORUM.read(rules::write_quorum(self))? as u8,
            replace_after: rules::REPLACE_AFTER.read(&spec.replication.replace_after)?,
            batch_keys: rules::BATCH_KEYS.read(spec.rebalance.batch_keys)? as u64,
            batch_timeout: rules::BATCH_TIMEOUT.read(&spec.rebalance.batch_timeout)?,
            settings: settings(spec)?,
            monitoring: spec.monitoring.clone(),
            tls: security.tls.resolve()?,
            network_policy: security.network_policy.as_ref().map_or(Ok(None), NetworkPolicySpec::resolve)?,
            region_service: spec.regions.as_ref().map(|regions| regions.resolve_service()).transpose()?,
        };
        rules::check_all(rules::RULES, self)?;
        rules::check_all(autoscaling::rules::RULES, self)?;
        rules::check_all(crate::warming::RULES, self)?;
        Ok(resolved)
    }
}

fn settings(spec: &CacheClusterSpec) -> Result<Settings, Invalid> {
    let security = spec.security.clone().unwrap_or_default();
    Ok(Settings {
        regions: spec.regions.as_ref().map(|regions| regions.resolve()).transpose()?.map(Into::into),
        consistency: rules::CONSISTENCY.read(&spec.replication.consistency)?,
        max_staleness: rules::MAX_STALENESS.read(&spec.replication.max_staleness)?,
        failure_timeout: rules::FAILURE_TIMEOUT.read(&spec.replication.failure_timeout)?,
        tls: crate::security::tls::MODE.read(&security.tls.mode)?,
        eviction: eviction(&spec.eviction)?,
        compression: Compression {
            enabled: spec.compression.enabled,
            min_bytes: rules::MIN_SIZE.read(&spec.compression.min_size)?,
        },
        hot_reads_per_second: spec.hot_keys.resolve()?,
        warming: spec.warming.as_ref().map(crate::WarmingSpec::resolve).transpose()?,
        persistence: spec.persistence.as_ref().map(|it| it.resolve()).transpose()?,
        move_bytes_per_second: rules::BYTES_PER_SECOND.read(&spec.rebalance.bytes_per_second)?,
        encryption_keys: crate::security::encryption::resolve(spec)?,
        keyspaces: crate::keyspaces::resolve(&spec.keyspaces)?,
        users: crate::security::users::resolve(security.users.as_deref().unwrap_or_default())?,
    })
}

fn eviction(spec: &EvictionSpec) -> Result<Eviction, Invalid> {
    Ok(Eviction {
        policy: rules::POLICY.read(&spec.policy)?,
        only_with_ttl: spec.only_with_ttl,
        weights: CostWeights {
            frequency: rules::FREQUENCY_WEIGHT.read(spec.weights.frequency)?,
            decay_per_hour: rules::DECAY_PER_HOUR.read(spec.weights.decay_per_hour)?,
            size: rules::SIZE_WEIGHT.read(spec.weights.size)?,
            cost: rules::COST_WEIGHT.read(spec.weights.cost)?,
        },
    })
}
