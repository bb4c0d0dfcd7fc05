//! The clock, the queue of events, and the three phases of a run: start, faults and healing.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use shoal_map::{Assignment, Incarnation, Map, NodeId, Report, Vnode};
use shoal_planner::Spec;
use shoal_replication::{Contents, Outcome, TICK};

use crate::data::Data;
use crate::history::{History, Status};
use crate::network::Stream;
use crate::node::Node;
use crate::operator::{Operator, Stored};
use crate::platform::Pod;
use crate::scenario::{Mode, Scenario};
use crate::{Tally, Verdict, Violation};

const HEARTBEAT: Duration = Duration::from_millis(100);
const OPERATOR_TURN: Duration = Duration::from_millis(5);
const PLATFORM_TURN: Duration = Duration::from_millis(30);
const REQUEST_INTERVAL: Duration = Duration::from_millis(6);
const TIME_TO_CONVERGE: Duration = Duration::from_secs(180);

pub enum Event {
    Tick { node: NodeId, incarnation: Incarnation },
    Deliver { from: NodeId, to: NodeId },
    Map { node: NodeId, incarnation: Incarnation, map: Rc<Map> },
    SendReport { node: NodeId },
    Report { slot: usize, life: u32, node: NodeId, report: Box<Report> },
    Operate { slot: usize, life: u32 },
    Platform,
    NewRequest,
    Request { request: usize, node: NodeId },
    Fault,
    Ambush { vnode: Vnode, sprung: bool },
}

