//! How large each vnode is, and whether a placement leaves room for it all.

use std::time::Duration;

use shoal_map::{Assignment, EvictionPolicy, NodeId, NodeSet};

use crate::draft::Draft;
use crate::history::History;
use crate::placement::{PerNode, Placement};
use crate::view::View;

/// Nodes send sizes once a second, so older ones than this have been superseded.
pub(crate) const USAGE_AGE: Duration = Duration::from_millis(1500);
const REFRESH: Duration = Duration::from_millis(250);
/// The part of its budget that a move may fill on a node that does not evict.
const FULL: f64 = 0.95;
/// The part of all budgets from which eviction, more than placement, decides what a node holds.
const CROWDED: f64 = 0.75;

/// Eviction would undo whatever a rebalance evened out.
pub(crate) fn is_evicting(draft: &Draft, view: &View, heard: NodeSet) -> bool {
    let memories = heard.iter().filter_map(|id| Some(view.report(id)?.memory));
    let room: f64 = memories.map(|it| it.budget_bytes as f64 * CROWDED - it.used_bytes as f64).sum();
    room < 0.0 && draft.settings.eviction.policy != EvictionPolicy::None
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Size {
    pub keys: u64,
    pub bytes: u64,
}

/// Overwrites the sizes that the `heard` nodes have reported.
pub(crate) fn take_reported(sizes: &mut [Size], view: &View, heard: NodeSet) {
    for usage in heard.iter().filter_map(|id| view.report(id)?.usage.as_ref()).flatten() {
        if let Some(size) = sizes.get_mut(usage.vnode.index()) {
            // Bounded, so that sums over every copy of every vnode cannot overflow.
            *size = Size { keys: usage.keys.min(1 << 36), bytes: usage.bytes.min(1 << 40) };
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Sizes {
    pub of: Vec<Size>,
    refreshed: Duration,
}

impl Sizes {
    pub fn refresh(
        &mut self,
        vnodes: &[Assignment],
        view: &View,
        heard: NodeSet,
        history: &History,
        now: Duration,
    ) {
        if self.of.len() == vnodes.len() && now.saturating_sub(self.refreshed) < REFRESH {
            return;
        }
        self.refreshed = now;
        self.of.resize(vnodes.len(), Size::default());
        // A new primary leaves a vnode out until it next counts, which does not make it empty.
        for (index, (size, vnode)) in self.of.iter_mut().zip(vnodes).enumerate() {
            if vnode.primary().is_some_and(|node| heard.contains(node)) && history.age(index, now) > USAGE_AGE
            {
                *size = Size::default();
            }
        }
        take_reported(&mut self.of, view, heard);
    }

    fn bytes_by_node(&self, copies: impl Iterator<Item = NodeSet>) -> PerNode<f64> {
        let mut bytes = [0.0; NodeId::LIMIT];
        for (set, size) in copies.zip(&self.of) {
            set.iter().for_each(|node| bytes[node.index()] += size.bytes as f64);
        }
        bytes
    }

    /// Says which node `placement` would fill past its budget, if any.
    pub fn overflow(&self, vnodes: &[Assignment], placement: &Placement, view: &View) -> Option<String> {
        let now = self.bytes_by_node(vnodes.iter().map(Assignment::voters));
        let then = self.bytes_by_node(placement.copies.iter().copied());
        // What one node holds today fits on another, however full that makes it.
        let proven = now.iter().copied().fold(0.0, f64::max) * 1.01;
        view.observed.iter().filter(|node| then[node.index()] > proven).find_map(|node| {
            let (now, then, memory) = (now[node.index()], then[node.index()], view.report(node)?.memory);
            let (used, budget) = (memory.used_bytes as f64, memory.budget_bytes as f64);
            let overhead = (used / now.max(1.0)).clamp(1.0, 1.25);
            let needed = used + (then - now) * overhead;
            let mebibytes = |bytes: f64| (bytes / f64::from(1 << 20)).round();
            (needed > budget * FULL).then(|| {
                format!(
                    "The move is held: {} would need about {} MiB of its {} MiB, and eviction policy none \
                     drops no key. Keep more nodes, raise memory, delete keys or choose another policy",
                    view.name(node),
                    mebibytes(needed),
                    mebibytes(budget),
                )
            })
        })
    }
}
