//! The steps of a move, as they show in the maps that the operator stores.

use shoal_map::{Assignment, Lead, Map, MemberState, NodeSet};

#[derive(Clone, Copy, Debug)]
pub enum Phase {
    /// Learners are being filled.
    Filling,
    /// They have become replicas, and primaries are handing over.
    HandingOver,
    /// The old copies are being dropped.
    Dropping,
    /// A node that is to go holds nothing any more, and its process is about to be stopped.
    Emptied,
}

/// The nodes that take part in the move of one vnode.
#[derive(Clone, Copy, Debug)]
pub struct Parties {
    pub source: usize,
    pub target: usize,
    pub replica: usize,
}

impl Phase {
    pub fn begins(self, before: &Map, after: &Map) -> bool {
        let holders = |map: &Map| map.vnodes.iter().fold(NodeSet::EMPTY, |all, vnode| all | vnode.holders());
        let draining = before.members.iter().filter(|member| member.state == MemberState::Draining);
        match self {
            Self::Emptied => {
                !(draining.map(|member| member.id).collect::<NodeSet>() - holders(after)).is_empty()
            }
            _ => self.parties(before, after).is_some(),
        }
    }

    pub fn parties(self, before: &Map, after: &Map) -> Option<Parties> {
        before.vnodes.iter().zip(&after.vnodes).find_map(|(before, after)| self.parties_of(before, after))
    }

    fn parties_of(self, before: &Assignment, after: &Assignment) -> Option<Parties> {
        let (source, target) = match (self, before.lead, after.lead) {
            (Self::Filling, _, _) => (after.primary()?, (after.learners - before.learners).iter().next()?),
            (Self::HandingOver, _, Lead::Handover { from, to }) => (from, to),
            (Self::Dropping, _, _) => ((before.leaving - after.holders()).iter().next()?, after.primary()?),
            _ => return None,
        };
        let replica = after.replicas.iter().find(|node| ![source, target].contains(node))?;
        Some(Parties { source: source.index(), target: target.index(), replica: replica.index() })
    }
}
