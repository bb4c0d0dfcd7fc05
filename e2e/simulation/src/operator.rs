//! An operator: hears reports, calls the planner, stores by compare-and-swap, and then pushes.

use std::rc::Rc;
use std::time::Duration;

use shoal_map::{Epoch, Lead, Map, NodeId, NodeSet, Report};
use shoal_planner::{Link, Observation, Plan, Planner, Reason, State, Summary};

use crate::scenario::Mode;
use crate::world::{Event, World};

const INTERVAL: Duration = Duration::from_millis(100);

/// A state, and its map in the form that is pushed.
#[derive(Default)]
pub struct Stored {
    pub state: State,
    pub map: Rc<Map>,
}

#[derive(Default)]
pub struct Operator {
    pub running: bool,
    /// Tells this process from earlier ones in the same slot.
    pub life: u32,
    pub paused_until: Duration,
    /// How far its wall clock is ahead.
    pub skew: Duration,
    /// For each node, until when nothing passes between the two.
    pub cut_until: Vec<Duration>,
    pub summary: Summary,
    planner: Planner,
    /// The epoch that the planner has last seen or made. Any other is another operator's work.
    continues: Epoch,
    /// The latest epoch that a node has reported.
    furthest: Epoch,
    /// `None` when the store has to be read.
    known: Option<Rc<Stored>>,
    /// A plan whose state is on its way to the store.
    storing: Option<(Duration, Plan)>,
    observations: Vec<Observation>,
    heard_at: Vec<Duration>,
    /// When the last report sent by each node arrives, which keeps reports in order.
    pub last_arrival: Vec<Duration>,
    unpushed: NodeSet,
    plans_at: Duration,
}

