//! The next step of one vnode that has a primary: settle, promote, hand over, retire.
//!
//! A step depends only on the assignment, its goal and the primary's word, so a move can be resumed
//! or turned around at any point. A voter always goes through `leaving`, and is let go only when
//! the primary says that the remaining copies have everything.

use shoal_map::{Assignment, Epoch, Lead, NodeId, NodeSet};

use crate::course::{Course, Goal, counted, spread};
use crate::evidence::Evidence;

pub(crate) struct Step<'a> {
    pub course: &'a Course<'a>,
    pub evidence: &'a Evidence<'a>,
    pub epoch: Epoch,
    /// Primaries whose last handover timed out a moment ago.
    pub resting: NodeSet,
}

impl Step<'_> {
    /// For a vnode whose `primary` is active, and reports these copies as `behind`.
    pub fn advance(
        &self,
        index: usize,
        vnode: &mut Assignment,
        goal: Goal,
        primary: NodeId,
        behind: NodeSet,
    ) {
        let established =
            std::mem::replace(&mut vnode.lead, Lead::Primary(primary)) == Lead::Primary(primary);
        let settled = (vnode.replicas & behind).is_empty();
        if settled {
            vnode.assured = vnode.quorum.min(counted(vnode).len() as u8);
        }
        self.promote(vnode, goal, behind);
        if settled {
            vnode.learners = vnode.learners | std::mem::take(&mut vnode.leaving);
        }
        if let Some(heir) = self.heir(index, vnode, goal, primary, behind).filter(|_| established) {
            vnode.replicas = (vnode.replicas - NodeSet::of(heir)) | NodeSet::of(primary);
            (vnode.lead, vnode.term) = (Lead::Handover { from: primary, to: heir }, self.epoch);
        }
        self.retire(vnode, goal);
    }

    fn promote(&self, vnode: &mut Assignment, goal: Goal, behind: NodeSet) {
        let fit = self.course.conditions.fit;
        let whole = (vnode.learners | vnode.leaving) & (fit - behind);
        let mut promoted = whole & goal.copies;
        // A copy on its way out stays after all if its successor has failed.
        for node in ((whole & vnode.leaving) - goal.copies).iter() {
            if (counted(vnode) & fit | promoted).len() < self.course.wanted_copies(vnode, goal) {
                promoted.insert(node);
            }
        }
        vnode.replicas = vnode.replicas | promoted;
        vnode.learners = vnode.learners - promoted;
        vnode.leaving = vnode.leaving - promoted;
    }

    fn heir(
        &self,
        index: usize,
        vnode: &Assignment,
        goal: Goal,
        primary: NodeId,
        behind: NodeSet,
    ) -> Option<NodeId> {
        let conditions = &self.course.conditions;
        let draining = conditions.draining.contains(primary);
        if primary == goal.primary && !draining || self.resting.contains(primary) {
            return None;
        }
        let ready = self.evidence.in_touch(primary, vnode.replicas & (conditions.able() - behind));
        if ready.contains(goal.primary) {
            return Some(goal.primary);
        }
        let must_go = draining || !goal.copies.contains(primary) && !conditions.fit.contains(goal.primary);
        let fallback = if draining { ready } else { NodeSet::EMPTY };
        spread(index, ready & goal.copies).filter(|_| must_go).or_else(|| spread(index, fallback))
    }

    /// Stops counting on the replicas that are no longer wanted, or are about to stop.
    fn retire(&self, vnode: &mut Assignment, goal: Goal) {
        let conditions = &self.course.conditions;
        let led_well = vnode.primary().is_some_and(|primary| conditions.fit.contains(primary));
        for node in (vnode.replicas - (goal.copies - conditions.draining)).iter() {
            let others = counted(vnode) & (conditions.fit - NodeSet::of(node));
            let coming = goal.copies & (conditions.able() - counted(vnode));
            let awaits_stand_in = goal.endangered && !goal.copies.contains(node)
                || others.len() < self.course.least_quorum(vnode.quorum).into() && !coming.is_empty();
            let stops = conditions.draining.contains(node) && led_well && !awaits_stand_in;
            if stops || others.len() >= self.course.wanted_copies(vnode, goal) {
                vnode.replicas.remove(node);
                vnode.leaving.insert(node);
            }
        }
    }

    /// What needs nobody's word: dead replicas stop counting, and the quorum follows the copies.
    pub fn tidy(&self, vnode: &mut Assignment, goal: Goal) {
        let dead = vnode.replicas & self.course.conditions.health.down;
        (vnode.replicas, vnode.leaving) = (vnode.replicas - dead, vnode.leaving | dead);
        vnode.learners = vnode.learners & goal.copies;
        vnode.quorum = self.course.quorum(counted(vnode), vnode.quorum);
        vnode.assured = vnode.assured.min(vnode.quorum);
    }
}
