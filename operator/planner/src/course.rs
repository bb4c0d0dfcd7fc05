//! Where each vnode is headed just now: the target, bent around pauses and nodes that are stopping.

use shoal_map::{Assignment, Lead, NodeId, NodeSet, Persistence};

use crate::draft::Draft;
use crate::health::Health;
use crate::placement::Placement;
use crate::target::{Hold, Target};
use crate::{Spec, layout, rollout};

/// Neighbouring vnodes make the same choice among equals, in runs of this length.
const RUN: usize = 16;

/// All that the next step of a vnode depends on, apart from its own place and reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Conditions {
    pub health: Health,
    /// Dead for longer than `replace_after`.
    pub overdue: NodeSet,
    /// Alive, and about to stop.
    pub draining: NodeSet,
    /// Members that are neither down nor draining.
    pub fit: NodeSet,
    /// Who may take the copies of a draining node, where a vnode cannot do without them.
    pub stand_ins: NodeSet,
    /// With fewer copies than this, a vnode loses its data or refuses writes.
    pub vital_copies: usize,
    /// The layout has no more copies than that.
    pub tight: bool,
    /// No new copies are made for the target's sake.
    pub frozen: bool,
    pub strong: bool,
    pub persistence: Option<Persistence>,
    /// The copies that every vnode has had.
    pub copies_reached: usize,
    /// A node has died unannounced.
    pub bereft: bool,
    /// Of each vnode in the target.
    pub copies: usize,
    pub write_quorum: u8,
    /// `write_quorum`, or fewer if the layout has fewer copies.
    pub layout_quorum: u8,
}

impl Conditions {
    pub fn new(spec: &Spec, draft: &Draft, health: Health, stopping: NodeSet, target: &Target) -> Self {
        let (memo, layout) = (&draft.memo, &draft.memo.layout);
        let draining = (stopping | memo.rolling()) - health.down;
        let fit = draft.member_ids() - health.down - draining;
        let tight = rollout::needs_stand_in(draft);
        let stand_ins = match layout.placed_on() & fit {
            _ if tight && memo.rolling.is_some() => memo.spare() & fit,
            // The nodes that a scale-in was about to remove are all that is left.
            NodeSet::EMPTY => fit,
            placed => placed,
        };
        Self {
            health,
            overdue: layout::overdue(spec, draft),
            draining,
            fit,
            stand_ins,
            vital_copies: rollout::vital_copies(draft),
            tight,
            frozen: spec.paused || target.hold != Hold::Free,
            strong: draft.is_strong(),
            persistence: draft.settings.persistence,
            copies_reached: memo.copies_reached,
            bereft: memo.failed.iter().any(|&id| usize::from(id) < layout.nodes),
            copies: target.domains.copies,
            write_quorum: layout.write_quorum.max(1),
            layout_quorum: layout.quorum(),
        }
    }

    /// Nodes that can be given new work.
    pub fn able(&self) -> NodeSet {
        self.fit & self.health.heard
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Goal {
    pub copies: NodeSet,
    /// It may be down or draining, and is then waited for.
    pub primary: NodeId,
    /// The target is elsewhere, and the move to it is paused or held.
    pub blocked: bool,
    /// The vnode cannot do without its draining copies, so others stand in for them where they can.
    pub endangered: bool,
}

pub(crate) struct Course<'a> {
    pub placement: &'a Placement,
    pub conditions: Conditions,
    /// The quorum of a vnode with all its copies.
    steady_quorum: u8,
}

impl<'a> Course<'a> {
    pub fn new(placement: &'a Placement, conditions: Conditions) -> Self {
        let mut course = Self { placement, conditions, steady_quorum: 0 };
        course.steady_quorum =
            conditions.write_quorum.min(conditions.copies as u8).max(course.least_quorum(u8::MAX));
        course
    }

    /// The quorum of a vnode with these whole copies, whose quorum is `current`. It rises only as
    /// copies arrive that are there to stay.
    pub fn quorum(&self, copies: NodeSet, current: u8) -> u8 {
        let lasting = (copies & self.conditions.fit).len() as u8;
        self.conditions
            .write_quorum
            .min(copies.len() as u8)
            .min(current.max(lasting))
            .max(self.least_quorum(current))
    }

    /// How many whole copies a vnode keeps before it lets others go.
    pub fn wanted_copies(&self, vnode: &Assignment, goal: Goal) -> usize {
        goal.copies.len().max(self.least_quorum(vnode.quorum).into())
    }

    /// Under `strong` a failure never lowers the quorum, even one that came before `strong` did.
    pub fn least_quorum(&self, current: u8) -> u8 {
        let Conditions { layout_quorum, strong, copies_reached, bereft, .. } = self.conditions;
        let before_failure = if bereft { copies_reached as u8 } else { 1 };
        if strong { layout_quorum.min(current.max(before_failure)) } else { 1 }
    }

    /// The common case, which needs no closer look: in place, on fit nodes, and fully assured.
    #[inline]
    pub fn has_arrived(&self, index: usize, vnode: &Assignment) -> bool {
        let (copies, primary) = (self.placement.copies[index], self.placement.primaries[index]);
        vnode.lead == Lead::Primary(primary)
            && vnode.replicas | NodeSet::of(primary) == copies
            && (vnode.learners | vnode.leaving | (copies - self.conditions.fit)).is_empty()
            && (vnode.quorum, vnode.assured) == (self.steady_quorum, self.steady_quorum)
    }

    pub fn goal(&self, index: usize, vnode: &Assignment) -> Goal {
        let (copies, primary) = (self.placement.copies[index], self.placement.primaries[index]);
        let holders = vnode.holders();
        let mut goal = if self.conditions.frozen && !holders.is_empty() && !(copies - holders).is_empty() {
            Goal {
                copies: holders,
                primary: vnode.primary().unwrap_or(primary),
                blocked: true,
                endangered: false,
            }
        } else {
            Goal { copies, primary, blocked: false, endangered: false }
        };
        let Conditions { draining, stand_ins, vital_copies, tight, health, .. } = self.conditions;
        let stopping = goal.copies & draining;
        goal.endangered = tight || !stopping.is_empty() && (goal.copies - stopping).len() < vital_copies;
        if !goal.endangered {
            return goal;
        }
        for node in stopping.iter() {
            let free = (stand_ins & health.heard) - goal.copies;
            if goal.copies.len() > self.conditions.copies {
                goal.copies.remove(node);
            } else if let Some(stand_in) = spread(index, free & holders).or_else(|| spread(index, free)) {
                goal.copies = (goal.copies - NodeSet::of(node)) | NodeSet::of(stand_in);
            }
        }
        goal
    }
}

/// One of `nodes`, so that over many vnodes each is chosen about as often.
pub(crate) fn spread(index: usize, nodes: NodeSet) -> Option<NodeId> {
    nodes.iter().nth((index / RUN).checked_rem(nodes.len())?)
}

/// The primary and the replicas: the copies that a new write counts on.
pub(crate) fn counted(vnode: &Assignment) -> NodeSet {
    vnode.voters() - vnode.leaving
}
