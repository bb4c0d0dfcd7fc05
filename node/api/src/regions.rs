//! Regions to and from protobuf.

use std::time::Duration;

use shoal_map::{Conflicts, RegionLag, RegionPeer, Regions};

use crate::proto;
use crate::wire::{self, DecodeError};

pub(crate) fn encode(regions: &Regions) -> proto::Regions {
    let peer = |peer: &RegionPeer| proto::RegionPeer {
        name: peer.name.clone(),
        address: peer.address.clone(),
        ca: Some(peer.ca.clone().into()),
    };
    proto::Regions {
        name: regions.name.clone(),
        peers: regions.peers.iter().map(peer).collect(),
        conflicts: regions.conflicts.name().to_owned(),
        batch_interval_nanos: wire::nanos(regions.batch_interval),
        repair_interval_nanos: wire::nanos(regions.repair_interval),
        max_staleness_nanos: wire::nanos(regions.max_staleness),
    }
}

pub(crate) fn decode(regions: proto::Regions) -> Result<Regions, DecodeError> {
    let peer = |proto::RegionPeer { name, address, ca }| {
        Ok(RegionPeer { name, address, ca: ca.ok_or(DecodeError::Missing("the CA of a region"))?.into() })
    };
    Ok(Regions {
        name: regions.name,
        peers: regions.peers.into_iter().map(peer).collect::<Result<_, DecodeError>>()?,
        conflicts: wire::named_or_default("conflicts", regions.conflicts, Conflicts::from_name)?,
        batch_interval: Duration::from_nanos(regions.batch_interval_nanos),
        repair_interval: Duration::from_nanos(regions.repair_interval_nanos),
        max_staleness: Duration::from_nanos(regions.max_staleness_nanos),
    })
}

impl From<&RegionLag> for proto::RegionLag {
    fn from(RegionLag { name, lag, problem }: &RegionLag) -> Self {
        Self { name: name.clone(), lag_nanos: wire::nanos(*lag), problem: problem.clone() }
    }
}

impl From<proto::RegionLag> for RegionLag {
    fn from(proto::RegionLag { name, lag_nanos, problem }: proto::RegionLag) -> Self {
        Self { name, lag: Duration::from_nanos(lag_nanos), problem }
    }
}
