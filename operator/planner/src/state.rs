//! What is stored between plans, and across operators.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use shoal_map::{Map, NodeId, NodeSet};

use crate::Loss;

/// The default is the state of a cluster that has no map yet.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub map: Map,
    pub memo: Memo,
}

/// The planner's own notes. Nodes never see them. Small: a few kilobytes as JSON at most.
///
/// No write depends on them: a map with the default memo is safe to plan from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Memo {
    pub(crate) layout: Layout,
    pub(crate) moving: Option<Cause>,
    /// Counts of vnodes are uneven on purpose, to even out bytes or keys.
    pub(crate) weighted: bool,
    /// The copies that every vnode has had under this layout. Fewer means that some were lost.
    pub(crate) copies_reached: usize,
    /// The epoch in which each member's incarnation entered the map.
    pub(crate) joined: BTreeMap<u8, u64>,
    pub(crate) down_since: BTreeMap<u8, Duration>,
    /// The members that died with copies that counted, and are still down.
    pub(crate) failed: BTreeSet<u8>,
    /// The node that a rollout is draining.
    pub(crate) rolling: Option<u8>,
    /// A copy is missing because of that, or because the node is being filled again.
    pub(crate) short_by_design: bool,
    /// An extra process, which stands in for the node that a rollout is draining.
    pub(crate) spare: Option<u8>,
    /// The epoch that last changed the members or the settings.
    pub(crate) announced: u64,
    pub(crate) last_loss: Option<Loss>,
}

/// The part of the spec that is being carried out. It trails the spec while the cluster is paused,
/// and while new nodes start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Layout {
    pub nodes: usize,
    pub factor: u8,
    pub write_quorum: u8,
    /// Of the first `nodes` ordinals, those that have joined and have not been replaced.
    pub placed_on: Vec<u8>,
}

/// Why a move is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Cause {
    Layout,
    Rebalance,
}

impl Layout {
    pub fn placed_on(&self) -> NodeSet {
        node_set(self.placed_on.iter().copied())
    }

    /// Of each vnode, when every node is there.
    pub fn copies(&self) -> usize {
        usize::from(self.factor).min(self.nodes).max(1)
    }

    pub fn quorum(&self) -> u8 {
        self.write_quorum.clamp(1, self.copies() as u8)
    }
}

impl Memo {
    /// The epoch in which the node's incarnation entered the map, or zero.
    pub(crate) fn joined_in(&self, node: NodeId) -> u64 {
        self.joined.get(&node.0).copied().unwrap_or(0)
    }

    pub(crate) fn forget_death(&mut self, node: NodeId) {
        self.down_since.remove(&node.0);
        self.failed.remove(&node.0);
    }

    pub(crate) fn rolling(&self) -> NodeSet {
        node_set(self.rolling)
    }

    pub(crate) fn spare(&self) -> NodeSet {
        node_set(self.spare)
    }
}

/// Leaves out numbers that no node can have, since a stored memo may have been edited.
pub(crate) fn node_set(ordinals: impl IntoIterator<Item = u8>) -> NodeSet {
    ordinals.into_iter().map(NodeId).filter(|node| node.index() < NodeId::LIMIT).collect()
}

/// The ordinals below `count`.
pub(crate) fn first(count: usize) -> NodeSet {
    NodeSet(u128::MAX.unbounded_shr(NodeId::LIMIT.saturating_sub(count) as u32))
}
