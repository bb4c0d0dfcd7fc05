//! What all of a node's tasks share. It lives as long as the process.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::RwLock;
use ring::rand::{SecureRandom, SystemRandom};
use shoal_map::{NodeId, Position, Settings, VNODES, Vnode};
use shoal_replication::VnodeCopy;
use shoal_store::{Config, Key, Role, Store};

use crate::access::Access;
use crate::client::{ClientTls, Clients, Gates, Pool};
use crate::cluster::Cluster;
use crate::data::{Pressure, Sparseness, Staging};
use crate::diagnostics::Diagnostics;
use crate::disk::Disk;
use crate::encryption::Encryption;
use crate::keyspaces::{Keyspaces, Loads};
use crate::limits::Limits;
use crate::messaging::{Interests, Messaging};
use crate::password::Password;
use crate::regions::Regions;
use crate::routing::{Hold, Ticket};
use crate::scripts::Scripts;
use crate::secrets::Secrets;
use crate::stats::Stats;
use crate::warming::Warmer;

pub struct Node {
    pub store: Store<VnodeState>,
    /// `None` for a node alone.
    pub cluster: Option<Cluster>,
    pub password: Option<Password>,
    pub access: Access,
    pub limits: Limits,
    pub port: u16,
    pub stats: Stats,
    pub clients: Clients,
    pub tls: ClientTls,
    pub pool: Pool,
    pub gates: Gates,
    pub pressure: Pressure,
    pub messaging: Messaging,
    pub scripts: Scripts,
    pub keyspaces: Keyspaces,
    pub warmer: Warmer,
    pub encryption: Encryption,
    pub regions: Regions,
    pub secrets: Secrets,
    pub diagnostics: Diagnostics,
    /// Counts the locks that transactions have taken on this node's vnodes.
    pub locks_taken: AtomicU64,
    settings: RwLock<Settings>,
}

/// What shares a vnode's lock with its entries.
#[derive(Default)]
pub struct VnodeState {
    pub copy: VnodeCopy<Ticket>,
    /// The last write that a client of this node made. A copy that is not the primary must have
    /// it before it answers them, so that a connection reads its own writes.
    pub written: Position,
    pub hold: Hold,
    pub interests: Interests,
    pub loads: Loads,
    pub sparseness: Sparseness,
    pub staging: Option<Box<Staging>>,
}

impl Node {
    pub fn new(
        limits: Limits,
        settings: Settings,
        port: u16,
        password: Option<Password>,
        cluster: Option<Cluster>,
    ) -> Self {
        let config = Config {
            budget_bytes: limits.budget_bytes,
            hash_seed: cluster.as_ref().map_or_else(random_bytes, Cluster::hash_seed),
            eviction: settings.eviction,
            compression: settings.compression,
        };
        let store = Store::new(config, |_| VnodeState::default())
            .sparing(|state, now_ms| state.hold.held_since(now_ms));
        if cluster.is_none() {
            all_vnodes().for_each(|vnode| store.lock(vnode).parts().0.set_role(Role::Primary));
        }
        let secrets = Secrets::default();
        let node = Self {
            store,
            cluster,
            password,
            access: Access::default(),
            limits,
            port,
            stats: Stats::default(),
            clients: Clients::default(),
            tls: ClientTls::default(),
            pool: Pool::new(&limits),
            pressure: Pressure::default(),
            messaging: Messaging::default(),
            scripts: Scripts::new(&limits),
            keyspaces: Keyspaces::new(&limits, secrets.watch()),
            encryption: Encryption::new(secrets.watch()),
            secrets,
            warmer: Warmer::new(&limits),
            regions: Regions::new(&limits),
            diagnostics: Diagnostics::default(),
            gates: Gates::default(),
            locks_taken: AtomicU64::new(0),
            settings: RwLock::new(settings),
        };
        if node.cluster.is_none() {
            node.access.users.configure(&node, &[]);
        }
        node
    }

    #[inline]
    pub fn id(&self) -> NodeId {
        self.cluster.as_ref().map_or(NodeId(0), Cluster::me)
    }

    #[inline]
    pub fn key<'a>(&self, db: u8, bytes: &'a [u8]) -> Key<'a> {
        Key { db, bytes, hash: self.store.hash(bytes) }
    }

    pub fn disk(&self) -> Option<&Disk> {
        self.cluster.as_ref()?.disk.as_ref()
    }

    pub fn settings(&self) -> Settings {
        self.settings.read().clone()
    }

    pub fn configure(&self, settings: &Settings) {
        // First, since having users lets waiting clients in.
        self.tls.configure(settings.tls, &self.clients);
        self.access.users.configure(self, &settings.users);
        let mut current = self.settings.write();
        if *current != *settings {
            self.store.configure(settings.eviction, settings.compression);
            self.keyspaces.configure(&settings.keyspaces);
            self.warmer.configure(settings.warming);
            self.encryption.configure(settings);
            self.diagnostics.slowlog.forget_exposed(&current, settings);
            self.regions.configure(settings);
            current.clone_from(settings);
        }
    }

    /// How long a request may wait for a primary or a quorum: well past a failover.
    pub fn hold_limit(&self) -> Duration {
        self.settings.read().failure_timeout + Duration::from_secs(8)
    }
}

pub fn all_vnodes() -> impl Iterator<Item = Vnode> + Clone {
    (0..VNODES as u16).map(Vnode)
}

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}
