//! The parts of a spec that nodes apply live. They travel in the map.

use std::sync::Arc;
use std::time::Duration;

use crate::named::named_enum;
use crate::{Keyspace, Persistence, Regions, SecretRef, User, Warming};

/// Unless a spec says otherwise.
pub const HOT_READS_PER_SECOND: u64 = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub consistency: Consistency,
    pub max_staleness: Duration,
    pub failure_timeout: Duration,
    pub eviction: Eviction,
    pub compression: Compression,
    /// A key that is read more often is hot. `None` if no key is.
    pub hot_reads_per_second: Option<u64>,
    pub warming: Option<Warming>,
    /// The most that one node sends in snapshots.
    pub move_bytes_per_second: u64,
    /// The first seals the values of encrypted keyspaces, and all of them open.
    pub encryption_keys: Arc<[SecretRef]>,
    pub persistence: Option<Persistence>,
    pub keyspaces: Arc<[Keyspace]>,
    pub users: Arc<[User]>,
    pub tls: TlsMode,
    pub regions: Option<Arc<Regions>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            consistency: Consistency::default(),
            max_staleness: Duration::from_secs(5),
            failure_timeout: Duration::from_secs(2),
            eviction: Eviction::default(),
            compression: Compression::default(),
            hot_reads_per_second: Some(HOT_READS_PER_SECOND),
            warming: None,
            move_bytes_per_second: 100 << 20,
            encryption_keys: Arc::default(),
            persistence: None,
            keyspaces: Arc::default(),
            users: Arc::default(),
            tls: TlsMode::default(),
            regions: None,
        }
    }
}

impl Settings {
    /// Every Secret that these settings name. The operator reads them and pushes their values to nodes.
    pub fn secrets(&self) -> impl Iterator<Item = &SecretRef> {
        self.keyspaces
            .iter()
            .flat_map(Keyspace::secrets)
            .chain(self.passwords())
            .chain(&*self.encryption_keys)
            .chain(self.regions.iter().flat_map(|regions| &regions.peers).map(|peer| &peer.ca))
    }

    pub fn passwords(&self) -> impl Iterator<Item = &SecretRef> {
        self.users.iter().flat_map(|user| &user.passwords)
    }
}

named_enum!(Consistency {
    Strong = "strong",
    #[default]
    Eventual = "eventual",
    Weak = "weak",
});

named_enum!(TlsMode {
    #[default]
    Optional = "optional",
    Required = "required",
    Disabled = "disabled",
});

named_enum!(EvictionPolicy {
    #[default]
    Adaptive = "adaptive",
    Lru = "lru",
    Lfu = "lfu",
    LruK = "lru-k",
    Slru = "slru",
    CostAware = "cost-aware",
    Ttl = "ttl",
    Random = "random",
    None = "none",
});

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Eviction {
    pub policy: EvictionPolicy,
    pub only_with_ttl: bool,
    pub weights: CostWeights,
}

/// The terms of the `cost-aware` score.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CostWeights {
    pub frequency: f64,
    /// What is left of a frequency after an hour.
    pub decay_per_hour: f64,
    pub size: f64,
    pub cost: f64,
}

impl Default for CostWeights {
    fn default() -> Self {
        Self { frequency: 0.5, decay_per_hour: 0.9, size: 0.2, cost: 0.3 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Compression {
    pub enabled: bool,
    /// Only longer values are compressed.
    pub min_bytes: u64,
}

impl Default for Compression {
    fn default() -> Self {
        Self { enabled: true, min_bytes: 1024 }
    }
}
