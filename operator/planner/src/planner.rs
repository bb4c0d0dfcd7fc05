//! The order in which things are decided, and the caches that keep a plan cheap.

use std::time::Duration;

use shoal_map::{Epoch, NodeSet};

use crate::batches::Batches;
use crate::census::Census;
use crate::clock::Clock;
use crate::course::{Conditions, Course};
use crate::draft::Draft;
use crate::health::{Detector, Health};
use crate::history::History;
use crate::lag::Lag;
use crate::layout::{self, Patience};
use crate::sizes::{self, Size, Sizes};
use crate::state::first;
use crate::status::{self, Status};
use crate::survey::Survey;
use crate::target::Target;
use crate::view::View;
use crate::{
    Link, Observation, Plan, Reason, Spec, State, Summary, disks, members, placement, rollout, words,
};

/// Plans for one cluster. It holds only caches and timers, so a new one can take over at any point.
#[derive(Debug, Default)]
pub struct Planner {
    clock: Clock,
    detector: Detector,
    patience: Patience,
    history: History,
    sizes: Sizes,
    target: Option<Target>,
    batches: Batches,
    lag: Lag,
    idle: Option<Idle>,
    /// The lasting troubles that an event has been given for.
    warned: [Option<Reason>; 2],
}

/// A map in which no report can change anything, for as long as these conditions last.
#[derive(Debug)]
struct Idle {
    epoch: Epoch,
    conditions: Conditions,
    census: Census,
}

impl Planner {
    /// `state` is the stored state, `nodes` is in any order, and `now` counts from the Unix epoch.
    /// No node may be at a later epoch than `state`. Call it whenever an argument changes,
    /// again at once after storing a state, and every 100 ms.
    pub fn plan(&mut self, spec: &Spec, state: &State, nodes: &[Observation], now: Duration) -> Plan {
        let view = View::new(nodes);
        let mut draft = Draft::new(state, self.clock.advance(now));
        self.history.follow(&state.map, draft.now);
        let mut plan = if state.map.members.is_empty() {
            self.create(spec, &mut draft, &view)
        } else {
            self.maintain(spec, &mut draft, &view)
        };
        self.warn(&mut draft, &plan.summary);
        (plan.state, plan.events) = draft.finish();
        plan
    }

    /// How far the bytes or keys of the node that strays most are from its share, once any move is
    /// done: 0.2 is a fifth more or less. `None` before there is a placement. Changes no plan.
    pub fn imbalance(&self, nodes: &[Observation]) -> Option<f64> {
        let target = self.target.as_ref()?;
        let heard = nodes.iter().filter(|node| node.link == Link::Open).map(|node| node.id).collect();
        let mut sizes = vec![Size::default(); target.placement.copies.len()];
        sizes::take_reported(&mut sizes, &View::new(nodes), heard);
        Some(placement::imbalance(&target.domains, &target.placement, &sizes))
    }

    /// Makes the first map, once the nodes are there.
    fn create(&mut self, spec: &Spec, draft: &mut Draft, view: &View) -> Plan {
        let mut new = Draft::new(draft.stored, draft.clock);
        new.settings = spec.settings.clone();
        let mut health = self.detector.look(&new, view);
        members::admit(&mut new, view, &mut health, first(spec.nodes));
        let summary = status::before_first_map(spec, view, &health);
        let restart = rollout::restart(spec, &new, view, &health, NodeSet::EMPTY, spec.nodes);
        if self.patience.is_over(spec, health.heard == first(spec.nodes), draft.now)
            && !health.heard.is_empty()
            && (health.loading - health.unreadable).is_empty()
        {
            layout::begin(spec, &mut new);
            let (target, _) = Target::refresh(None, &mut new);
            if !disks::reopen(&mut new, view) {
                layout::assign_fresh(&mut new, &target.placement);
            }
            (self.target, *draft) = (Some(target), new);
        }
        Plan { state: None, processes: spec.nodes, restart, events: Vec::new(), summary }
    }

