//! Failure detection: which members are alive, on the word of the operator and of their peers.

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::{DiskProblem, Member, MemberState, NodeId, NodeSet};

use crate::draft::Draft;
use crate::view::View;
use crate::{Link, Observation};

/// A healthy peer is heard from several times within this.
pub(crate) const RECENTLY: Duration = Duration::from_millis(500);

/// A member that is neither `heard` nor `down` is out of the operator's sight, and is left alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Health {
    /// Members whose reports arrive.
    pub heard: NodeSet,
    /// Of those, the ones whose latest report is not overdue.
    pub fresh: NodeSet,
    /// Members that are taken for dead.
    pub down: NodeSet,
    /// Of those, the ones whose process is known to have ended.
    pub gone: NodeSet,
    /// Ordinals at which a process reports that is not in the map.
    pub newcomers: NodeSet,
    /// Ordinals at which such a process is still reading its disk, and so is no newcomer yet.
    pub loading: NodeSet,
    /// Those of them that cannot read their disk, and so are not waited for past `replaceAfter`.
    pub unreadable: NodeSet,
}

impl Health {
    /// It counts as one only once it has read its disk.
    fn note_newcomer(&mut self, view: &View, id: NodeId) {
        let Some(disk) = view.report(id).map(|report| &report.disk).filter(|disk| disk.loading) else {
            return self.newcomers.insert(id);
        };
        self.loading.insert(id);
        if disk.trouble.as_ref().is_some_and(|trouble| trouble.problem != DiskProblem::KeyMissing) {
            self.unreadable.insert(id);
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Detector {
    /// Since when each member has been heard without a break.
    heard_since: BTreeMap<NodeId, Duration>,
}

/// The members that can say who else is alive.
struct Witnesses<'a> {
    view: &'a View<'a>,
    nodes: NodeSet,
    /// One of them has been heard for long enough that silence is not just a fresh start.
    steady: bool,
}

impl Witnesses<'_> {
    /// How long ago a peer last heard `node`. `None` if none has an open stream from it.
    fn last_heard(&self, node: NodeId) -> Option<Duration> {
        let through = |witness| {
            Some(self.view.contact(witness, node)?.silence.saturating_add(self.view.get(witness)?.silence))
        };
        self.nodes.iter().filter_map(through).min()
    }
}

impl Detector {
    pub fn look(&mut self, draft: &Draft, view: &View) -> Health {
        let timeout = draft.settings.failure_timeout;
        let speaks = |node: &&Observation| node.link == Link::Open && node.silence < timeout;
        let incarnation = |id| Some(view.get(id).filter(speaks)?.report.as_ref()?.incarnation);
        let is_fresh = |&id: &NodeId| view.get(id).is_some_and(|node| node.silence < RECENTLY / 2);
        // An old report may be from before the death that another operator has recorded.
        let is_heard = |it: &&Member| {
            incarnation(it.id) == Some(it.incarnation) && (it.state != MemberState::Down || is_fresh(&it.id))
        };
        let heard: NodeSet = draft.members.iter().filter(is_heard).map(|member| member.id).collect();
        let witnesses = self.witnesses(draft, view, heard);
        let fresh = heard.iter().filter(is_fresh).collect();
        let mut health = Health { heard, fresh, ..Health::default() };

        for id in (view.observed - heard).iter() {
            let known = draft.member(id).map(|member| member.incarnation);
            if incarnation(id).is_some_and(|it| Some(it) != known) && is_newcomer(draft, view, &witnesses, id)
            {
                health.note_newcomer(view, id);
            }
        }
        for member in draft.members.iter().filter(|member| !(heard | health.newcomers).contains(member.id)) {
            let (node, by_peers) = (view.get(member.id), witnesses.last_heard(member.id));
            let ended = node.is_none_or(|node| match node.link {
                Link::Open => health.loading.contains(member.id),
                Link::Refused => true,
                Link::Unreachable => node.process.is_none(),
            });
            let lost_to_peers = by_peers.is_none_or(|silence| silence >= timeout);
            let gone = ended && lost_to_peers && !witnesses.nodes.is_empty();
            let silent = node.is_none_or(|node| node.silence >= timeout) && lost_to_peers && witnesses.steady;
            if gone {
                health.gone.insert(member.id);
            }
            if gone || silent || member.state == MemberState::Down {
                health.down.insert(member.id);
            }
        }
        health
    }

    fn witnesses<'a>(&mut self, draft: &Draft, view: &'a View, heard: NodeSet) -> Witnesses<'a> {
        let (now, half_timeout) = (draft.now, draft.settings.failure_timeout / 2);
        // After the operator itself has stalled, every silence that it measures is suspect.
        if draft.clock.jump > half_timeout.max(RECENTLY) {
            self.heard_since.clear();
        }
        let is_witness = |&id: &NodeId| {
            let joined = draft.memo.joined_in(id);
            view.get(id).is_some_and(|node| node.silence < half_timeout)
                && view.report(id).is_some_and(|report| report.epoch.0 >= joined)
        };
        let nodes: NodeSet = heard.iter().filter(is_witness).collect();
        self.heard_since.retain(|&id, _| nodes.contains(id));
        for id in nodes.iter() {
            self.heard_since.entry(id).or_insert(now);
        }
        let steady = self.heard_since.values().any(|&since| now.saturating_sub(since) >= half_timeout);
        Witnesses { view, nodes, steady }
    }
}

/// An unknown incarnation might also be an earlier process, whose last report was slow to arrive.
fn is_newcomer(draft: &Draft, view: &View, witnesses: &Witnesses, id: NodeId) -> bool {
    let joined = draft.memo.joined_in(id);
    let earlier = view.report(id).is_some_and(|report| (1..joined).contains(&report.epoch.0));
    let member_lives =
        draft.member(id).is_some() && witnesses.last_heard(id).is_some_and(|silence| silence < RECENTLY);
    let addressed = view.process(id).is_some_and(|process| !process.peer_address.is_empty());
    addressed && !earlier && !member_lives
}
