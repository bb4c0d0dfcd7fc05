//! Counts what a map still lacks.

use shoal_map::{Assignment, Lead, NodeSet};

use crate::course::{Course, counted};
use crate::sizes::Size;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Census {
    pub holders: NodeSet,
    pub voters: NodeSet,
    /// Nodes that lack a whole copy of a vnode that is meant for them, and can be filled.
    pub unfilled: NodeSet,
    /// Draining nodes that have something to hand over, and somebody to hand it to.
    pub needed: NodeSet,
    /// The fewest whole copies on live nodes that any vnode has.
    pub fewest_copies: usize,
    /// Vnodes with fewer of those than they have had.
    pub short: usize,
    /// Vnodes without a live primary.
    pub unserved: usize,
    /// Vnodes with fewer replicas than their quorum needs.
    pub refusing: usize,
    /// Vnodes with a step to take toward their goal.
    pub moving: usize,
    pub bytes_left: u64,
    /// Vnodes whose move is paused or held.
    pub blocked: usize,
    /// Vnodes that are not yet as sure to survive a failure as their quorum promises.
    pub unassured: usize,
    /// Vnodes that a report, or the passing of time, may take further.
    pub waiting: usize,
}

impl Census {
    pub fn take(vnodes: &[Assignment], course: &Course, sizes: &[Size]) -> Self {
        let mut census = Self { fewest_copies: usize::MAX, ..Self::default() };
        let mut arrived = 0;
        for (index, vnode) in vnodes.iter().enumerate() {
            census.holders = census.holders | vnode.holders();
            census.voters = census.voters | vnode.voters();
            if course.has_arrived(index, vnode) {
                arrived += 1;
            } else {
                census.add(index, vnode, course, sizes[index]);
            }
        }
        if arrived > 0 {
            census.fewest_copies = census.fewest_copies.min(course.conditions.copies);
            census.short +=
                if course.conditions.copies < course.conditions.copies_reached { arrived } else { 0 };
        }
        census
    }

    fn add(&mut self, index: usize, vnode: &Assignment, course: &Course, size: Size) {
        let (goal, conditions) = (course.goal(index, vnode), &course.conditions);
        let (counted, down) = (counted(vnode), conditions.health.down);
        let copies = (counted - down).len();
        self.fewest_copies = self.fewest_copies.min(copies);
        self.short += usize::from(copies < conditions.copies_reached);
        self.blocked += usize::from(goal.blocked);
        let draining = vnode.voters() & conditions.draining;
        // A node that is not heard yet, as by an operator that has just started, is waited for.
        let stand_ins = if goal.endangered { conditions.stand_ins } else { NodeSet::EMPTY };
        if !((goal.copies | vnode.holders() | stand_ins) & conditions.fit).is_empty() {
            self.needed = self.needed | draining;
        }
        let Some(primary) = vnode.primary().filter(|&primary| !down.contains(primary)) else {
            self.unserved += 1;
            self.waiting += 1;
            // A restarted node is not filled while elections are held, but it need not wait for
            // a vnode that has lost its other copies.
            if (vnode.voters() - down).len() >= usize::from(vnode.assured.max(1)) {
                self.unfilled = self.unfilled | vnode.learners;
            }
            return;
        };
        self.refusing += usize::from(counted.len() < usize::from(vnode.quorum));
        self.unfilled = self.unfilled | (goal.copies - counted);

        let to_fill = (goal.copies - counted) & conditions.fit;
        let to_hand_over = primary != goal.primary && conditions.fit.contains(goal.primary);
        let surplus = counted.len() > course.wanted_copies(vnode, goal) || !vnode.leaving.is_empty();
        let moving =
            !to_fill.is_empty() || to_hand_over || surplus || matches!(vnode.lead, Lead::Handover { .. });
        let unassured = vnode.assured < vnode.quorum.min(counted.len() as u8);
        self.moving += usize::from(moving);
        self.bytes_left += size.bytes * to_fill.len() as u64;
        self.unassured += usize::from(unassured);
        let unfinished =
            vnode.lead != Lead::Primary(primary) || !draining.is_empty() || !goal.copies.contains(primary);
        self.waiting += usize::from(moving || unassured || unfinished);
    }
}