    fn maintain(&mut self, spec: &Spec, draft: &mut Draft, view: &View) -> Plan {
        let mut health = self.detector.look(draft, view);
        let wanted = layout::wanted(spec, draft);
        members::admit(draft, view, &mut health, wanted | draft.memo.spare());
        members::follow(draft, view, &health);
        let arrived = draft.member_ids() - (health.down - first(draft.memo.layout.nodes));
        let all_here = self.patience.is_over(spec, (first(spec.nodes) - arrived).is_empty(), draft.now);
        layout::adopt(spec, draft, view, health.down, all_here);
        let stopping = members::stopping(draft, view, &health);
        rollout::review(spec, draft, view, &health, stopping);

        let (mut target, solved) = Target::refresh(self.target.take(), draft);
        if solved {
            self.idle = None;
        }
        if Target::needs_room(draft) {
            self.refresh_sizes(draft, view, &health);
        }
        target.check_room(draft, view, &self.sizes);
        let conditions = Conditions::new(spec, draft, health, stopping, &target);
        let census = self.tend(spec, draft, view, &Course::new(&target.placement, conditions));

        // An operator that hears nobody cannot tell whether its map is the latest, so it stops nothing.
        let unknown =
            if health.fresh.is_empty() { view.processes(|it| it.problem.is_none()) } else { NodeSet::EMPTY };
        let in_use = wanted | draft.memo.layout.placed_on() | census.holders | unknown;
        members::update_states(draft, view, &health, &census);
        members::remove(draft, &health, reach(in_use | draft.memo.spare()));
        self.conclude(draft, &census, conditions.overdue);
        if all_here
            && !spec.paused
            && census.waiting == 0
            && stopping.is_empty()
            && !draft.is_changed()
            && draft.memo.rolling.is_none()
        {
            rollout::proceed(draft, view, &health, &census, reach(in_use));
            self.weigh(draft, view, &health, &mut target);
        }

        let (stuck, lagging) = (self.batches.stuck() & health.heard, self.lag.look(draft, view, &health));
        let status =
            Status { spec, draft, view, health, census, hold: &target.hold, stopping, stuck, lagging };
        let summary = status.summary();
        self.target = Some(target);
        let processes = reach(in_use | draft.memo.spare());
        let restart = rollout::restart(spec, draft, view, &health, census.voters, processes);
        Plan { state: None, processes, restart, events: Vec::new(), summary }
    }

    /// Takes the vnodes a step further, and counts what is left.
    fn tend(&mut self, spec: &Spec, draft: &mut Draft, view: &View, course: &Course) -> Census {
        let (epoch, conditions) = (draft.stored.map.epoch, course.conditions);
        let unchanged =
            |idle: &&Idle| (idle.epoch, idle.conditions) == (epoch, conditions) && !draft.is_changed();
        if let Some(idle) = self.idle.as_ref().filter(unchanged) {
            return idle.census;
        }
        self.refresh_sizes(draft, view, &conditions.health);
        let informed = !conditions.health.heard.is_empty();
        let survey = Survey { spec, view, course, history: &self.history, sizes: &self.sizes.of };
        if informed {
            survey.run(draft, &mut self.batches);
        }
        let census = Census::take(&draft.vnodes, course, &self.sizes.of);
        if census.moving == 0 && census.unserved == 0 {
            self.batches.reset();
        }
        let is_idle = informed && census.waiting == 0 && !draft.is_changed();
        self.idle = is_idle.then_some(Idle { epoch, conditions, census });
        census
    }

    fn refresh_sizes(&mut self, draft: &Draft, view: &View, health: &Health) {
        self.sizes.refresh(&draft.vnodes, view, health.heard, &self.history, draft.now);
    }

    fn conclude(&self, draft: &mut Draft, census: &Census, overdue: NodeSet) {
        let memo = &mut draft.memo;
        memo.short_by_design &=
            (memo.rolling.is_some() || census.short > 0) && memo.failed.is_empty() && overdue.is_empty();
        memo.copies_reached = memo.copies_reached.max(census.fewest_copies.min(memo.layout.copies()));
        let arrived = census.moving + census.blocked + census.unserved == 0 && census.unfilled.is_empty();
        if arrived && memo.moving.take().is_some() {
            let message =
                format!("Every vnode is in place, on {}", words::nodes(memo.layout.placed_on.len()));
            draft.note(Reason::MoveFinished, message);
        }
    }

    fn weigh(&mut self, draft: &mut Draft, view: &View, health: &Health, target: &mut Target) {
        let all_heard = (first(draft.memo.layout.nodes) - health.heard - health.down).is_empty();
        let undisturbed =
            all_heard && (target.domains.nodes - health.heard).is_empty() && !draft.is_changed();
        let free = draft.memo.moving.is_none()
            && draft.memo.spare.is_none()
            && !sizes::is_evicting(draft, view, health.heard);
        if undisturbed && free && target.is_due_for_weighing(draft.now) {
            self.refresh_sizes(draft, view, health);
            if target.weigh(draft, &self.sizes.of) {
                self.idle = None;
            }
        }
    }

    /// Gives an event when a stall or a long lag begins. Other troubles have events of their own.
    fn warn(&mut self, draft: &mut Draft, summary: &Summary) {
        for (warned, condition) in self.warned.iter_mut().zip([&summary.stalled, &summary.degraded]) {
            let reason = Some(condition.reason).filter(|reason| {
                matches!(reason, Reason::NodeCannotStart | Reason::DataDoesNotFit | Reason::ReplicaLagging)
                    || matches!(reason, Reason::DiskFull | Reason::DiskFailed | Reason::DiskKeyMissing)
            });
            if std::mem::replace(warned, reason) != reason && reason.is_some() {
                draft.note(condition.reason, condition.message.clone());
            }
        }
    }
}

/// How many ordinals it takes to include all of `nodes`.
fn reach(nodes: NodeSet) -> usize {
    nodes.0.checked_ilog2().map_or(0, |highest| highest as usize + 1)
}
