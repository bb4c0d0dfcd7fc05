//! The settings of warming and learning, to and from protobuf.

use std::time::Duration;

use shoal_map::{Learning, Warming};

use crate::proto;
use crate::wire::{self, DecodeError};

pub(crate) fn encode(warming: Warming) -> proto::Warming {
    proto::Warming {
        historical: warming.historical,
        predictive: warming.predictive,
        patterns: warming.patterns,
        below_hit_rate: warming.below_hit_rate,
        concurrency: warming.concurrency,
        retries: warming.retries,
        keys: warming.keys,
        confidence: warming.confidence,
        related: warming.related,
        probability: warming.probability,
        record_every_nanos: wire::nanos(warming.record_every),
    }
}

pub(crate) fn decode(warming: proto::Warming) -> Result<Warming, DecodeError> {
    Ok(Warming {
        historical: warming.historical,
        predictive: warming.predictive,
        patterns: warming.patterns,
        below_hit_rate: wire::share("hit rate", warming.below_hit_rate)?,
        concurrency: warming.concurrency,
        retries: warming.retries,
        keys: warming.keys,
        confidence: wire::share("confidence", warming.confidence)?,
        related: warming.related,
        probability: wire::share("probability", warming.probability)?,
        record_every: Duration::from_nanos(warming.record_every_nanos),
    })
}

pub(crate) fn encode_learning(learning: Learning) -> Option<proto::Learning> {
    let (min_ttl_nanos, max_ttl_nanos) =
        learning.ttl.map(|(min, max)| (wire::nanos(min), wire::nanos(max))).unzip();
    (learning != Learning::default()).then_some(proto::Learning {
        min_ttl_nanos,
        max_ttl_nanos,
        copies: learning.copies,
    })
}

pub(crate) fn decode_learning(learning: proto::Learning) -> Learning {
    let ttl = learning
        .min_ttl_nanos
        .map(Duration::from_nanos)
        .zip(learning.max_ttl_nanos.map(Duration::from_nanos));
    Learning { ttl, copies: learning.copies }
}
