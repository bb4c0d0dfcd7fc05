//! What a connection has chosen for itself.

use std::collections::BTreeSet;
use std::sync::Arc;

use shoal_map::Consistency;
use shoal_resp::Protocol;

use super::{Client, Lease};
use crate::commands::{Error, Transaction, Watched};
use crate::messaging::{Kind, Mode, Tracking};
use crate::node::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    /// Looks like one standalone Redis.
    Plain,
    /// Looks like a node of a Redis Cluster.
    Cluster,
}

impl Port {
    /// As `HELLO` and `INFO` name it.
    pub fn mode(self) -> &'static str {
        match self {
            Self::Plain => "standalone",
            Self::Cluster => "cluster",
        }
    }
}

/// As `CLIENT REPLY` chose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// Off for one command.
    Skip,
}

pub struct Session {
    pub node: &'static Node,
    pub client: Arc<Client>,
    pub port: Port,
    pub authenticated: bool,
    pub protocol: Protocol,
    pub db: u8,
    /// `None` follows the spec.
    pub consistency: Option<Consistency>,
    pub name: Option<String>,
    /// Close after the replies so far, and read nothing more.
    pub quit: bool,
    pub transaction: Option<Box<Transaction>>,
    pub watched: Option<Box<Watched>>,
    pub tracking: Option<Arc<Tracking>>,
    /// `CLIENT CACHING` has reversed the tracking mode's default for the next command.
    pub caching_toggled: bool,
    pub replies: Replies,
    pub monitoring: bool,
    /// A command has run that may have changed what others see of this client.
    pub profile_outdated: bool,
    /// `None` rather than empty.
    subscriptions: Option<Box<Subscriptions>>,
}

struct Subscriptions {
    names: [BTreeSet<Box<[u8]>>; 3],
    lease: Lease,
}

/// A name is kept here and in the node's table.
fn subscription_bytes(name: &[u8]) -> usize {
    2 * name.len() + 256
}

impl Session {
    pub fn new(node: &'static Node, client: Arc<Client>, port: Port) -> Self {
        let (authenticated, protocol) = (node.access.users.greet(node, &client), Protocol::Resp2);
        let certified = client.profile.lock().certified.clone();
        let mut session = Self {
            node,
            client,
            port,
            authenticated,
            protocol,
            db: 0,
            consistency: None,
            name: None,
            quit: false,
            transaction: None,
            watched: None,
            tracking: None,
            caching_toggled: false,
            replies: Replies::On,
            monitoring: false,
            profile_outdated: true,
            subscriptions: None,
        };
        if let Some(name) = certified {
            // If that is no user, the refusal is on record, and the client can still give a password.
            let _either_way = session.log_in_as(&name);
        }
        session
    }

    #[inline]
    pub fn consistency(&self) -> Consistency {
        self.consistency
            .or_else(|| self.node.cluster.as_ref().map(|cluster| cluster.consistency()))
            .unwrap_or_default()
    }

    pub fn local_port(&self) -> u16 {
        let profile = self.client.profile.lock();
        profile.local_address.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or(self.node.port)
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.is_some()
    }

    pub fn subscriptions(&self, kind: Kind) -> Option<&BTreeSet<Box<[u8]>>> {
        self.subscriptions.as_ref().map(|subscriptions| &subscriptions.names[kind as usize])
    }

    pub fn subscribe(&mut self, kind: Kind, name: &[u8]) -> Result<(), Error> {
        let new =
            || Box::new(Subscriptions { names: Default::default(), lease: Lease::new(&self.node.pool) });
        let mut subscriptions = self.subscriptions.take().unwrap_or_else(new);
        let mut outcome = Ok(());
        if !subscriptions.names[kind as usize].contains(name) {
            outcome = subscriptions.lease.reserve(subscription_bytes(name)).map(|()| {
                subscriptions.names[kind as usize].insert(name.into());
                self.node.messaging.channels.subscribe(kind, name, &self.client);
            });
        }
        self.keep(subscriptions);
        outcome
    }

    pub fn unsubscribe(&mut self, kind: Kind, name: &[u8]) {
        let Some(mut subscriptions) = self.subscriptions.take() else { return };
        if subscriptions.names[kind as usize].remove(name) {
            subscriptions.lease.refund(subscription_bytes(name));
            self.node.messaging.channels.unsubscribe(kind, name, &self.client);
        }
        self.keep(subscriptions);
    }

    fn keep(&mut self, subscriptions: Box<Subscriptions>) {
        self.subscriptions =
            Some(subscriptions).filter(|kept| kept.names.iter().any(|names| !names.is_empty()));
    }

    pub fn tracking_mode(&self) -> Option<Mode> {
        self.tracking.as_ref().map(|tracking| tracking.options.read().mode.clone())
    }

    /// Whether the client will cache what the current command reads.
    pub fn caches_reads(&self) -> bool {
        self.tracking.as_ref().is_some_and(|tracking| match tracking.options.read().mode {
            Mode::Reads => true,
            Mode::OptIn => self.caching_toggled,
            Mode::OptOut => !self.caching_toggled,
            Mode::Broadcast(_) => false,
        })
    }

    pub fn stop_tracking(&mut self) {
        if self.tracking.take().is_some() {
            self.node.messaging.trackers.stop(&self.client);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.stop_tracking();
        if self.monitoring {
            self.node.diagnostics.monitors.remove(&self.client);
        }
        for kind in Kind::ALL {
            for name in self.subscriptions(kind).into_iter().flatten() {
                self.node.messaging.channels.unsubscribe(kind, name, &self.client);
            }
        }
    }
}
