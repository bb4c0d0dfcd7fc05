//! A map's settings to and from protobuf.

use std::time::Duration;

use shoal_map::{Compression, Consistency, CostWeights, Eviction, EvictionPolicy, Settings, TlsMode};

use crate::wire::{self, DecodeError};
use crate::{disk, keyspace, proto, regions, user, warming};

pub(crate) fn encode(settings: &Settings) -> proto::Settings {
    let Eviction { policy, only_with_ttl, weights } = settings.eviction;
    proto::Settings {
        regions: settings.regions.as_deref().map(regions::encode),
        consistency: settings.consistency.name().to_owned(),
        max_staleness_nanos: wire::nanos(settings.max_staleness),
        failure_timeout_nanos: wire::nanos(settings.failure_timeout),
        eviction_policy: policy.name().to_owned(),
        evict_only_with_ttl: only_with_ttl,
        frequency_weight: weights.frequency,
        decay_per_hour: weights.decay_per_hour,
        size_weight: weights.size,
        cost_weight: weights.cost,
        tls_mode: settings.tls.name().to_owned(),
        compression_enabled: settings.compression.enabled,
        compression_min_bytes: settings.compression.min_bytes,
        hot_reads_per_second: settings.hot_reads_per_second,
        warming: settings.warming.map(warming::encode),
        move_bytes_per_second: settings.move_bytes_per_second,
        encryption_keys: settings.encryption_keys.iter().cloned().map(Into::into).collect(),
        persistence: settings.persistence.as_ref().map(disk::encode_persistence),
        keyspaces: settings.keyspaces.iter().map(keyspace::encode).collect(),
        users: settings.users.iter().map(user::encode).collect(),
    }
}

pub(crate) fn decode(settings: proto::Settings) -> Result<Settings, DecodeError> {
    let finite =
        |value: f64| value.is_finite().then_some(value).ok_or_else(|| wire::out_of_range("weight", value));
    Ok(Settings {
        regions: settings.regions.map(regions::decode).transpose()?.map(Into::into),
        consistency: wire::named("consistency", settings.consistency, Consistency::from_name)?,
        max_staleness: Duration::from_nanos(settings.max_staleness_nanos),
        failure_timeout: Duration::from_nanos(settings.failure_timeout_nanos),
        eviction: Eviction {
            policy: wire::named("eviction policy", settings.eviction_policy, EvictionPolicy::from_name)?,
            only_with_ttl: settings.evict_only_with_ttl,
            weights: CostWeights {
                frequency: finite(settings.frequency_weight)?,
                decay_per_hour: finite(settings.decay_per_hour)?,
                size: finite(settings.size_weight)?,
                cost: finite(settings.cost_weight)?,
            },
        },
        tls: wire::named_or_default("TLS mode", settings.tls_mode, TlsMode::from_name)?,
        compression: Compression {
            enabled: settings.compression_enabled,
            min_bytes: settings.compression_min_bytes,
        },
        hot_reads_per_second: settings.hot_reads_per_second,
        warming: settings.warming.map(warming::decode).transpose()?,
        persistence: settings.persistence.map(disk::decode_persistence).transpose()?,
        move_bytes_per_second: settings.move_bytes_per_second,
        encryption_keys: settings.encryption_keys.into_iter().map(Into::into).collect(),
        keyspaces: settings.keyspaces.into_iter().map(keyspace::decode).collect::<Result<_, _>>()?,
        users: settings.users.into_iter().map(user::decode).collect::<Result<_, _>>()?,
    })
}
