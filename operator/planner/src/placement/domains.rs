//! Which nodes may share a vnode, given their zones and hosts, and each node's fair share.

use std::cmp::Reverse;

use shoal_map::{Member, NodeId, NodeSet};

use super::PerNode;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Domains {
    pub nodes: NodeSet,
    /// Of each vnode.
    pub copies: usize,
    /// Only those with more nodes than one vnode may use.
    limits: Vec<Limit>,
}

/// A zone or a host, and the most copies of one vnode that it may hold.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Limit {
    nodes: NodeSet,
    copies: usize,
}

impl Limit {
    fn is_reached_by(&self, set: NodeSet) -> bool {
        let inside = set & self.nodes;
        !inside.is_empty() && (self.copies == 1 || inside.len() >= self.copies)
    }
}

impl Domains {
    pub fn new<'a>(members: impl IntoIterator<Item = &'a Member>, factor: u8) -> Self {
        let members: Vec<&Member> = members.into_iter().collect();
        assert!(!members.is_empty(), "vnodes need a node to be placed on");
        let copies = usize::from(factor).clamp(1, members.len());
        let same_host = |a: &Member, b: &Member| a.zone == b.zone && !a.host.is_empty() && a.host == b.host;
        let hosts = group(&members, same_host);
        // A host in no known zone is a zone of its own.
        let zones = group(&members, |a, b| same_host(a, b) || !a.zone.is_empty() && a.zone == b.zone);

        let room = |per_zone: usize, per_host: usize| -> usize {
            let in_zone = |zone: NodeSet| hosts.iter().map(|&host| (host & zone).len().min(per_host)).sum();
            zones.iter().map(|&zone| per_zone.min(in_zone(zone))).sum()
        };
        let per_zone = (1..copies).find(|&most| room(most, copies) >= copies).unwrap_or(copies);
        let per_host = (1..per_zone).find(|&most| room(per_zone, most) >= copies).unwrap_or(per_zone);

        let zones = zones.iter().map(|&nodes| Limit { nodes, copies: per_zone });
        let hosts = hosts.iter().map(|&nodes| Limit { nodes, copies: per_host });
        let limits = zones
            .chain(hosts.filter(|_| per_host < per_zone))
            .filter(|limit| limit.copies < limit.nodes.len().min(copies))
            .collect();
        Self { nodes: members.iter().map(|member| member.id).collect(), copies, limits }
    }

    /// The nodes that may take one more copy of a vnode that is on `set`.
    pub fn open(&self, set: NodeSet) -> NodeSet {
        let full = self.limits.iter().filter(|limit| limit.is_reached_by(set));
        full.fold(self.nodes - set, |open, limit| open - limit.nodes)
    }

    /// How many copies each node should hold: as even as the limits allow, with the odd ones left
    /// on the nodes that hold most now.
    pub fn shares(&self, vnodes: usize, held: &PerNode<i32>) -> PerNode<i32> {
        let mut takers: Vec<NodeId> = self.nodes.iter().collect();
        takers.sort_by_key(|node| Reverse(held[node.index()]));
        let mut room: Vec<usize> = self.limits.iter().map(|limit| limit.copies * vnodes).collect();
        let mut shares = [0; NodeId::LIMIT];
        let mut left = vnodes * self.copies;
        let mut full = NodeSet::EMPTY;
        for node in std::iter::repeat_n(&takers, vnodes).flatten() {
            if left == 0 {
                break;
            }
            if full.contains(*node) {
                continue;
            }
            shares[node.index()] += 1;
            left -= 1;
            for (limit, room) in self.limits.iter().zip(&mut room).filter(|(it, _)| it.nodes.contains(*node))
            {
                *room -= 1;
                if *room == 0 {
                    full = full | limit.nodes;
                }
            }
        }
        shares
    }

    /// The same nodes, for one role per vnode, which no zone limits.
    pub fn single(nodes: NodeSet) -> Self {
        Self { nodes, copies: 1, limits: Vec::new() }
    }
}

fn group(members: &[&Member], together: impl Fn(&Member, &Member) -> bool) -> Vec<NodeSet> {
    let mut groups: Vec<(&Member, NodeSet)> = Vec::new();
    for member in members {
        match groups.iter_mut().find(|(first, _)| together(first, member)) {
            Some((_, nodes)) => nodes.insert(member.id),
            None => groups.push((member, NodeSet::of(member.id))),
        }
    }
    groups.into_iter().map(|(_, nodes)| nodes).collect()
}
