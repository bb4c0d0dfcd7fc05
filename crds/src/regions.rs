//! `spec.regions` and `status.regions`. The comments on fields are the text of `kubectl explain`.

pub(crate) mod rules;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use shoal_map::{Conflicts, RegionPeer, Regions};

use crate::rules::check_all;
use crate::{Amount, Invalid, SecretKey};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RegionsSpec {
    /// This region's name, as its peers list it.
    pub name: String,
    /// Every other region. Each of them must list this one too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<PeerSpec>,
    /// What becomes of writes to one key that did not know of each other. `lastWriteWins`, the
    /// default: the later one stays. `merge`: the same, but for each field of a hash and each member
    /// of a set on its own. `invalidate`: the key is dropped everywhere.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub conflicts: Option<String>,
    /// How long a change waits for a batch of 100 to fill. When absent it is 50ms.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub batch_interval: Option<Amount>,
    /// How often digests are compared while nothing is known to be missing. A tombstone is kept for
    /// two or three of these. When absent it is 1m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repair_interval: Option<Amount>,
    /// How far this region may be behind a peer before the condition RegionStale is raised, and
    /// keyspaces with `whenStale: miss` stop serving. When absent it is 60s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_staleness: Option<Amount>,
    /// The Service NAME-regions, through which peers reach this region on port 6383.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<RegionServiceSpec>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PeerSpec {
    /// What that region calls itself.
    pub name: String,
    /// Where its Service for regions is reached from here.
    pub address: String,
    /// Its CA, which is `ca.crt` in its Secret NAME-node-tls.
    pub ca_from: SecretKey,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RegionServiceSpec {
    /// When absent it is ClusterIP.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// For the Service, such as those that ask for an internal load balancer.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RegionStatus {
    /// The peer.
    pub name: String,
    /// This region has all that the peer had this long ago. Rounded down to its first digit.
    pub lag_seconds: i64,
    /// Why a node cannot reach the peer. Absent when all can.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

impl RegionsSpec {
    pub(crate) fn resolve(&self) -> Result<Regions, Invalid> {
        rules::PEERS.check(&self.peers, |peer| &peer.name)?;
        check_all(rules::RULES, self)?;
        let peers =
            self.peers.iter().enumerate().map(|(index, peer)| peer.resolve().map_err(|it| it.at(index)));
        let or = |given: &Option<Amount>, default: &str| given.clone().unwrap_or_else(|| default.into());
        Ok(Regions {
            name: rules::NAME.read(&self.name)?,
            peers: peers.collect::<Result<_, _>>()?,
            conflicts: rules::CONFLICTS
                .read(self.conflicts.as_deref().unwrap_or(Conflicts::default().name()))?,
            batch_interval: rules::BATCH_INTERVAL.read(&or(&self.batch_interval, "50ms"))?,
            repair_interval: rules::REPAIR_INTERVAL.read(&or(&self.repair_interval, "1m"))?,
            max_staleness: rules::MAX_STALENESS.read(&or(&self.max_staleness, "60s"))?,
        })
    }

    pub(crate) fn resolve_service(&self) -> Result<RegionServiceSpec, Invalid> {
        let RegionServiceSpec { kind, annotations } = self.service.clone().unwrap_or_default();
        let kind = rules::SERVICE_TYPE.read(kind.as_deref().unwrap_or("ClusterIP"))?;
        Ok(RegionServiceSpec { kind: Some(kind.to_owned()), annotations })
    }
}

impl PeerSpec {
    fn resolve(&self) -> Result<RegionPeer, Invalid> {
        let ca = self.ca_from.resolve("spec.regions.peers[].caFrom")?;
        Ok(RegionPeer {
            name: rules::PEER_NAME.read(&self.name)?,
            address: rules::ADDRESS.read(&self.address)?,
            ca,
        })
    }
}
