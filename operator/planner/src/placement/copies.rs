//! Chooses the nodes of each vnode, so that every primary has its replicas on all the others.

use shoal_map::{NodeId, NodeSet};

use super::table::Table;
use super::{Counts, Domains, PerNode, around, count};

/// The copies that may stay where they are, measured against each node's share.
pub(super) fn start<'a>(domains: &Domains, held: &'a [NodeSet], leaders: &[Option<NodeId>]) -> Table<'a> {
    let allowed = |(&held, &leader): (&NodeSet, &Option<NodeId>)| {
        let by_preference = leader.into_iter().chain(around(held, leader.unwrap_or_default()));
        by_preference.fold(NodeSet::EMPTY, |kept, node| kept | domains.open(kept) & NodeSet::of(node))
    };
    let shares = domains.shares(held.len(), &count(held.iter().copied()));
    Table::new(held.iter().zip(leaders).map(allowed).collect(), held, &shares)
}

pub(super) fn place(domains: &Domains, mut table: Table, wishes: &[NodeId], counts: Counts) -> Vec<NodeSet> {
    let mut spread = Spread::new(domains, wishes);
    spread.sweep(&mut table, Spread::resize);
    for (vnode, &primary) in wishes.iter().enumerate() {
        force_size(domains, &mut table, vnode, primary);
    }
    if counts == Counts::Even {
        table.even_out(
            |_, others| domains.open(others),
            |table, cost| spread.sweep(table, |spread, table, vnode| spread.pass_on(table, vnode, cost)),
        );
    }
    table.sets
}

/// Gives a vnode the right number of copies even if that takes nodes further from their shares.
fn force_size(domains: &Domains, table: &mut Table, vnode: usize, primary: NodeId) {
    while table.sets[vnode].len() > domains.copies {
        let replicas = table.sets[vnode] - NodeSet::of(primary);
        let fullest = replicas.iter().max_by_key(|node| table.excess[node.index()]);
        table.remove(vnode, fullest.expect("more than one copy includes a replica"));
    }
    while table.sets[vnode].len() < domains.copies {
        let emptiest = domains.open(table.sets[vnode]).iter().min_by_key(|node| table.excess[node.index()]);
        table.add(vnode, emptiest.expect("the limits leave room for every copy"));
    }
}

/// One round of [`Spread::sweep`], in terms of a node's fair part of one primary's replicas.
#[derive(Clone, Copy)]
struct Round {
    /// A node may gain while it has less than this. `None`: only the primary itself may gain.
    gain_below: Option<fn(i32) -> i32>,
    /// A node may lose while it has more than this.
    lose_above: fn(i32) -> i32,
}

/// From the choices that help the spread most to those that only even out the counts.
const ROUNDS: [Round; 8] = [
    Round { gain_below: None, lose_above: |fair| fair },
    Round { gain_below: None, lose_above: |_| 0 },
    Round { gain_below: Some(|_| 1), lose_above: |fair| fair },
    Round { gain_below: Some(|fair| fair), lose_above: |fair| fair },
    Round { gain_below: Some(|fair| fair + 1), lose_above: |fair| fair },
    Round { gain_below: Some(|fair| fair + fair / 4 + 1), lose_above: |fair| fair - fair / 4 },
    Round { gain_below: Some(|fair| 2 * fair + 1), lose_above: |fair| (fair / 2).max(1) },
    Round { gain_below: Some(|_| i32::MAX), lose_above: |_| 0 },
];

/// Every vnode, in short runs from all over the key space. A primary then shares vnodes with each
/// partner all along its own run, so that giving a part of it away later loses no partner.
fn scattered(vnodes: usize, fair: i32) -> Vec<usize> {
    let run = (fair as usize / 8).clamp(2, 64);
    let mut order: Vec<usize> = (0..vnodes).collect();
    order.sort_by_key(|vnode| (vnode / run).reverse_bits());
    order
}

/// Counts how many of each primary's vnodes each other node holds.
struct Spread<'a> {
    domains: &'a Domains,
    primaries: &'a [NodeId],
    fair: PerNode<i32>,
    shared: Vec<PerNode<i32>>,
    round: Round,
    may_gain: PerNode<NodeSet>,
    may_lose: PerNode<NodeSet>,
}

