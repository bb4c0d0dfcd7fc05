//! A set of nodes for each vnode, and the cheapest way to bring every node to its share.
//!
//! This is a minimum-cost flow by successive shortest paths. The graph has one vertex per node, not
//! per vnode, so it stays small: an edge says that some vnode can pass from one node to another.

use shoal_map::{NodeId, NodeSet};

use super::{PerNode, count};

/// What passing on a vnode can add to the number of new copies.
const COSTS: [i32; 3] = [-1, 0, 1];

/// For each node and each of [`COSTS`], the nodes that it can pass a vnode to.
type Edges = PerNode<[NodeSet; COSTS.len()]>;

pub(super) struct Table<'a> {
    pub sets: Vec<NodeSet>,
    /// The nodes that cost nothing, because they have the vnode already.
    original: &'a [NodeSet],
    /// How far each node is above its share.
    pub excess: PerNode<i32>,
    pub over: NodeSet,
    pub under: NodeSet,
}

#[derive(Clone, Copy)]
struct Hop {
    from: NodeId,
    to: NodeId,
    cost: i32,
}

impl<'a> Table<'a> {
    pub fn new(sets: Vec<NodeSet>, original: &'a [NodeSet], shares: &PerNode<i32>) -> Self {
        let held = count(sets.iter().copied());
        let (over, under) = (NodeSet::EMPTY, NodeSet::EMPTY);
        let mut table = Self { sets, original, excess: [0; NodeId::LIMIT], over, under };
        for node in NodeSet(u128::MAX).iter() {
            table.adjust(node, held[node.index()] - shares[node.index()]);
        }
        table
    }

    pub fn add(&mut self, vnode: usize, node: NodeId) {
        self.sets[vnode].insert(node);
        self.adjust(node, 1);
    }

    pub fn remove(&mut self, vnode: usize, node: NodeId) {
        self.sets[vnode].remove(node);
        self.adjust(node, -1);
    }

    fn adjust(&mut self, node: NodeId, by: i32) {
        self.excess[node.index()] += by;
        self.over.remove(node);
        self.under.remove(node);
        match self.excess[node.index()] {
            1.. => self.over.insert(node),
            ..0 => self.under.insert(node),
            0 => {}
        }
    }

    /// Those of `takers` to whom `from` can pass the vnode at exactly this cost.
    pub fn at_cost(&self, vnode: usize, from: NodeId, takers: NodeSet, cost: i32) -> NodeSet {
        let original = self.original[vnode];
        match cost + i32::from(!original.contains(from)) {
            0 => takers & original,
            1 => takers - original,
            _ => NodeSet::EMPTY,
        }
    }

    /// `open` gives the nodes that may join a vnode's other nodes. `directly` gets the first chance
    /// at each cost, to pass vnodes from `over` to `under` in the way that it likes best.
    pub fn even_out(
        &mut self,
        open: impl Fn(usize, NodeSet) -> NodeSet,
        mut directly: impl FnMut(&mut Self, i32),
    ) {
        let mut offered = None;
        while !self.over.is_empty() {
            let mut edges = self.edges(&open);
            let Some(cost) = self.cheapest_path(&edges).as_deref().map(total_cost) else { return };
            if offered < Some(cost) {
                offered = Some(cost);
                directly(self, cost);
                continue;
            }
            let before = self.excess;
            while let Some(path) = self.cheapest_path(&edges).filter(|path| total_cost(path) <= cost) {
                if let Err(hop) = self.push(&path, &open) {
                    edges[hop.from.index()][(hop.cost - COSTS[0]) as usize].remove(hop.to);
                }
            }
            if self.excess == before {
                return;
            }
        }
    }

    fn edges(&self, open: impl Fn(usize, NodeSet) -> NodeSet) -> Edges {
        let mut edges = [[NodeSet::EMPTY; COSTS.len()]; NodeId::LIMIT];
        for (vnode, &set) in self.sets.iter().enumerate() {
            for from in set.iter() {
                let takers = open(vnode, set - NodeSet::of(from)) - set;
                for (edge, cost) in edges[from.index()].iter_mut().zip(COSTS) {
                    *edge = *edge | self.at_cost(vnode, from, takers, cost);
                }
            }
        }
        edges
    }

    /// From any node that is over to any that is under, by cost and then by length (Bellman-Ford).
    fn cheapest_path(&self, edges: &Edges) -> Option<Vec<Hop>> {
        const FAR: (i32, usize) = (i32::MAX, 0);
        let mut distance = [FAR; NodeId::LIMIT];
        let mut reached_by: PerNode<Option<Hop>> = [None; NodeId::LIMIT];
        self.over.iter().for_each(|node| distance[node.index()] = (0, 0));
        let mut frontier = self.over;
        for _ in 0..NodeId::LIMIT {
            for from in std::mem::take(&mut frontier).iter() {
                let (so_far, hops) = distance[from.index()];
                for (takers, cost) in edges[from.index()].into_iter().zip(COSTS) {
                    for to in takers.iter() {
                        if (so_far + cost, hops + 1) < distance[to.index()] {
                            distance[to.index()] = (so_far + cost, hops + 1);
                            reached_by[to.index()] = Some(Hop { from, to, cost });
                            frontier.insert(to);
                        }
                    }
                }
            }
        }
        let end = self.under.iter().min_by_key(|node| distance[node.index()])?;
        let hops = std::iter::successors(reached_by[end.index()], |hop| reached_by[hop.from.index()]);
        let path: Vec<Hop> = hops.take(NodeId::LIMIT).collect();
        (!path.is_empty() && path.len() < NodeId::LIMIT).then_some(path)
    }

    /// Passes vnodes along `path`, last hop first, until one end has its share or a hop has none.
    fn push(&mut self, path: &[Hop], open: impl Fn(usize, NodeSet) -> NodeSet) -> Result<(), Hop> {
        let mut cursors = vec![0; path.len()];
        while self.under.contains(path[0].to) && self.over.contains(path[path.len() - 1].from) {
            for (done, hop) in path.iter().enumerate() {
                let found = (cursors[done]..self.sets.len()).find(|&vnode| {
                    let set = self.sets[vnode];
                    set.contains(hop.from) && {
                        let takers = open(vnode, set - NodeSet::of(hop.from)) - set;
                        self.at_cost(vnode, hop.from, takers, hop.cost).contains(hop.to)
                    }
                });
                let Some(vnode) = found else {
                    for (hop, &vnode) in path[..done].iter().zip(&cursors).rev() {
                        self.remove(vnode, hop.to);
                        self.add(vnode, hop.from);
                    }
                    return Err(*hop);
                };
                cursors[done] = vnode;
                self.remove(vnode, hop.from);
                self.add(vnode, hop.to);
            }
        }
        Ok(())
    }
}

fn total_cost(path: &[Hop]) -> i32 {
    path.iter().map(|hop| hop.cost).sum()
}