pub struct World<'a> {
    pub scenario: &'a Scenario,
    pub rng: Rng,
    pub now: Duration,
    pub spec: Spec,
    pub template: u32,
    pub processes: usize,
    pub pods: Vec<Pod>,
    pub streams: Vec<Stream>,
    pub operators: [Operator; 2],
    pub stored: Rc<Stored>,
    pub store_down_until: Duration,
    pub slow_until: Duration,
    pub cuts_until: Duration,
    /// Until when the latest failure of a node may still have effects.
    pub failing_until: Duration,
    pub history: History,
    pub tally: Tally,
    faults_until: Duration,
    /// Nanoseconds, and an index into `events`.
    queue: BinaryHeap<Reverse<(u64, usize)>>,
    events: Vec<Option<Event>>,
    free_events: Vec<usize>,
    verdict: Verdict,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        // A rollout may add a process.
        let ordinals = scenario.sizes.end() + 2;
        Self {
            scenario,
            rng: Rng::with_seed(!scenario.seed),
            now: Duration::ZERO,
            spec: scenario.spec.clone(),
            template: 0,
            processes: 0,
            pods: (0..ordinals).map(|_| Pod::default()).collect(),
            streams: (0..ordinals * ordinals).map(|_| Stream::default()).collect(),
            operators: Default::default(),
            stored: Rc::default(),
            store_down_until: Duration::ZERO,
            slow_until: Duration::ZERO,
            cuts_until: Duration::ZERO,
            failing_until: Duration::ZERO,
            history: History::new(scenario.spec.vnodes),
            tally: Tally::default(),
            faults_until: Duration::ZERO,
            queue: BinaryHeap::new(),
            events: Vec::new(),
            free_events: Vec::new(),
            verdict: Ok(()),
        }
    }

    pub fn run(mut self) -> Result<Tally, (Violation, String)> {
        self.log(format_args!("{:?}", self.scenario));
        self.start_operator(0, Duration::ZERO);
        self.schedule(self.now, Event::Platform);
        self.converge()?;

        self.faults_until = self.now + self.scenario.duration;
        self.schedule(self.now, Event::NewRequest);
        self.schedule(self.now + HEARTBEAT, Event::Fault);
        self.run_until(self.faults_until)?;

        // Every fault ends by itself. What is left is to go back to one operator.
        self.log(format_args!("healing"));
        (self.spec.paused, self.operators[1].running) = (false, false);
        self.start_operator(0, Duration::ZERO);
        self.run_until(self.now.max(self.failing_until).max(self.cuts_until))?;
        self.converge()?;
        self.judge()
    }

    /// Runs until the cluster has been ready for long enough that nothing is in flight.
    fn converge(&mut self) -> Verdict {
        let (deadline, mut calm) = (self.now + TIME_TO_CONVERGE, 0);
        while calm < 3 {
            if self.now > deadline {
                let map = &self.stored.map;
                let odd =
                    map.assignments().find(|(_, it)| it.holders() != it.voters() || it.primary().is_none());
                return Err((Violation::NoConvergence, format!("{:?}; {odd:?}", self.operators[0].summary)));
            }
            self.run_until(self.now + HEARTBEAT)?;
            // A cluster is ready while a replica still catches up.
            let mut copies = self.pods.iter().flat_map(|pod| &pod.node).flat_map(|node| &node.copies);
            let level = !copies.any(|(copy, _)| copy.needs_attention());
            calm = if self.is_ready(0) && level && self.now > self.slow_until { calm + 1 } else { 0 };
        }
        Ok(())
    }

    fn judge(mut self) -> Result<Tally, (Violation, String)> {
        let outcome = self.identical_copies()?;
        for operation in &self.history.operations {
            match operation.status {
                Status::Acknowledged(_) => self.tally.acknowledged += 1,
                Status::Unknown => self.tally.unknown += 1,
                Status::Refused | Status::Waiting => self.tally.refused += 1,
            }
        }
        let covered = self.scenario.mode != Mode::Wild;
        if covered {
            self.history.forgive_nothing();
        }
        self.history.check(&outcome, self.now)?;
        if covered && self.tally.losses > 0 {
            return Err((Violation::NeedlessLoss, format!("declared for {} vnodes", self.tally.losses)));
        }
        let mut operations = self.history.operations.iter().enumerate();
        match operations.find(|(_, it)| !matches!(it.status, Status::Acknowledged(_))) {
            Some(failed) if self.scenario.mode == Mode::Planned => {
                Err((Violation::ClientError, format!("{failed:?}")))
            }
            _ => Ok(self.tally),
        }
    }

    /// What each vnode holds, provided that the spec's number of copies agree and no other is left.
    fn identical_copies(&self) -> Result<Vec<Data>, (Violation, String)> {
        let nodes = || self.pods.iter().filter_map(|pod| pod.node.as_ref());
        let wanted = self.spec.nodes.min(self.spec.factor.into());
        let agree = |(vnode, assignment): (Vnode, &Assignment)| {
            let (holders, others): (Vec<_>, Vec<_>) =
                nodes().partition(|node| assignment.holders().contains(node.id));
            let copies: Vec<&Data> = holders.iter().map(|node| &node.copies[vnode.index()].1).collect();
            let tidy = others.iter().all(|node| node.copies[vnode.index()].1.is_empty());
            if tidy && copies.len() == wanted && copies.iter().all(|copy| *copy == copies[0]) {
                return Ok(copies[0].clone());
            }
            Err((Violation::Diverged, format!("vnode {vnode}, {assignment:?}, has the copies {copies:?}")))
        };
        self.stored.map.assignments().map(agree).collect()
    }

    fn run_until(&mut self, end: Duration) -> Verdict {
        while let Some(&Reverse((at, index))) =
            self.queue.peek().filter(|next| u128::from(next.0.0) <= end.as_nanos())
        {
            self.queue.pop();
            self.now = Duration::from_nanos(at);
            self.free_events.push(index);
            if let Some(event) = self.events[index].take() {
                self.handle(event);
            }
        }
        self.now = end;
        self.verdict.clone()
    }

    pub fn schedule(&mut self, at: Duration, event: Event) {
        let index = self.free_events.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() - 1
        });
        self.events[index] = Some(event);
        self.queue.push(Reverse((at.as_nanos() as u64, index)));
    }

    fn handle(&mut self, event: Event) {
        let is_current = |operator: &Operator, life| operator.running && operator.life == life;
        match event {
            Event::Tick { node, incarnation } => self.tick(node, incarnation),
            Event::Deliver { from, to } => self.deliver(from, to),
            Event::Map { node, incarnation, map } => self.apply_map(node, incarnation, map),
            Event::SendReport { node } => self.send_report(node),
            Event::Report { slot, life, node, report } if is_current(&self.operators[slot], life) => {
                self.hear(slot, node, *report);
            }
            Event::Operate { slot, life } if is_current(&self.operators[slot], life) => {
                self.operate(slot);
                self.schedule(self.now + OPERATOR_TURN, event);
            }
            Event::Platform => {
                if self.store_down_until <= self.now {
                    self.run_platform();
                }
                self.schedule(self.now + PLATFORM_TURN, event);
            }
            Event::NewRequest if self.now < self.faults_until => {
                self.issue_request();
                let next = self.now + self.up_to(REQUEST_INTERVAL * 2);
                self.schedule(next, event);
            }
            Event::Request { request, node } => self.serve(request, node),
            Event::Fault if self.now < self.faults_until => {
                self.strike();
                // Some faults come in bursts, to strike while the last is being handled.
                let longest =
                    if self.rng.u8(..4) == 0 { HEARTBEAT } else { self.scenario.fault_interval * 2 };
                let next = self.now + self.up_to(longest);
                self.schedule(next, event);
            }
            Event::Ambush { vnode, sprung } if self.now < self.faults_until => self.ambush(vnode, sprung),
            _ => {}
        }
    }

    fn tick(&mut self, id: NodeId, incarnation: Incarnation) {
        let (now, chunks, audited) =
            (self.now, self.scenario.chunks_per_tick, self.rng.usize(..self.spec.vnodes));
        let Some(node) = self.node(id).filter(|node| node.incarnation == incarnation) else { return };
        if node.paused_until <= now {
            node.tick(chunks, audited);
            node.wires.news |= now - node.reported_at >= HEARTBEAT - TICK / 2;
            self.collect(id);
        }
        self.schedule(now + TICK, Event::Tick { node: id, incarnation });
    }

    fn apply_map(&mut self, id: NodeId, incarnation: Incarnation, map: Rc<Map>) {
        let now = self.now;
        let Some(node) = self.node(id).filter(|node| node.incarnation == incarnation) else { return };
        if node.paused_until > now {
            let wakes = node.paused_until + self.delay();
            return self.schedule(wakes, Event::Map { node: id, incarnation, map });
        }
        node.fetching = false;
        node.apply(&map);
        self.collect(id);
    }

    /// Takes what a node has produced: answers, frames and a report.
    pub fn collect(&mut self, id: NodeId) {
        let now = self.now;
        let Some(node) = self.pods[id.index()].node.as_mut().filter(|node| node.paused_until <= now) else {
            return;
        };
        for (request, _) in
            node.wires.resolved.drain(..).filter(|(_, outcome)| *outcome == Outcome::Committed)
        {
            self.history.operations[request].status = Status::Acknowledged(now);
        }
        if let Some(vnode) = node.wires.mismatch.take() {
            self.verdict =
                Err((Violation::Diverged, format!("node {id} found vnode {vnode} to differ at {now:?}")));
        }
        let unflushed = std::mem::take(&mut node.wires.unflushed);
        if node.wires.news && !std::mem::replace(&mut node.report_due, true) {
            self.schedule(now + Duration::from_millis(2), Event::SendReport { node: id });
        }
        unflushed.iter().for_each(|peer| self.transmit(id, peer));
    }

    fn send_report(&mut self, id: NodeId) {
        let now = self.now;
        let Some(node) = self.node(id) else { return };
        node.report_due = false;
        if node.paused_until > now {
            return;
        }
        let with_usage = now - node.counted_at >= Duration::from_secs(1);
        (node.reported_at, node.wires.news) = (now, false);
        node.counted_at = if with_usage { now } else { node.counted_at };
        let report = node.report(now, with_usage);
        for slot in 0..self.operators.len() {
            let (delay, operator) = (self.delay(), &mut self.operators[slot]);
            if operator.running
                && operator.cut_until[id.index()] <= now
                && operator.paused_until <= now + HEARTBEAT
            {
                let last = &mut operator.last_arrival[id.index()];
                *last = (now + delay).max(*last + Duration::from_nanos(1));
                let (arrives, life) = (*last, operator.life);
                self.schedule(
                    arrives,
                    Event::Report { slot, life, node: id, report: Box::new(report.clone()) },
                );
            }
        }
    }

    pub fn node(&mut self, id: NodeId) -> Option<&mut Node> {
        self.pods[id.index()].node.as_mut()
    }

    pub fn ordinals(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.pods.len() as u8).map(NodeId)
    }

    pub fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_nanos(self.rng.u64(1..=longest.as_nanos() as u64))
    }

    /// Of one message.
    pub fn delay(&mut self) -> Duration {
        self.up_to(if self.now < self.slow_until { HEARTBEAT } else { self.scenario.latency })
    }

    pub fn log(&self, line: fmt::Arguments) {
        if self.scenario.trace {
            println!("{:>9.4} {line}", self.now.as_secs_f64());
        }
    }
}