impl World<'_> {
    pub fn start_operator(&mut self, slot: usize, after: Duration) {
        let (starts, count) = (self.now + after, self.pods.len());
        let life = self.operators[slot].life + 1;
        self.operators[slot] = Operator {
            running: true,
            life,
            paused_until: starts,
            skew: self.up_to(Duration::from_secs(5)),
            cut_until: vec![Duration::ZERO; count],
            observations: self.ordinals().map(|id| Observation { id, ..Observation::default() }).collect(),
            heard_at: vec![starts; count],
            last_arrival: vec![Duration::ZERO; count],
            ..Operator::default()
        };
        self.schedule(starts, Event::Operate { slot, life });
    }

    pub fn hear(&mut self, slot: usize, node: NodeId, report: Report) {
        let (now, operator) = (self.now, &mut self.operators[slot]);
        let observation = &mut operator.observations[node.index()];
        let is_news = |last: &Report| {
            (last.incarnation, last.epoch, &last.unsettled, last.stopping, last.peers.len())
                != (report.incarnation, report.epoch, &report.unsettled, report.stopping, report.peers.len())
        };
        if observation.link != Link::Open || observation.report.as_ref().is_none_or(is_news) {
            operator.plans_at = now;
        }
        if operator.known.as_ref().is_some_and(|known| report.epoch < known.map.epoch)
            && now - operator.heard_at[node.index()] >= INTERVAL / 2
        {
            operator.unpushed.insert(node);
        }
        operator.furthest = operator.furthest.max(report.epoch);
        observation.hear(report);
        operator.heard_at[node.index()] = now;
    }

    /// One turn of the operator's loop.
    pub fn operate(&mut self, slot: usize) {
        let (now, store_is_up) = (self.now, self.store_down_until <= self.now);
        if self.operators[slot].paused_until > now {
            return;
        }
        if let Some((_, plan)) = self.operators[slot].storing.take_if(|(due, _)| *due <= now) {
            self.store(slot, plan, store_is_up);
        }
        let operator = &mut self.operators[slot];
        if operator.storing.is_none()
            && operator.known.as_ref().is_some_and(|it| it.map.epoch < operator.furthest)
        {
            operator.known = None;
        }
        if operator.known.is_none() && store_is_up {
            if operator.continues != self.stored.map.epoch {
                operator.planner = Planner::default();
            }
            (operator.known, operator.unpushed) = (Some(self.stored.clone()), NodeSet(u128::MAX));
            operator.continues = self.stored.map.epoch;
        }
        self.push(slot);
        self.observe(slot);
        let operator = &mut self.operators[slot];
        let free = operator.storing.is_none() && operator.plans_at <= now;
        let Some(known) = operator.known.clone().filter(|_| free) else { return };
        operator.plans_at = now + INTERVAL;
        let wall_clock = Duration::from_secs(1_800_000_000) + operator.skew + now;
        let plan = operator.planner.plan(&self.spec, &known.state, &operator.observations, wall_clock);
        if plan.state.is_some() {
            let due = now + self.delay() + self.delay();
            self.operators[slot].storing = Some((due, plan));
        } else if store_is_up {
            self.carry_out(slot, plan);
        }
    }

    fn observe(&mut self, slot: usize) {
        for id in self.ordinals() {
            let (pod, operator) = (&self.pods[id.index()], &self.operators[slot]);
            let seen =
                operator.observations[id.index()].process.as_ref().map(|it| (it.outdated, it.terminating));
            let actual = pod.exists.then_some((pod.template != self.template, pod.terminating));
            let process = (seen != actual).then(|| self.describe(id));

            let operator = &mut self.operators[slot];
            let (observation, silence) =
                (&mut operator.observations[id.index()], self.now - operator.heard_at[id.index()]);
            let reachable = operator.cut_until[id.index()] <= self.now && !pod.vanished;
            let link = match (&pod.node, observation.link) {
                (None, _) if reachable && pod.exists => Link::Refused,
                (None, _) if reachable => Link::Unreachable,
                // A stream that brings nothing is given up in the end.
                (_, Link::Open) if silence < Duration::from_secs(3) => Link::Open,
                _ => Link::Unreachable,
            };
            if link != observation.link || process.is_some() {
                operator.plans_at = self.now;
            }
            (observation.link, observation.silence) = (link, silence);
            if let Some(process) = process {
                observation.process = process;
            }
        }
    }

    fn store(&mut self, slot: usize, mut plan: Plan, store_is_up: bool) {
        let known = self.operators[slot].known.take();
        self.operators[slot].plans_at = self.now;
        let Some(state) = plan.state.take().filter(|_| store_is_up) else { return };
        if !known.is_some_and(|known| Rc::ptr_eq(&known, &self.stored)) {
            self.tally.conflicts += 1;
            return;
        }
        self.account(&state.map, plan.events.iter().any(|event| event.reason == Reason::DataLost));
        self.operators[slot].continues = state.map.epoch;
        self.stored = Rc::new(Stored { map: Rc::new(state.map.clone()), state });
        self.carry_out(slot, plan);
    }

    /// Notes the elections and handovers in a new map, and the losses that were declared with it.
    fn account(&mut self, map: &Map, data_lost: bool) {
        self.tally.epochs += 1;
        let old_map = self.stored.map.clone();
        let mut lurking = self.scenario.mode != Mode::Planned && self.rng.u8(..8) == 0;
        for ((vnode, new), old) in map.assignments().zip(&old_map.vnodes).filter(|((_, new), old)| new != old)
        {
            if self.history.is_hot(vnode) {
                self.log(format_args!("epoch {} vnode {vnode}: {new:?}", map.epoch));
                if lurking && self.rng.bool() {
                    lurking = false;
                    self.schedule(self.now, Event::Ambush { vnode, sprung: false });
                }
            }
            let elected = old.lead == Lead::Vacant && new.lead != Lead::Vacant;
            self.tally.elections += u64::from(elected);
            self.tally.handovers +=
                u64::from(matches!(new.lead, Lead::Handover { .. }) && new.term != old.term);
            if elected && data_lost {
                self.tally.losses += 1;
                self.history.declare_loss(
                    vnode,
                    self.now,
                    matches!(new.lead, Lead::Fresh(_)),
                    map.settings.consistency,
                );
            }
        }
    }

    fn carry_out(&mut self, slot: usize, plan: Plan) {
        for event in &plan.events {
            self.log(format_args!("operator {slot}: {}: {}", event.reason.name(), event.message));
        }
        self.processes = plan.processes;
        if let Some(pod) = plan.restart.map(|id| &mut self.pods[id.index()]) {
            pod.terminating |= pod.exists && pod.template != self.template;
        }
        self.operators[slot].summary = plan.summary;
    }

    fn push(&mut self, slot: usize) {
        let Some(map) = self.operators[slot].known.as_ref().map(|known| known.map.clone()) else { return };
        let unpushed = std::mem::take(&mut self.operators[slot].unpushed);
        for node in self.ordinals().filter(|&node| unpushed.contains(node)) {
            let reachable = self.operators[slot].cut_until[node.index()] <= self.now;
            if let Some(incarnation) = self.node(node).filter(|_| reachable).map(|node| node.incarnation) {
                let arrives = self.now + self.delay();
                self.schedule(arrives, Event::Map { node, incarnation, map: map.clone() });
            }
        }
    }

    /// Whether the operator has seen the latest state through, and calls the cluster ready.
    pub fn is_ready(&self, slot: usize) -> bool {
        let operator = &self.operators[slot];
        let current = operator.known.as_ref().is_some_and(|known| Rc::ptr_eq(known, &self.stored));
        current
            && operator.storing.is_none()
            && operator.summary.ready.holds
            && !operator.summary.reconciling.holds
    }
}
