//! Which nodes hold each vnode, and in what role.

use crate::{Epoch, Incarnation, NodeId, NodeSet, Settings, Vnode};

/// Everything that the operator tells the nodes, under one epoch.
///
/// A node may skip epochs, so a map must make sense without the ones before it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Map {
    pub epoch: Epoch,
    pub settings: Settings,
    /// Sorted by id. Every node that an assignment names is here.
    pub members: Vec<Member>,
    /// Indexed by vnode: [`crate::VNODES`] long, except in simulations.
    pub vnodes: Vec<Assignment>,
}

impl Map {
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.binary_search_by_key(&id, |member| member.id).ok().map(|index| &self.members[index])
    }

    pub fn assignments(&self) -> impl Iterator<Item = (Vnode, &Assignment)> {
        (0..).map(Vnode).zip(&self.vnodes)
    }
}

/// One process of the cluster. Another incarnation of the same name holds none of its copies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    pub id: NodeId,
    pub name: String,
    pub incarnation: Incarnation,
    pub state: MemberState,
    /// `host:port` of the peer port, with an IPv6 address in brackets.
    pub peer_address: String,
    /// The stable name that `MOVED` and `CLUSTER SLOTS` give to clients.
    pub client_host: String,
    pub cluster_port: u16,
    /// Empty when unknown.
    pub zone: String,
    /// The machine that it runs on. Empty when unknown.
    pub host: String,
}

/// A node is ready for new clients only while it is `Serving`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MemberState {
    /// Its copies are being filled.
    #[default]
    Joining,
    Serving,
    /// Its work is being moved away, because it is about to stop.
    Draining,
    /// Nothing more is gained by waiting: a node that was asked to stop exits now.
    Released,
    /// Taken for dead. Peers give up on the requests that they sent to it.
    Down,
}

/// The copies of one vnode. The primary and the three sets never overlap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Assignment {
    /// The epoch in which `lead` last named another node, or none. Copies refuse earlier terms.
    pub term: Epoch,
    pub lead: Lead,
    /// Whole copies, whose acknowledgements count toward the quorum.
    pub replicas: NodeSet,
    /// Copies that are being filled. They get every write, and count for nothing.
    pub learners: NodeSet,
    /// Former replicas. They get every write and no longer count toward the quorum, but until the
    /// vnode settles they may hold acknowledged writes that the replicas lack.
    pub leaving: NodeSet,
    /// Copies, the primary's included, that hold a write before it is acknowledged. With fewer
    /// replicas than that needs, the primary refuses writes.
    pub quorum: u8,
    /// Every acknowledged write is on at least this many of [`Assignment::voters`]. Nodes ignore
    /// it; the planner uses it to tell a safe election from one that may lose writes.
    pub assured: u8,
}

/// Who orders a vnode's writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Lead {
    /// Nobody. Every copy stops taking writes and reports its position.
    #[default]
    Vacant,
    /// This node, starting from what its copy holds.
    Primary(NodeId),
    /// This node, starting empty. Every other copy is emptied too.
    Fresh(NodeId),
    /// `to`, as soon as `from` has finished its writes and said so, which needs no operator.
    /// `from` was the primary of the term before, and is now a replica or leaving. Once `to` has
    /// reported the vnode as active, this may become `Primary(to)` in the same term. The only
    /// other way out is through `Vacant`.
    Handover { from: NodeId, to: NodeId },
}

impl Lead {
    /// The node that requests go to.
    #[inline]
    pub fn primary(self) -> Option<NodeId> {
        match self {
            Self::Vacant => None,
            Self::Primary(node) | Self::Fresh(node) | Self::Handover { to: node, .. } => Some(node),
        }
    }
}

impl Assignment {
    #[inline]
    pub fn primary(&self) -> Option<NodeId> {
        self.lead.primary()
    }

    /// The copies that may hold acknowledged writes.
    #[inline]
    pub fn voters(&self) -> NodeSet {
        self.primary().map_or(NodeSet::EMPTY, NodeSet::of) | self.replicas | self.leaving
    }

    /// Every node with a copy. Any other node drops what it has of the vnode.
    #[inline]
    pub fn holders(&self) -> NodeSet {
        self.voters() | self.learners
    }
}
