//! Other clusters that share this one's keys.

use std::time::Duration;

use crate::SecretRef;
use crate::named::named_enum;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Regions {
    /// This cluster's, as its peers list it.
    pub name: String,
    pub peers: Vec<RegionPeer>,
    pub conflicts: Conflicts,
    /// How long a change waits for its batch to fill.
    pub batch_interval: Duration,
    pub repair_interval: Duration,
    /// How far this region may be behind a peer before it counts as stale.
    pub max_staleness: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RegionPeer {
    pub name: String,
    /// `host:port`, with an IPv6 address in brackets.
    pub address: String,
    pub ca: SecretRef,
}

/// How one node stands with one peer region.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RegionLag {
    pub name: String,
    /// This region has all that the peer had this long ago.
    pub lag: Duration,
    /// Why the node's last call to the peer failed. Empty if it did not.
    pub problem: String,
}

named_enum!(Conflicts {
    #[default]
    LastWriteWins = "lastWriteWins",
    Merge = "merge",
    Invalidate = "invalidate",
});

named_enum!(Sharing {
    #[default]
    Update = "update",
    Invalidate = "invalidate",
    Local = "local",
});

named_enum!(WhenStale {
    #[default]
    Serve = "serve",
    Miss = "miss",
});
