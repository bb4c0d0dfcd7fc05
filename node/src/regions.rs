//! Sharing keys with other clusters.
//!
//! Each shared key has a record with its version in a hidden database, made in the same replicated
//! write as the change. A primary sends the present state of the keys that it has changed, and any
//! node of a peer passes that on to the primary there. Repair finds whatever went missing.

mod backlog;
mod control;
mod link;
mod records;
mod repair;
mod serve;
mod setup;
mod staleness;
mod states;
mod stream;
mod tidy;
mod vnodes;
mod writes;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub use control::{COMMANDS as CONTROL_COMMANDS, Invalidation, invalidate};
pub use records::KEPT;
pub use setup::{FIGURES, Peer, Setup};
use shoal_map::{RegionLag, Settings, Vnode};
use shoal_regions::Clock;
pub use staleness::{Reading, judge};
pub use states::COMMANDS as STATE_COMMANDS;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
pub use vnodes::COMMANDS as VNODE_COMMANDS;
pub use writes::note;

use crate::client::{Caller, Port, Session};
use crate::cluster::{Cluster, VnodeSet};
use crate::commands::Error;
use crate::limits::Limits;
use crate::node::{Node, all_vnodes};

/// About what a record takes besides its key.
const RECORD_BYTES: usize = 48;
const NO_REGIONS: Error = Error::fixed("ERR a node has no regions, or not that peer");

pub struct Regions {
    /// Whether writes must look at records. It is all that a cluster without regions pays.
    active: AtomicBool,
    setup: watch::Sender<Option<Arc<Setup>>>,
    clock: Clock,
    /// The vnodes whose marks the clock has been set by since this node became their primary.
    clocked: VnodeSet,
    /// Those that may have records although there are no regions.
    untidy: VnodeSet,
    /// Of the records whose values have gone since they were last counted.
    loose_bytes: AtomicU64,
    backlog_bytes: usize,
}

impl Regions {
    pub fn new(limits: &Limits) -> Self {
        Self {
            active: AtomicBool::new(false),
            setup: watch::Sender::default(),
            clock: Clock::default(),
            clocked: VnodeSet::default(),
            untidy: VnodeSet::default(),
            loose_bytes: AtomicU64::new(0),
            backlog_bytes: (limits.memory_bytes / 128) as usize,
        }
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.active.load(Relaxed)
    }

    pub fn setup(&self) -> Option<Arc<Setup>> {
        self.setup.borrow().clone()
    }

    pub fn configure(&self, settings: &Settings) {
        let old = self.setup();
        let new = Setup::new(settings, old.as_deref(), self.backlog_bytes);
        if new.as_ref().map(|new| &new.spec) != old.as_ref().map(|old| &old.spec) {
            self.setup.send_replace(new.map(Arc::new));
            self.active.store(true, Relaxed);
            all_vnodes().for_each(|vnode| self.untidy.insert(vnode));
        }
    }

    /// A vnode's former primary may have had changes that it never sent.
    pub fn reassigned(&self, vnode: Vnode, gained: bool) {
        self.clocked.remove(vnode);
        if gained {
            self.untidy.insert(vnode);
            self.setup().iter().flat_map(|setup| &setup.peers).for_each(|peer| peer.backlog.owe(vnode));
        }
    }

    /// A value has gone, and leaves its record and up to `more_bytes` behind.
    #[inline]
    pub fn note_loose(&self, key: &[u8], more_bytes: u64) {
        if self.is_active() {
            self.loose_bytes.fetch_add((key.len() + RECORD_BYTES) as u64 + more_bytes, Relaxed);
        }
    }

    pub fn lags(&self) -> Vec<RegionLag> {
        self.setup().iter().flat_map(|setup| &setup.peers).map(|peer| peer.report()).collect()
    }
}

/// What the tasks of one setup share. They end with it.
#[derive(Clone)]
struct Context {
    node: &'static Node,
    cluster: &'static Cluster,
    setup: Arc<Setup>,
    tls_dir: Arc<PathBuf>,
}

impl Context {
    fn ca_of(&self, peer: &str) -> Option<Vec<u8>> {
        let peer = self.setup.spec.regions.peers.iter().find(|it| it.name == peer)?;
        self.node.secrets.watch().borrow().0.get(&peer.ca).cloned()
    }

    /// For internal commands, which get to their primaries as a client's do.
    fn caller(&self) -> Caller {
        Caller::new(Session::new(self.node, Arc::default(), Port::Plain))
    }
}

/// `listen` opens the port for regions, which stays closed while there are none.
pub async fn run(
    node: &'static Node,
    cluster: &'static Cluster,
    tls_dir: PathBuf,
    listen: impl Fn() -> anyhow::Result<TcpListener> + Clone + Send + 'static,
) {
    let (mut setups, tls_dir, mut tasks) =
        (node.regions.setup.subscribe(), Arc::new(tls_dir), JoinSet::new());
    loop {
        let setup = setups.borrow_and_update().clone();
        if let Some(setup) = setup {
            let context = Context { node, cluster, setup, tls_dir: tls_dir.clone() };
            for peer in &context.setup.peers {
                // What the tasks of the last setup had taken on has gone with them.
                peer.backlog.start_over();
                for lane in 0..backlog::LANES {
                    tasks.spawn(stream::send(context.clone(), peer.clone(), lane));
                }
                tasks.spawn(repair::run(context.clone(), peer.clone()));
                tasks.spawn(control::follow_lag(context.clone(), peer.clone()));
                tasks.spawn(control::send_orders(context.clone(), peer.clone()));
            }
            tasks.spawn(tidy::run(context.clone()));
            tasks.spawn(serve::accept(context, listen.clone()));
        } else {
            tasks.spawn(tidy::remove_all(node, cluster));
        }
        let _the_sender_lives_for_ever = setups.changed().await;
        tasks.shutdown().await;
    }
}
