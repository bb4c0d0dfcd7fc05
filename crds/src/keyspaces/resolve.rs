//! From keyspaces as they were written to the rules that nodes get.

use std::sync::Arc;

use shoal_map::{Backend, Keyspace, Learning, SecretRef, Source, WriteQueue, Writes};

use super::{KeyspaceSpec, LearningSpec, SourceSpec, TtlBoundsSpec, WriteQueueSpec, rules};
use crate::rules::check_all;
use crate::{Invalid, SecretKey};

/// A node may hold this much for each connection to a source.
const SOURCE_ENTRY_BYTES: u64 = 1 << 20;

pub(crate) fn resolve(specs: &[KeyspaceSpec]) -> Result<Arc<[Keyspace]>, Invalid> {
    rules::LIST.check(specs, |spec| &spec.prefix)?;
    let numbered = specs.iter().enumerate().map(|(index, spec)| keyspace(spec).map_err(|it| it.at(index)));
    numbered.collect()
}

fn keyspace(spec: &KeyspaceSpec) -> Result<Keyspace, Invalid> {
    check_all(rules::RULES, spec)?;
    let max_entry_bytes = spec.max_entry_size.as_ref().map(|size| rules::MAX_ENTRY_SIZE.read(size));
    Ok(Keyspace {
        prefix: rules::PREFIX.read(&spec.prefix)?,
        ttl: spec.ttl.as_deref().map(|ttl| rules::TTL.read(ttl)).transpose()?,
        jitter: rules::JITTER.read(spec.jitter.unwrap_or(0.0))?,
        learning: learning(&spec.learning.clone().unwrap_or_default())?,
        max_entry_bytes: max_entry_bytes.transpose()?.or(spec.source.as_ref().map(|_| SOURCE_ENTRY_BYTES)),
        encrypted: spec.encrypted.unwrap_or(false),
        source: spec.source.as_ref().map(source).transpose()?,
        writes: rules::WRITES.read(spec.writes.as_deref().unwrap_or(Writes::default().name()))?,
        sharing: spec.regions.as_deref().map_or(Ok(Default::default()), |name| rules::SHARING.read(name))?,
        when_stale: spec
            .when_stale
            .as_deref()
            .map_or(Ok(Default::default()), |name| rules::WHEN_STALE.read(name))?,
        queue: queue(&spec.write_queue.clone().unwrap_or_default())?,
    })
}

fn learning(spec: &LearningSpec) -> Result<Learning, Invalid> {
    let bounds = |TtlBoundsSpec { min, max }: &_| Ok((rules::MIN_TTL.read(min)?, rules::MAX_TTL.read(max)?));
    Ok(Learning { ttl: spec.ttl.as_ref().map(bounds).transpose()?, copies: spec.copies.unwrap_or(false) })
}

fn queue(spec: &WriteQueueSpec) -> Result<WriteQueue, Invalid> {
    let default = WriteQueue::default();
    let interval = spec.interval.as_deref().map(|interval| rules::INTERVAL.read(interval));
    Ok(WriteQueue {
        while_down: spec.while_down.unwrap_or(default.while_down),
        batch_size: rules::BATCH_SIZE.read(spec.batch_size.unwrap_or(default.batch_size.into()))? as u32,
        interval: interval.transpose()?.unwrap_or(default.interval),
        attempts: rules::ATTEMPTS.read(spec.attempts.unwrap_or(default.attempts.into()))? as u32,
        max_pending: rules::MAX_PENDING.read(spec.max_pending.unwrap_or(default.max_pending.into()))? as u32,
    })
}

fn source(spec: &SourceSpec) -> Result<Source, Invalid> {
    let breaker = spec.breaker.clone().unwrap_or_default();
    // The limits keep every number within the type that it is cast to.
    Ok(Source {
        backend: backend(spec)?,
        ca: spec.ca_from.as_ref().map(|ca| secret(ca, "caFrom")).transpose()?,
        timeout: rules::TIMEOUT.read(spec.timeout.as_deref().unwrap_or("500ms"))?,
        connections: rules::CONNECTIONS.read(spec.connections.unwrap_or(8))? as u32,
        absent_ttl: rules::ABSENT_TTL.read(spec.absent_ttl.as_deref().unwrap_or("5s"))?,
        stale_grace: rules::STALE_GRACE.read(spec.stale_grace.as_deref().unwrap_or("1m"))?,
        early_refresh: rules::EARLY_REFRESH.read(spec.early_refresh.unwrap_or(0.1))?,
        breaker_failures: rules::FAILURES.read(breaker.failures.unwrap_or(5))? as u32,
        breaker_open_for: rules::OPEN_FOR.read(breaker.open_for.as_deref().unwrap_or("5s"))?,
    })
}

fn backend(spec: &SourceSpec) -> Result<Backend, Invalid> {
    Ok(match (&spec.postgres, &spec.http, &spec.redis) {
        (Some(postgres), ..) => Backend::Postgres {
            url: secret(&postgres.url_from, "postgres.urlFrom")?,
            read: rules::READ.read(&postgres.read)?,
            write: postgres.write.as_deref().map(|write| rules::WRITE.read(write)).transpose()?,
            delete: postgres.delete.as_deref().map(|delete| rules::DELETE.read(delete)).transpose()?,
        },
        (_, Some(http), _) => Backend::Http {
            url: rules::URL.read(&http.url)?,
            authorization: (http.authorization_from.as_ref())
                .map(|authorization| secret(authorization, "http.authorizationFrom"))
                .transpose()?,
        },
        (.., Some(redis)) => Backend::Redis {
            url: secret(&redis.url_from, "redis.urlFrom")?,
            prefix: rules::REDIS_PREFIX.read(redis.prefix.as_deref().unwrap_or_default())?,
        },
        (None, None, None) => unreachable!("a rule asks for one"),
    })
}

fn secret(reference: &SecretKey, field: &str) -> Result<SecretRef, Invalid> {
    reference.resolve(&format!("spec.keyspaces[].source.{field}"))
}
