//! What a node tells the operator: at once when it changes, and with every heartbeat.

use std::time::Duration;

use crate::{DiskReport, Epoch, Incarnation, NodeId, NodeSet, Position, RegionLag, Vnode};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub incarnation: Incarnation,
    /// The map that the node had wholly applied. The lists below describe that map and no other.
    pub epoch: Epoch,
    /// The vnodes that this node is the primary of and that have not settled. A vnode has settled
    /// when its primary is active, and every other copy is whole, follows this term, and holds all
    /// that was written before the vnode's assignment last changed.
    pub unsettled: Vec<Unsettled>,
    /// This node's copies of vacant vnodes. One that was never filled is left out.
    pub holdings: Vec<Holding>,
    /// The peers that have an open stream to this node.
    pub peers: Vec<PeerContact>,
    pub memory: Memory,
    pub disk: DiskReport,
    /// The process was asked to stop, and waits to be released.
    pub stopping: bool,
    /// A fingerprint of the CAs that its peer port trusts.
    pub trust: u64,
    /// The sizes of the vnodes that this node is the primary of, empty ones left out. Sent with a
    /// stream's first report and then about once a second; `None` in between.
    pub usage: Option<Vec<VnodeUsage>>,
    pub regions: Vec<RegionLag>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unsettled {
    pub vnode: Vnode,
    /// False while the primary waits for a handover.
    pub active: bool,
    /// The copies that keep it from settling. All of them while it is not active.
    pub behind: NodeSet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holding {
    pub vnode: Vnode,
    /// The copy has every write up to here.
    pub position: Position,
    /// A snapshot over the copy was cut short, so some keys are ahead of `position`.
    pub mixed: bool,
    /// It was read from a disk, and has not been level with a primary since.
    pub restored: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerContact {
    pub node: NodeId,
    /// Since the last frame from it. A healthy peer sends one at least every 100 ms.
    pub silence: Duration,
    /// The age of the oldest write that this node has queued for it and it has not confirmed.
    pub lag: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// Of every copy on the node.
    pub keys: u64,
    pub used_bytes: u64,
    pub budget_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VnodeUsage {
    pub vnode: Vnode,
    pub keys: u64,
    pub bytes: u64,
}
