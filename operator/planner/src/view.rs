//! The observations, by node.

use shoal_map::{NodeId, NodeSet, PeerContact, Report};

use crate::placement::PerNode;
use crate::{Observation, Process};

/// A message names this many nodes at most.
const NAMES_SHOWN: usize = 5;

pub(crate) struct View<'a> {
    by_id: PerNode<Option<&'a Observation>>,
    pub observed: NodeSet,
}

impl<'a> View<'a> {
    pub fn new(nodes: &'a [Observation]) -> Self {
        let mut view = Self { by_id: [None; NodeId::LIMIT], observed: NodeSet::EMPTY };
        for node in nodes.iter().filter(|node| node.id.index() < NodeId::LIMIT) {
            view.by_id[node.id.index()] = Some(node);
            view.observed.insert(node.id);
        }
        view
    }

    pub fn get(&self, id: NodeId) -> Option<&'a Observation> {
        self.by_id[id.index()]
    }

    pub fn process(&self, id: NodeId) -> Option<&'a Process> {
        self.get(id)?.process.as_ref()
    }

    pub fn report(&self, id: NodeId) -> Option<&'a Report> {
        self.get(id)?.report.as_ref()
    }

    /// What `node` last said about its stream from `peer`.
    pub fn contact(&self, node: NodeId, peer: NodeId) -> Option<&'a PeerContact> {
        self.report(node)?.peers.iter().find(|contact| contact.node == peer)
    }

    pub fn processes(&self, wanted: impl Fn(&Process) -> bool) -> NodeSet {
        self.observed.iter().filter(|&id| self.process(id).is_some_and(&wanted)).collect()
    }

    pub fn reporting(&self, among: NodeSet, wanted: impl Fn(&Report) -> bool) -> NodeSet {
        among.iter().filter(|&id| self.report(id).is_some_and(&wanted)).collect()
    }

    pub fn name(&self, id: NodeId) -> String {
        self.process(id).map_or_else(|| format!("node {id}"), |process| process.name.clone())
    }

    pub fn names(&self, nodes: NodeSet) -> String {
        let shown = nodes.iter().take(NAMES_SHOWN).map(|id| self.name(id)).collect::<Vec<_>>().join(", ");
        match nodes.len().saturating_sub(NAMES_SHOWN) {
            0 => shown,
            more => format!("{shown} and {more} more"),
        }
    }
}
