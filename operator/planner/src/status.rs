//! Puts the state of a cluster into words.

use std::collections::BTreeSet;

use shoal_map::{Member, MemberState, NodeSet};

use crate::census::Census;
use crate::draft::Draft;
use crate::health::Health;
use crate::state::{Cause, first};
use crate::target::Hold;
use crate::view::View;
use crate::{Condition, Progress, Reason, Spec, Summary, disks, lag, layout, rollout, words};

type Finding = Option<(Reason, String)>;

pub(crate) struct Status<'a> {
    pub spec: &'a Spec,
    pub draft: &'a Draft<'a>,
    pub view: &'a View<'a>,
    pub health: Health,
    pub census: Census,
    pub hold: &'a Hold,
    pub stopping: NodeSet,
    /// Primaries whose latest batch timed out.
    pub stuck: NodeSet,
    pub lagging: NodeSet,
}

fn condition(finding: Finding) -> Condition {
    let holds = finding.is_some();
    let (reason, message) = finding.unwrap_or((Reason::AsExpected, String::new()));
    Condition { holds, reason, message }
}

fn cannot_start(view: &View, among: NodeSet) -> Finding {
    among.iter().find_map(|id| {
        let problem = view.process(id)?.problem.as_ref()?;
        Some((Reason::NodeCannotStart, format!("{} cannot start: {problem}", view.name(id))))
    })
}

fn is_mirrored(members: &[Member], factor: usize) -> bool {
    let count = |name: fn(&Member) -> &str| {
        members.iter().map(name).filter(|name| !name.is_empty()).collect::<BTreeSet<_>>().len()
    };
    let zones = count(|member| &member.zone);
    factor > 1 && factor == if zones > 1 { zones } else { count(|member| &member.host) }
}

/// For a cluster with no map, whose nodes are heard once they are ready for one.
pub(crate) fn before_first_map(spec: &Spec, view: &View, health: &Health) -> Summary {
    let missing = first(spec.nodes) - health.heard;
    let message = format!("Waiting for {} to start", view.names(missing));
    let stalled = cannot_start(view, missing).or_else(|| disks::trouble(view, health.loading));
    let (reason, message) = stalled.clone().unwrap_or((Reason::WaitingForNodes, message));
    Summary {
        ready: Condition { holds: false, reason, message: message.clone() },
        reconciling: condition(stalled.is_none().then_some((reason, message))),
        stalled: condition(stalled),
        degraded: condition(None),
        ..Summary::default()
    }
}

