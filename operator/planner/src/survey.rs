//! Goes through the vnodes once, and gives each its election or its next step.

use std::time::Duration;

use shoal_map::{Assignment, Lead, NodeSet};

use crate::batches::{Activity, Batches};
use crate::course::Course;
use crate::draft::Draft;
use crate::election::{self, Elections};
use crate::evidence::{Evidence, Word};
use crate::history::History;
use crate::sizes::Size;
use crate::step::Step;
use crate::view::View;
use crate::{Loss, Reason, Spec, words};

/// Steps that nothing waits for are saved up for this long, to share an epoch.
const SAVE_UP: Duration = Duration::from_secs(1);
/// Added to the failure timeout, it is still less than nodes hold a request for.
const SLOW_HANDOVER: Duration = Duration::from_secs(5);
/// Losses this close together are counted as one.
const SAME_LOSS: Duration = Duration::from_secs(10);

pub(crate) struct Survey<'a> {
    pub spec: &'a Spec,
    pub view: &'a View<'a>,
    pub course: &'a Course<'a>,
    pub history: &'a History,
    pub sizes: &'a [Size],
}

#[derive(Default)]
struct Findings {
    changes: Vec<(usize, Assignment)>,
    activity: Activity,
    /// The primaries of the changed vnodes.
    senders: NodeSet,
    /// A failure or a stop waits for one of the changes.
    urgent: bool,
    /// The old primaries of handovers that timed out.
    stuck: NodeSet,
    /// The nodes that say they are waiting for a handover.
    heirs: NodeSet,
}

impl Survey<'_> {
    pub fn run(&self, draft: &mut Draft, batches: &mut Batches) {
        let (heard, now) = (self.course.conditions.health.heard, draft.now);
        // What the reports say of a node that has just restarted is about its old process.
        let believed =
            if self.course.conditions.health.newcomers.is_empty() { heard } else { NodeSet::EMPTY };
        let evidence =
            Evidence::new(self.view, believed, &draft.vnodes, self.history, draft.settings.failure_timeout);
        let step = Step {
            course: self.course,
            evidence: &evidence,
            epoch: draft.epoch,
            resting: batches.resting(now),
        };
        let mut elections = Elections::new(self.course, &evidence, draft.epoch);
        let mut found = Findings::default();
        for (index, old) in draft.vnodes.iter().enumerate() {
            if !self.course.has_arrived(index, old) {
                let new = self.next(draft, &step, &mut elections, batches, &mut found, index);
                found.record(self.course, index, old, new);
            }
        }

        let round_over = !(found.senders - found.activity.filling).is_empty();
        let due = found.urgent
            || round_over
            || draft.is_changed()
            || now.saturating_sub(self.history.epoch_at) >= SAVE_UP;
        if due {
            for (index, vnode) in found.changes {
                draft.vnodes.to_mut()[index] = vnode;
            }
        }
        announce(draft, &elections);
        batches.note_heirs(found.heirs, now);
        if !found.stuck.is_empty() {
            batches.rest(found.stuck, now);
            let names = self.view.names(found.stuck);
            draft.note(Reason::BatchTimedOut, format!("A handover from {names} timed out; electing instead"));
        }
        let late = batches.watch(self.spec, heard, found.activity, now);
        if !late.is_empty() {
            batches.abandon(draft, self.view, self.course, late);
        }
        batches.start(self.spec, draft, self.course, self.sizes, heard - found.activity.filling);
    }

    fn next(
        &self,
        draft: &Draft,
        step: &Step,
        elections: &mut Elections,
        batches: &Batches,
        found: &mut Findings,
        index: usize,
    ) -> Assignment {
        let mut vnode = draft.vnodes[index];
        let (goal, health) = (self.course.goal(index, &vnode), &self.course.conditions.health);
        let age = self.history.age(index, draft.now);
        let bereaved = !(election::acting(&vnode) & health.down).is_empty();
        match vnode.primary().map(|primary| (primary, step.evidence.word(index, primary))) {
            None => elections.hold(index, &mut vnode, goal, age),
            Some((primary, Word::Active { behind })) => {
                step.advance(index, &mut vnode, goal, primary, behind)
            }
            Some(_) if bereaved => election::vacate(&mut vnode, draft.epoch),
            Some((to, Word::AwaitingHandover)) => {
                found.heirs.insert(to);
                // Clients are held during a handover, so one that is cut off gets no longer than a
                // failover would take. One that is only slow gets more: an election fails writes.
                let is_slow = step.evidence.all_hear_each_other(vnode.voters() - health.down);
                let extra = if is_slow { SLOW_HANDOVER } else { Duration::ZERO };
                let patience = self.spec.batch_timeout.min(draft.settings.failure_timeout + extra);
                if age.min(batches.waited(to, draft.now)) >= patience
                    && election::is_safe(&vnode, health.heard)
                {
                    found.stuck = found.stuck | (election::acting(&vnode) - NodeSet::of(to));
                    election::vacate(&mut vnode, draft.epoch);
                }
            }
            Some(_) => {}
        }
        if vnode.lead != Lead::Vacant {
            step.tidy(&mut vnode, goal);
        }
        vnode
    }
}

impl Findings {
    fn record(&mut self, course: &Course, index: usize, old: &Assignment, new: Assignment) {
        let sender = old.primary().map_or(NodeSet::EMPTY, NodeSet::of);
        if !(new.learners & course.conditions.fit).is_empty() {
            let primary = new.primary().map_or(NodeSet::EMPTY, NodeSet::of);
            self.activity.filling = self.activity.filling | primary;
        }
        if new == *old {
            return;
        }
        if !(old.learners & new.voters()).is_empty() {
            self.activity.promoted = self.activity.promoted | sender;
        }
        self.senders = self.senders | sender;
        self.urgent |= old.lead == Lead::Vacant
            || new.lead == Lead::Vacant
            || old.quorum > old.replicas.len() as u8 + 1
            || !(old.voters() - course.conditions.fit).is_empty();
        self.changes.push((index, new));
    }
}

fn announce(draft: &mut Draft, elections: &Elections) {
    if elections.promoted > 0 {
        draft.note(
            Reason::Promoted,
            format!("Promoted the furthest copy of {}", words::vnodes(elections.promoted)),
        );
    }
    if elections.emptied + elections.behind == 0 {
        return;
    }
    let recent = draft.memo.last_loss.take().filter(|loss| draft.clock.wall.abs_diff(loss.at) < SAME_LOSS);
    let before = recent.unwrap_or(Loss { at: draft.clock.wall, ..Loss::default() });
    let add = |before: usize, more: usize| before.saturating_add(more).min(draft.vnodes.len());
    let loss = Loss {
        emptied: add(before.emptied, elections.emptied),
        behind: add(before.behind, elections.behind),
        ..before
    };
    draft.note(Reason::DataLost, loss.to_string());
    draft.memo.last_loss = Some(loss);
}
