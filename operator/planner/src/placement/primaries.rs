//! Chooses each vnode's primary: even counts, in long runs.

use shoal_map::{NodeId, NodeSet};

use super::table::Table;
use super::{Counts, Domains, count};

fn measure(nodes: NodeSet, leaders: &[NodeSet]) -> Table<'_> {
    let shares = Domains::single(nodes).shares(leaders.len(), &count(leaders.iter().copied()));
    Table::new(leaders.to_vec(), leaders, &shares)
}

/// The primaries that would be best if the copies that have to move anyway went to the right
/// places. Nodes with too many give up their shortest runs first.
pub(super) fn wish(
    domains: &Domains,
    copies: &Table,
    leaders: &[Option<NodeId>],
    counts: Counts,
) -> Vec<NodeId> {
    let current: Vec<NodeSet> = leaders.iter().map(|leader| leader.iter().copied().collect()).collect();
    let mut table = measure(domains.nodes, &current);
    let mut room = copies.excess.map(|excess| -excess);
    let mut growing = if counts == Counts::Even { copies.under } else { NodeSet::EMPTY };
    for vnode in shortest_runs_first(leaders) {
        let leader = leaders[vnode];
        if leader.is_some_and(|node| !table.over.contains(node)) {
            continue;
        }
        let held = copies.sets[vnode];
        let takers = table.under & (held | growing & could_join(domains, copies, vnode));
        let neighbour = vnode.checked_sub(1).and_then(|left| (table.sets[left] & takers).iter().next());
        let neediest = |nodes: NodeSet| nodes.iter().min_by_key(|node| table.excess[node.index()]);
        let last_resort = if held.is_empty() { domains.nodes } else { held };
        let Some(taker) = neighbour.or_else(|| neediest(takers)).or(leader).or_else(|| neediest(last_resort))
        else {
            continue;
        };
        leader.into_iter().for_each(|node| table.remove(vnode, node));
        table.add(vnode, taker);
        if !held.contains(taker) {
            room[taker.index()] -= 1;
            if room[taker.index()] <= 0 {
                growing.remove(taker);
            }
        }
    }
    table.sets.iter().flat_map(|set| set.iter()).collect()
}

/// The nodes that could get a copy of the vnode without causing another move.
fn could_join(domains: &Domains, copies: &Table, vnode: usize) -> NodeSet {
    let held = copies.sets[vnode];
    if held.len() < domains.copies {
        return domains.open(held);
    }
    (held & copies.over)
        .iter()
        .fold(NodeSet::EMPTY, |all, giver| all | domains.open(held - NodeSet::of(giver)))
}

/// Every vnode, those without a primary before all others.
fn shortest_runs_first(leaders: &[Option<NodeId>]) -> impl Iterator<Item = usize> {
    let mut end = 0;
    let mut runs = Vec::new();
    for run in leaders.chunk_by(|a, b| a == b) {
        runs.push((run[0].map(|_| run.len()), end..end + run.len()));
        end += run.len();
    }
    runs.sort_by_key(|(length, _)| *length);
    runs.into_iter().flat_map(|(_, vnodes)| vnodes)
}

/// Grants each wish for a node that holds a copy, then evens out the counts.
pub(super) fn place(nodes: NodeSet, copies: &[NodeSet], wishes: &[NodeId]) -> Vec<NodeId> {
    let granted: Vec<NodeSet> =
        copies.iter().zip(wishes).map(|(&set, &wish)| set & NodeSet::of(wish)).collect();
    let mut table = measure(nodes, &granted);
    for (vnode, &holders) in copies.iter().enumerate().filter(|(vnode, _)| granted[*vnode].is_empty()) {
        let left = vnode.checked_sub(1).map_or(NodeSet::EMPTY, |left| table.sets[left]);
        let neighbour = (left & holders & table.under).iter().next();
        let taker = neighbour.or_else(|| holders.iter().min_by_key(|node| table.excess[node.index()]));
        table.add(vnode, taker.expect("every vnode has a copy"));
    }
    table.even_out(|vnode, _| copies[vnode], |_, _| {});
    table.sets.iter().flat_map(|set| set.iter()).collect()
}
