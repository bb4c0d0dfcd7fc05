//! Keyspaces and their sources, to and from protobuf.

use std::time::Duration;

use shoal_map::{Backend, Keyspace, SecretRef, Sharing, Source, WhenStale, WriteQueue, Writes};

use crate::proto::{self, source};
use crate::warming::{decode_learning, encode_learning};
use crate::wire::{self, DecodeError};

pub(crate) fn encode(keyspace: &Keyspace) -> proto::Keyspace {
    let WriteQueue { while_down, batch_size, interval, attempts, max_pending } = keyspace.queue;
    let interval_nanos = wire::nanos(interval);
    proto::Keyspace {
        prefix: keyspace.prefix.clone(),
        ttl_nanos: keyspace.ttl.map(wire::nanos),
        jitter: keyspace.jitter,
        learning: encode_learning(keyspace.learning),
        max_entry_bytes: keyspace.max_entry_bytes,
        encrypted: keyspace.encrypted,
        source: keyspace.source.as_ref().map(encode_source),
        writes: keyspace.writes.name().to_owned(),
        sharing: keyspace.sharing.name().to_owned(),
        when_stale: keyspace.when_stale.name().to_owned(),
        queue: Some(proto::WriteQueue { while_down, batch_size, interval_nanos, attempts, max_pending }),
    }
}

pub(crate) fn decode(keyspace: proto::Keyspace) -> Result<Keyspace, DecodeError> {
    let proto::WriteQueue { while_down, batch_size, interval_nanos, attempts, max_pending } =
        keyspace.queue.ok_or(DecodeError::Missing("the write queue"))?;
    let interval = Duration::from_nanos(interval_nanos);
    Ok(Keyspace {
        prefix: keyspace.prefix,
        ttl: keyspace.ttl_nanos.map(Duration::from_nanos),
        jitter: wire::share("jitter", keyspace.jitter)?,
        learning: decode_learning(keyspace.learning.unwrap_or_default()),
        max_entry_bytes: keyspace.max_entry_bytes,
        encrypted: keyspace.encrypted,
        source: keyspace.source.map(decode_source).transpose()?,
        writes: wire::named("writes", keyspace.writes, Writes::from_name)?,
        queue: WriteQueue { while_down, batch_size, interval, attempts, max_pending },
        sharing: wire::named_or_default("sharing", keyspace.sharing, Sharing::from_name)?,
        when_stale: wire::named_or_default("when stale", keyspace.when_stale, WhenStale::from_name)?,
    })
}

fn encode_source(source: &Source) -> proto::Source {
    let backend = match source.backend.clone() {
        Backend::Postgres { url, read, write, delete } => {
            source::Backend::Postgres(source::Postgres { url: Some(url.into()), read, write, delete })
        }
        Backend::Http { url, authorization } => {
            source::Backend::Http(source::Http { url, authorization: authorization.map(Into::into) })
        }
        Backend::Redis { url, prefix } => {
            source::Backend::Redis(source::Redis { url: Some(url.into()), prefix })
        }
    };
    proto::Source {
        backend: Some(backend),
        ca: source.ca.clone().map(Into::into),
        timeout_nanos: wire::nanos(source.timeout),
        connections: source.connections,
        absent_ttl_nanos: wire::nanos(source.absent_ttl),
        stale_grace_nanos: wire::nanos(source.stale_grace),
        early_refresh: source.early_refresh,
        breaker_failures: source.breaker_failures,
        breaker_open_for_nanos: wire::nanos(source.breaker_open_for),
    }
}

fn decode_source(source: proto::Source) -> Result<Source, DecodeError> {
    let required = |url: Option<proto::SecretRef>| {
        url.map(SecretRef::from).ok_or(DecodeError::Missing("the URL of a source"))
    };
    let backend = match source.backend.ok_or(DecodeError::Missing("the kind of a source"))? {
        source::Backend::Postgres(source::Postgres { url, read, write, delete }) => {
            Backend::Postgres { url: required(url)?, read, write, delete }
        }
        source::Backend::Http(source::Http { url, authorization }) => {
            Backend::Http { url, authorization: authorization.map(Into::into) }
        }
        source::Backend::Redis(source::Redis { url, prefix }) => {
            Backend::Redis { url: required(url)?, prefix }
        }
    };
    Ok(Source {
        backend,
        ca: source.ca.map(Into::into),
        timeout: Duration::from_nanos(source.timeout_nanos),
        connections: source.connections,
        absent_ttl: Duration::from_nanos(source.absent_ttl_nanos),
        stale_grace: Duration::from_nanos(source.stale_grace_nanos),
        early_refresh: wire::share("early refresh", source.early_refresh)?,
        breaker_failures: source.breaker_failures,
        breaker_open_for: Duration::from_nanos(source.breaker_open_for_nanos),
    })
}
