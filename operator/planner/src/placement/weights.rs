//! Evens out bytes and keys, when even counts of vnodes have not.

use std::cmp::Reverse;

use shoal_map::{NodeId, NodeSet};

use super::{Domains, PerNode, Placement, count, primaries};
use crate::sizes::Size;

/// A node that strays further than this from its share starts a rebalance.
const START: f64 = 0.15;
/// It stops well short of that, so that small changes do not start another.
const STOP: f64 = 0.07;
/// A rebalance that cannot get under [`START`] must at least remove this part of the imbalance.
const LEAST_GAIN: f64 = 0.25;
/// Below these means per node, chance alone makes nodes stray, and it does no harm.
const LEAST_BYTES: f64 = (1 << 20) as f64;
const LEAST_KEYS: f64 = 1000.0;
const SWEEPS: usize = 4;

/// Bytes and keys, each as a part of the mean per node.
type Weight = [f64; 2];

struct Scales {
    /// Of each vnode.
    weights: Vec<Weight>,
    /// Each node's share as a part of the mean: one, unless zones are uneven.
    shares: PerNode<f64>,
    /// How far each node is above its share.
    surplus: PerNode<Weight>,
}

impl Scales {
    fn new(domains: &Domains, copies: &[NodeSet], sizes: &[Size]) -> Self {
        let part = domains.copies as f64 / domains.nodes.len() as f64;
        let unit = |total: u64, least: f64| Some(total as f64 * part).filter(|&mean| mean >= least);
        let bytes = unit(sizes.iter().map(|size| size.bytes).sum(), LEAST_BYTES);
        let keys = unit(sizes.iter().map(|size| size.keys).sum(), LEAST_KEYS);
        let weigh = |amount: u64, unit: Option<f64>| unit.map_or(0.0, |mean| amount as f64 / mean);
        let weights = sizes.iter().map(|size| [weigh(size.bytes, bytes), weigh(size.keys, keys)]).collect();

        let shares = domains.shares(copies.len(), &count(copies.iter().copied()));
        let shares = shares.map(|share| f64::from(share) / (copies.len() as f64 * part));
        let surplus = shares.map(|share| [bytes, keys].map(|unit| unit.map_or(0.0, |_| -share)));
        let mut scales = Self { weights, shares, surplus };
        for (vnode, set) in copies.iter().enumerate() {
            set.iter().for_each(|node| scales.shift(vnode, node, 1.0));
        }
        scales
    }

    fn shift(&mut self, vnode: usize, node: NodeId, sign: f64) {
        for (surplus, weight) in self.surplus[node.index()].iter_mut().zip(self.weights[vnode]) {
            *surplus += sign * weight;
        }
    }

    fn straying(&self, nodes: NodeSet, limit: f64) -> NodeSet {
        let strays = |node: &NodeId| {
            self.surplus[node.index()].iter().any(|surplus| surplus.abs() > limit * self.shares[node.index()])
        };
        nodes.iter().filter(strays).collect()
    }

    fn imbalance(&self) -> f64 {
        self.surplus.iter().map(|&surplus| dot(surplus, surplus)).sum()
    }

    /// The best way to pass on a copy of the vnode, if one clearly helps a node that strays.
    fn best_pass(
        &self,
        domains: &Domains,
        vnode: usize,
        set: NodeSet,
        straying: NodeSet,
    ) -> Option<[NodeId; 2]> {
        let weight = self.weights[vnode];
        let load = |node: NodeId| dot(weight, self.surplus[node.index()]);
        let passes = set.iter().filter_map(|giver| {
            let open = domains.open(set - NodeSet::of(giver)) - set;
            let takers = if straying.contains(giver) { open } else { open & straying };
            let taker = takers.iter().min_by(|&a, &b| load(a).total_cmp(&load(b)))?;
            Some((load(giver) - load(taker), [giver, taker]))
        });
        // At a gap of one weight the two nodes would only change places.
        let (gap, pass) = passes.max_by(|a, b| a.0.total_cmp(&b.0))?;
        (gap > 1.5 * dot(weight, weight)).then_some(pass)
    }
}

fn dot(a: Weight, b: Weight) -> f64 {
    a[0] * b[0] + a[1] * b[1]
}

pub(crate) fn is_lopsided(domains: &Domains, placement: &Placement, sizes: &[Size]) -> bool {
    !Scales::new(domains, &placement.copies, sizes).straying(domains.nodes, START).is_empty()
}

/// How far the node that strays most is from its share, as a part of that share.
pub(crate) fn imbalance(domains: &Domains, placement: &Placement, sizes: &[Size]) -> f64 {
    let Scales { shares, surplus, .. } = Scales::new(domains, &placement.copies, sizes);
    let nodes = domains.nodes.iter().map(NodeId::index).filter(|&node| shares[node] > 0.0);
    nodes.flat_map(|node| surplus[node].map(|surplus| surplus.abs() / shares[node])).fold(0.0, f64::max)
}

/// `None` when no move is worth making, as when one vnode outweighs a whole node's share.
pub(crate) fn rebalance(domains: &Domains, placement: &Placement, sizes: &[Size]) -> Option<Placement> {
    let mut copies = placement.copies.clone();
    let mut scales = Scales::new(domains, &copies, sizes);
    let before = scales.imbalance();

    // Coarse classes keep vnodes of ordinary size in order, and so in runs.
    let mut order: Vec<usize> = (0..copies.len()).filter(|&vnode| sizes[vnode].keys > 0).collect();
    let in_vnodes = copies.len() as f64 / domains.nodes.len() as f64 * domains.copies as f64;
    let class = |weight: Weight| (weight[0].max(weight[1]) * in_vnodes).max(1.0).log(4.0) as u32;
    order.sort_by_cached_key(|&vnode| Reverse(class(scales.weights[vnode])));

    let mut straying = scales.straying(domains.nodes, STOP);
    for &vnode in std::iter::repeat_n(&order, SWEEPS).flatten() {
        if let Some([giver, taker]) = scales.best_pass(domains, vnode, copies[vnode], straying) {
            copies[vnode] = (copies[vnode] - NodeSet::of(giver)) | NodeSet::of(taker);
            scales.shift(vnode, giver, -1.0);
            scales.shift(vnode, taker, 1.0);
            straying = scales.straying(domains.nodes, STOP);
        }
    }
    let worthwhile = straying.is_empty() || scales.imbalance() <= before * (1.0 - LEAST_GAIN);
    worthwhile.then(|| {
        let primaries = primaries::place(domains.nodes, &copies, &placement.primaries);
        Placement { copies, primaries }
    })
}
