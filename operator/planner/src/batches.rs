//! Starts new copies in batches, each primary at its own pace, and abandons those that are stuck.

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::{Lead, NodeId, NodeSet};

use crate::course::Course;
use crate::draft::Draft;
use crate::placement::PerNode;
use crate::sizes::Size;
use crate::view::View;
use crate::{Reason, Spec};

/// The most batches that one node sends at once. Each round of them costs an epoch.
const MOST_BATCHES: u64 = 16;
/// A round that is quicker than this doubles the next.
const QUICK: Duration = Duration::from_millis(250);
/// A round that is slower than this halves the next.
const SLOW: Duration = Duration::from_secs(1);
/// The pause after a timeout.
const REST: Duration = Duration::from_secs(1);
/// The timeout doubles with each one in a row, this many times, so that any vnode fits in the end.
const MOST_DOUBLINGS: u32 = 10;
/// This many empty vnodes count as one key.
const EMPTY_PER_KEY: u64 = 16;

#[derive(Debug, Default)]
pub(crate) struct Batches {
    senders: BTreeMap<NodeId, Sender>,
    /// The vnode at which rounds begin. A timeout shifts it, to give other vnodes a turn.
    cursor: usize,
    /// Since when each node has been reporting that it waits for a handover.
    heirs: BTreeMap<NodeId, Duration>,
}

/// The pace of one primary.
#[derive(Debug, Default)]
struct Sender {
    /// A round has two to the power of this many batches.
    doublings: u32,
    round_began: Option<Duration>,
    /// While it has learners: when one was last added or promoted.
    progressed: Option<Duration>,
    timeouts: u32,
    rested_at: Option<Duration>,
}

/// What each primary's learners have done in this plan.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Activity {
    /// Primaries that still have a live learner.
    pub filling: NodeSet,
    /// Primaries of which a learner was promoted.
    pub promoted: NodeSet,
}

impl Batches {
    /// Primaries that start no batch and no handover just now.
    pub fn resting(&self, now: Duration) -> NodeSet {
        let rests = |sender: &Sender| sender.rested_at.is_some_and(|at| now.saturating_sub(at) < REST);
        self.senders.iter().filter(|(_, sender)| rests(sender)).map(|(&id, _)| id).collect()
    }

    pub fn rest(&mut self, nodes: NodeSet, now: Duration) {
        nodes.iter().for_each(|id| self.senders.entry(id).or_default().rested_at = Some(now));
    }

    pub fn note_heirs(&mut self, heirs: NodeSet, now: Duration) {
        self.heirs = heirs.iter().map(|id| (id, now - self.waited(id, now))).collect();
    }

    /// Timed from the heir's own word, because a map may be slow to reach it.
    pub fn waited(&self, heir: NodeId, now: Duration) -> Duration {
        self.heirs.get(&heir).map_or(Duration::ZERO, |&since| now - since)
    }

    /// Primaries whose latest batch timed out.
    pub fn stuck(&self) -> NodeSet {
        self.senders.iter().filter(|(_, sender)| sender.timeouts > 0).map(|(&id, _)| id).collect()
    }

    /// Nothing is left to move, so the next move starts gently.
    pub fn reset(&mut self) {
        self.senders.clear();
    }

    /// Keeps the clocks of the primaries that are `heard`. Returns those whose batch has timed out.
    pub fn watch(&mut self, spec: &Spec, heard: NodeSet, activity: Activity, now: Duration) -> NodeSet {
        for id in activity.filling.iter() {
            self.senders.entry(id).or_default();
        }
        let mut late = NodeSet::EMPTY;
        for (&id, sender) in &mut self.senders {
            if activity.promoted.contains(id) {
                (sender.progressed, sender.timeouts) = (None, 0);
            }
            if !activity.filling.contains(id) || !heard.contains(id) || spec.paused {
                sender.end_round(now);
                continue;
            }
            let limit = spec.batch_timeout.saturating_mul(1 << sender.timeouts.min(MOST_DOUBLINGS));
            if now.saturating_sub(*sender.progressed.get_or_insert(now)) >= limit {
                *sender = Sender { timeouts: sender.timeouts + 1, rested_at: Some(now), ..Sender::default() };
                late.insert(id);
            }
        }
        late
    }

    /// Drops the live learners of the `late` primaries. They are added again after a rest.
    pub fn abandon(&mut self, draft: &mut Draft, view: &View, course: &Course, late: NodeSet) {
        let mut learners = NodeSet::EMPTY;
        for vnode in draft.vnodes.to_mut() {
            if vnode.primary().is_some_and(|primary| late.contains(primary)) {
                learners = learners | vnode.learners & course.conditions.fit;
                vnode.learners = vnode.learners - course.conditions.fit;
            }
        }
        self.cursor = (self.cursor + draft.vnodes.len() * 3 / 8 + 1) % draft.vnodes.len();
        let (from, to) = (view.names(late), view.names(learners));
        let message = format!("Abandoned a batch from {from} to {to}; the next attempt gets twice as long");
        draft.note(Reason::BatchTimedOut, message);
    }

    /// Gives each of the `idle` primaries its next round of learners.
    pub fn start(&mut self, spec: &Spec, draft: &mut Draft, course: &Course, sizes: &[Size], idle: NodeSet) {
        let mut open = idle - self.resting(draft.now);
        let mut taken: PerNode<u64> = [0; NodeId::LIMIT];
        let (count, able) = (draft.vnodes.len(), course.conditions.able());
        for index in (0..count).map(|offset| (self.cursor + offset) % count) {
            let vnode = &draft.vnodes[index];
            let Lead::Primary(primary) = vnode.lead else { continue };
            if !open.contains(primary) {
                continue;
            }
            let missing = course.goal(index, vnode).copies & (able - vnode.holders());
            if missing.is_empty() {
                continue;
            }
            let sender = self.senders.entry(primary).or_default();
            let room = spec.batch_keys.saturating_mul(EMPTY_PER_KEY << sender.doublings);
            let cost = (sizes[index].keys * EMPTY_PER_KEY).max(1) * missing.len() as u64;
            let taken = &mut taken[primary.index()];
            if *taken > 0 && *taken + cost > room {
                open.remove(primary);
                continue;
            }
            *taken += cost;
            (sender.round_began, sender.progressed) = (Some(draft.now), Some(draft.now));
            let learners = &mut draft.vnodes.to_mut()[index].learners;
            *learners = *learners | missing;
        }
    }
}

impl Sender {
    fn end_round(&mut self, now: Duration) {
        self.progressed = None;
        self.doublings = match self.round_began.take().map(|began| now.saturating_sub(began)) {
            Some(took) if took < QUICK => (self.doublings + 1).min(MOST_BATCHES.ilog2()),
            Some(took) if took > SLOW => self.doublings.saturating_sub(1),
            _ => self.doublings,
        };
    }
}
