//! What reaches clients unasked: published messages, keyspace events and word of changed keys. Also the
//! order of blocked clients, and the parameters that `CONFIG SET` spreads among nodes.

mod channels;
mod events;
mod gossip;
mod interests;
mod lines;
mod tracking;
mod watchers;

use std::sync::atomic::AtomicUsize;

pub use channels::{Kind, publish};
pub use events::{Class, Classes, notify};
pub use gossip::{COMMANDS as GOSSIP_COMMANDS, Parameter, announce, gossip};
pub use interests::{COMMANDS as INTEREST_COMMANDS, Interests, Tag, changed, repeat_change, shed_interests};
pub use lines::Turn;
pub use tracking::{COMMANDS as TRACKING_COMMANDS, Mode, Tracking};
pub use watchers::Watch;

use crate::cluster::SharedNodeSet;
use crate::node::Node;

#[derive(Default)]
pub struct Messaging {
    pub channels: channels::Channels,
    pub watchers: watchers::Watchers,
    pub trackers: tracking::Trackers,
    pub parameters: gossip::Parameters,
    pub lines: lines::Lines,
    /// The nodes, this one among them, with a client that wants to hear of every changed key.
    broadcast_nodes: SharedNodeSet,
    /// In all of this node's vnodes.
    interests: AtomicUsize,
    /// The vnode whose interests are given up next.
    shedding_hand: AtomicUsize,
}

/// Changes at `peer` may have gone unreported, so whoever relies on hearing of them is told.
pub fn distrust(node: &Node, peer: shoal_map::NodeId) {
    if let Some(cluster) = &node.cluster {
        cluster.hot.copies.outdate(node, None);
        node.messaging.watchers.fire_vnodes(node, |vnode| cluster.primary(vnode) == Some(peer));
        node.messaging.trackers.flush(node, true);
    }
}