impl<'a> Spread<'a> {
    fn new(domains: &'a Domains, primaries: &'a [NodeId]) -> Self {
        let mut fair = count(primaries.iter().copied().map(NodeSet::of));
        for node in domains.nodes.iter() {
            let partners = domains.open(NodeSet::of(node)).len().max(1);
            fair[node.index()] = fair[node.index()] * (domains.copies as i32 - 1) / partners as i32;
        }
        let nobody = [NodeSet::EMPTY; NodeId::LIMIT];
        let (shared, round) = (Vec::new(), ROUNDS[0]);
        Self { domains, primaries, fair, shared, round, may_gain: nobody, may_lose: nobody }
    }

    /// Applies `change` to every vnode for as long as it does something, in each round.
    fn sweep(&mut self, table: &mut Table, change: impl Fn(&mut Self, &mut Table, usize) -> Option<()>) {
        self.shared = vec![[0; NodeId::LIMIT]; NodeId::LIMIT];
        for (set, primary) in table.sets.iter().zip(self.primaries) {
            set.iter().for_each(|node| self.shared[primary.index()][node.index()] += 1);
        }
        let order = scattered(self.primaries.len(), self.fair.iter().copied().max().unwrap_or(0));
        for round in ROUNDS {
            self.round = round;
            for primary in self.domains.nodes.iter() {
                self.domains.nodes.iter().for_each(|node| self.note(primary, node, 0));
            }
            for &vnode in &order {
                while change(self, table, vnode).is_some() {}
            }
        }
    }

    fn note(&mut self, primary: NodeId, node: NodeId, by: i32) {
        let (row, fair) = (primary.index(), self.fair[primary.index()]);
        self.shared[row][node.index()] += by;
        let shared = self.shared[row][node.index()];
        self.may_gain[row].remove(node);
        self.may_lose[row].remove(node);
        if node == primary || self.round.gain_below.is_some_and(|limit| shared < limit(fair)) {
            self.may_gain[row].insert(node);
        }
        if node != primary && shared > (self.round.lose_above)(fair) {
            self.may_lose[row].insert(node);
        }
    }

    fn givers(&self, table: &Table, vnode: usize) -> impl Iterator<Item = NodeId> + use<> {
        let primary = self.primaries[vnode];
        around(table.sets[vnode] & table.over & self.may_lose[primary.index()], primary)
    }

    fn takers(&self, table: &Table, vnode: usize, others: NodeSet) -> NodeSet {
        let willing = table.under & (self.may_gain[self.primaries[vnode].index()] - table.sets[vnode]);
        if willing.is_empty() { willing } else { willing & self.domains.open(others) }
    }

    /// Takes a vnode one copy nearer to the right number.
    fn resize(&mut self, table: &mut Table, vnode: usize) -> Option<()> {
        let (set, primary) = (table.sets[vnode], self.primaries[vnode]);
        if set.len() > self.domains.copies {
            let giver = self.givers(table, vnode).next()?;
            table.remove(vnode, giver);
            self.note(primary, giver, -1);
        } else {
            (set.len() < self.domains.copies).then_some(())?;
            let taker = around(self.takers(table, vnode, set), primary).next()?;
            table.add(vnode, taker);
            self.note(primary, taker, 1);
        }
        Some(())
    }

    /// Passes one copy from a node above its share to one below.
    fn pass_on(&mut self, table: &mut Table, vnode: usize, cost: i32) -> Option<()> {
        let primary = self.primaries[vnode];
        let (giver, taker) = self.givers(table, vnode).find_map(|giver| {
            let takers = self.takers(table, vnode, table.sets[vnode] - NodeSet::of(giver));
            Some((giver, around(table.at_cost(vnode, giver, takers, cost), primary).next()?))
        })?;
        table.remove(vnode, giver);
        table.add(vnode, taker);
        self.note(primary, giver, -1);
        self.note(primary, taker, 1);
        Some(())
    }
}