impl Status<'_> {
    pub fn summary(&self) -> Summary {
        let (draft, census, memo) = (self.draft, &self.census, &self.draft.memo);
        let (stalled, degraded, work) = (self.stalled(), self.degraded(), self.work());
        let expected = |reason| {
            memo.short_by_design
                && stalled.is_none()
                && matches!(reason, Reason::CopiesMissing | Reason::NodeDown)
        };
        let degraded = degraded.filter(|(reason, _)| !expected(*reason));
        let rebalancing = work.as_ref().is_some_and(|(reason, _)| *reason == Reason::Rebalancing);
        // A lagging replica is still a copy, and a rebalance is nothing that the spec waits for.
        let trouble = degraded.clone().filter(|(reason, _)| *reason != Reason::ReplicaLagging);
        let ready = match stalled.clone().or(trouble).or(work.clone().filter(|_| !rebalancing)) {
            Some((reason, message)) => Condition { holds: false, reason, message },
            None => {
                let (nodes, copies) = (words::nodes(memo.layout.nodes), words::copies(memo.layout.copies()));
                let message = format!("Serving on {nodes}, with {copies} of each vnode");
                Condition { holds: true, reason: Reason::AsExpected, message }
            }
        };
        let reconciling = match work {
            _ if self.spec.paused => {
                Condition { holds: false, reason: Reason::Paused, message: String::new() }
            }
            work => condition(work.filter(|_| stalled.is_none())),
        };
        let blind = self.health.heard.is_empty();
        let whole = !blind && census.unserved == 0 && census.fewest_copies >= memo.layout.copies();
        let steady = self.health.heard - self.stopping - memo.rolling();
        Summary {
            ready_nodes: if blind { 0 } else { draft.in_state(MemberState::Serving).len() },
            whole,
            vnodes_short: census.short,
            vnodes_unserved: census.unserved,
            may_disrupt: whole
                && census.unassured == 0
                && self.lagging.is_empty()
                && (census.voters - steady).is_empty(),
            mirrored: is_mirrored(&draft.members, self.spec.factor.into()),
            ready,
            reconciling,
            stalled: condition(stalled),
            degraded: condition(degraded),
            progress: (census.moving > 0)
                .then_some(Progress { vnodes_left: census.moving, bytes_left: census.bytes_left }),
            last_loss: memo.last_loss.clone(),
        }
    }

    fn wanted(&self) -> NodeSet {
        layout::wanted(self.spec, self.draft)
    }

    fn stalled(&self) -> Finding {
        let absent = (self.wanted() | self.draft.memo.spare()) - self.health.heard;
        cannot_start(self.view, absent).or_else(|| match self.hold {
            Hold::DoesNotFit(why) if self.census.blocked > 0 => Some((Reason::DataDoesNotFit, why.clone())),
            _ => (!self.stuck.is_empty()).then(|| {
                let names = self.view.names(self.stuck);
                let advice = "Check the network, or raise batchTimeout or bytesPerSecond";
                (Reason::BatchTimedOut, format!("Batches from {names} time out. {advice}"))
            }),
        })
    }

    fn degraded(&self) -> Finding {
        let (census, health, names) = (&self.census, &self.health, |nodes| self.view.names(nodes));
        let (down, hidden) = (health.down & self.wanted(), census.holders - health.heard - health.down);
        let cause = if down.is_empty() { String::new() } else { format!("; down: {}", names(down)) };
        Some(if let Some(trouble) = disks::trouble(self.view, health.heard | health.loading) {
            trouble
        } else if health.heard.is_empty() && !health.loading.is_empty() {
            (Reason::VnodesUnavailable, format!("Reading their disks: {}", names(health.loading)))
        } else if health.heard.is_empty() {
            (Reason::NodesUnreachable, "The operator hears no node, and changes nothing".to_owned())
        } else if census.unserved > 0 {
            (Reason::VnodesUnavailable, format!("No primary for {}{cause}", words::vnodes(census.unserved)))
        } else if census.refusing > 0 {
            let message =
                format!("Too few copies of {} for the write quorum{cause}", words::vnodes(census.refusing));
            (Reason::WritesRefused, message)
        } else if census.short > 0 {
            (Reason::CopiesMissing, format!("Copies of {} are missing{cause}", words::vnodes(census.short)))
        } else if !down.is_empty() {
            (Reason::NodeDown, format!("Every vnode has its copies{cause}"))
        } else if !hidden.is_empty() {
            (Reason::NodesUnreachable, format!("The operator does not hear {}", names(hidden)))
        } else if !self.lagging.is_empty() {
            let minutes = lag::TOO_LONG.as_secs() / 60;
            (Reason::ReplicaLagging, format!("Behind for over {minutes} minutes: {}", names(self.lagging)))
        } else {
            return None;
        })
    }

    /// What is left to do before the cluster is as its spec says.
    fn work(&self) -> Finding {
        let (spec, draft, census, view) = (self.spec, self.draft, &self.census, self.view);
        let (wanted, layout) = (self.wanted(), &draft.memo.layout);
        let outdated = rollout::outdated(view) & wanted;
        let absent = wanted - (self.health.heard - self.stopping);
        let unready = wanted - (draft.in_state(MemberState::Serving) - view.processes(|it| it.unready));
        let surplus = (draft.member_ids() | view.processes(|_| true)) - wanted;
        let adopted = (layout.nodes, layout.factor, layout.write_quorum, &draft.settings)
            == (spec.nodes, spec.factor, spec.write_quorum, &spec.settings);
        let informed = view.reporting(self.health.heard, |report| report.epoch.0 >= draft.memo.announced);
        let rebalancing = draft.memo.moving == Some(Cause::Rebalance);
        let left = census.moving + census.blocked;
        Some(if spec.paused && (!adopted || census.blocked > 0 || !outdated.is_empty()) {
            (Reason::Paused, "Changes wait until the cluster is no longer paused".to_owned())
        } else if !outdated.is_empty() && draft.memo.moving.is_none() {
            (Reason::RollingOut, format!("{} left to update", words::nodes(outdated.len())))
        } else if left > 0 && !rebalancing {
            (Reason::Moving, format!("{} left to move", words::vnodes(left)))
        } else if !absent.is_empty() || !unready.is_empty() || !adopted {
            (Reason::WaitingForNodes, format!("Waiting for {}", view.names(absent | unready)))
        } else if !surplus.is_empty() {
            (Reason::WaitingForNodes, format!("Waiting for {} to stop", view.names(surplus)))
        } else if rebalancing && outdated.is_empty() {
            (Reason::Rebalancing, format!("{} left to move", words::vnodes(left)))
        } else if census.waiting > 0
            || draft.has_news()
            || informed != self.health.heard
            || !outdated.is_empty()
        {
            (Reason::WaitingForNodes, "Waiting for the nodes to apply the map".to_owned())
        } else {
            return None;
        })
    }
}
