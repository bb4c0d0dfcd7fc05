//! Where every copy and primary belongs, worked out from where they are now.

mod copies;
mod domains;
mod primaries;
mod table;
mod weights;

use shoal_map::{Assignment, Lead, Member, NodeId, NodeSet};

pub(crate) use domains::Domains;
pub(crate) use weights::{imbalance, is_lopsided, rebalance};

/// Something known about every possible node.
pub(crate) type PerNode<T> = [T; NodeId::LIMIT];

/// The end of a move. Both lists are indexed by vnode.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    /// The primary's copy included.
    pub copies: Vec<NodeSet>,
    pub primaries: Vec<NodeId>,
}

impl Placement {
    /// The roles that a map has once it has arrived here.
    pub fn assignments(&self) -> Vec<Assignment> {
        let assign = |(&copies, &primary)| Assignment {
            lead: Lead::Primary(primary),
            replicas: copies - NodeSet::of(primary),
            ..Assignment::default()
        };
        self.copies.iter().zip(&self.primaries).map(assign).collect()
    }
}

/// Spreads `factor` copies of each vnode evenly over `members`, of which there must be at least
/// one, making as few new copies as that allows. For a new cluster, `current` is all defaults.
pub fn place(members: &[Member], factor: u8, current: &[Assignment]) -> Placement {
    solve(&Domains::new(members, factor), current, Counts::Even)
}

/// What to do about nodes that hold more vnodes than others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Counts {
    Even,
    /// They were made uneven on purpose, to even out bytes or keys.
    Keep,
}

pub(crate) fn solve(domains: &Domains, current: &[Assignment], counts: Counts) -> Placement {
    let held: Vec<NodeSet> = current.iter().map(|now| now.holders() & domains.nodes).collect();
    let leaders: Vec<Option<NodeId>> =
        current.iter().map(|now| now.primary().filter(|&node| domains.nodes.contains(node))).collect();
    let table = copies::start(domains, &held, &leaders);
    let wishes = primaries::wish(domains, &table, &leaders, counts);
    let copies = copies::place(domains, table, &wishes, counts);
    let primaries = primaries::place(domains.nodes, &copies, &wishes);
    Placement { copies, primaries }
}

fn count(sets: impl IntoIterator<Item = NodeSet>) -> PerNode<i32> {
    let mut counts = [0; NodeId::LIMIT];
    for node in sets.into_iter().flat_map(NodeSet::iter) {
        counts[node.index()] += 1;
    }
    counts
}

/// The nodes of `set`, starting after `pivot` and wrapping around. Choosing in this order gives
/// neighbouring vnodes the same answer, and different primaries different ones.
fn around(set: NodeSet, pivot: NodeId) -> impl Iterator<Item = NodeId> {
    let up_to_pivot = NodeSet(u128::MAX >> (NodeId::LIMIT - 1 - pivot.index()));
    (set - up_to_pivot).iter().chain((set & up_to_pivot).iter())
}
