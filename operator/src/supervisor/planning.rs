//! The supervisor's loop: observe, plan, store, push, act.

use std::sync::Arc;
use std::time::{Duration, Instant};

use shoal_map::{Epoch, Lead, Map, NodeId};
use shoal_planner::{Condition, Event, Link, Observation, Plan, Planner, Reason, Spec, State, Summary};
use tokio::sync::watch;
use tokio::time::sleep;

use super::actions::{Actions, Orders};
use super::ledger::{Ledger, Standing};
use super::nodes::Nodes;
use super::{Desired, Platform, Processes, Status, StoreError};
use crate::clock::unix_time;
use crate::metrics::Meter;

const TICK: Duration = Duration::from_millis(100);
/// While no node has an address there is no map and no report, so only a new spec or process can change
/// a plan, and either ends the wait. Timers count little of this time: the first nodes to start still
/// wait for the others.
const TICK_WITHOUT_NODES: Duration = Duration::from_secs(1);
const SHORTEST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// The store must fail for this long before the status says so.
const STALLED_AFTER: Duration = Duration::from_secs(2);
const WEIGH_INTERVAL: Duration = Duration::from_secs(2);
/// A recovered map skips this many epochs, because a node that is out of reach may hold a later
/// one, and two different maps must never share an epoch.
const RECOVERY_LEAP: u64 = 1000;

pub struct Planning<P> {
    desired: watch::Receiver<Desired>,
    processes: watch::Receiver<Processes>,
    nodes: Nodes,
    ledger: Ledger<P>,
    actions: Actions,
    meter: Arc<Meter>,
    /// When the imbalance is next measured.
    weigh_at: Instant,
    planner: Planner,
    summary: Summary,
    trust: Option<u64>,
    regions: Option<crate::regions::Standing>,
    /// A state whose storing may or may not have happened, and the events that go with it.
    unconfirmed: Option<(Arc<State>, Vec<Event>)>,
}

enum Next {
    AtOnce,
    OnChange,
}

impl<P: Platform> Planning<P> {
    pub fn new(
        desired: watch::Receiver<Desired>,
        processes: watch::Receiver<Processes>,
        nodes: Nodes,
        ledger: Ledger<P>,
        actions: Actions,
        meter: Arc<Meter>,
    ) -> Self {
        let (planner, summary) = Default::default();
        let weigh_at = Instant::now();
        Self {
            desired,
            processes,
            nodes,
            ledger,
            actions,
            meter,
            weigh_at,
            planner,
            summary,
            trust: None,
            regions: None,
            unconfirmed: None,
        }
    }

    pub async fn run(mut self) {
        let mut failing_since: Option<Instant> = None;
        loop {
            let started = Instant::now();
            match self.step().await {
                Ok(Next::AtOnce) => failing_since = None,
                Ok(Next::OnChange) => {
                    failing_since = None;
                    let tick = if self.nodes.has_addresses() { TICK } else { TICK_WITHOUT_NODES };
                    self.wait(started + tick).await;
                }
                Err(error) => {
                    self.actions.order(None);
                    let failing_for = failing_since.get_or_insert(started).elapsed();
                    self.back_off(error, failing_for).await;
                }
            }
        }
    }

    async fn wait(&mut self, tick: Instant) {
        tokio::select! {
            () = tokio::time::sleep_until(tick.into()) => {}
            () = self.nodes.news() => {}
            () = self.actions.doubted() => self.ledger.doubt(),
            Ok(()) = self.desired.changed() => {}
            Ok(()) = self.processes.changed() => {}
        }
    }

    async fn back_off(&mut self, error: StoreError, failing_for: Duration) {
        if let StoreError::Conflict = error {
            // Jitter lets one of two supervisors get ahead.
            return sleep(SHORTEST_RETRY.mul_f32(fastrand::f32())).await;
        }
        tracing::warn!(%error, "cannot store the map");
        self.meter.figures().map_errors += 1;
        if failing_for >= STALLED_AFTER {
            let message = format!("nodes keep their map, and nothing can fail over or move: {error}");
            let stalled = Condition { holds: true, reason: Reason::MapNotStored, message };
            let ready = Condition { holds: false, ..stalled.clone() };
            self.summary =
                Summary { ready, stalled, may_disrupt: false, ..std::mem::take(&mut self.summary) };
            let generation = self.desired.borrow().generation;
            self.publish_status(generation);
        }
        sleep(failing_for.clamp(SHORTEST_RETRY, LONGEST_RETRY)).await;
    }

    async fn step(&mut self) -> Result<Next, StoreError> {
        // Before the processes, which a platform marks as outdated before it announces a generation.
        let Desired { spec, generation } = self.desired.borrow_and_update().clone();
        self.meter.figures().desired_nodes = Some(spec.nodes);
        let mut nodes = self.observe();
        // Found before the store is read: a node that is still ahead of the store after that cannot
        // be explained by another supervisor, which stores before it pushes.
        let furthest = furthest(&nodes);
        let is_ahead = |ledger: &Ledger<P>| furthest.filter(|(epoch, _)| *epoch > ledger.epoch());
        if self.ledger.standing() != Standing::Current || is_ahead(&self.ledger).is_some() {
            self.reload().await?;
            nodes = self.observe();
        }
        let ahead = is_ahead(&self.ledger).map(|(_, node)| node);
        let lost = ahead.is_some() || self.ledger.standing() == Standing::Lost;
        let awaited = nodes.iter().any(|node| may_yet_answer(node, &spec));
        if lost {
            self.actions.order(None);
            return if awaited { Ok(Next::OnChange) } else { self.recover(ahead).await };
        }
        if furthest_epoch(&nodes) > self.ledger.epoch() {
            return Ok(Next::AtOnce);
        }
        // Only a node with a map can show that the store has not been emptied or rolled back.
        if awaited && furthest_epoch(&nodes) == Epoch::default() {
            if self.ledger.epoch() == Epoch::default() {
                let running = nodes.iter().map(|node| node.id.index() + 1).max().unwrap_or_default();
                self.order(running.max(spec.nodes), None);
            }
            return Ok(Next::OnChange);
        }
        self.nodes.push(&self.ledger.state().map);
        self.trust = common_trust(&nodes);
        let heard =
            nodes.iter().filter(|node| node.link == Link::Open).filter_map(|node| node.report.as_ref());
        let lags = heard.flat_map(|report| &report.regions);
        self.regions =
            spec.settings.regions.as_ref().map(|regions| crate::regions::Standing::of(regions, lags));
        let plan = self.plan(spec, nodes).await;
        self.carry_out(plan, generation).await
    }

    fn observe(&mut self) -> Vec<Observation> {
        self.nodes.observe(&self.processes.borrow_and_update(), &self.ledger.state().map)
    }

    async fn reload(&mut self) -> anyhow::Result<()> {
        let before = self.ledger.state().clone();
        self.ledger.reload().await?;
        match self.unconfirmed.take() {
            Some((state, events)) if state == *self.ledger.state() => self.announce(&before, events),
            // Its caches and timers are about a history that someone else has continued.
            _ if before != *self.ledger.state() => self.planner = Planner::default(),
            _ => {}
        }
        Ok(())
    }

    /// Stores the newest map that is left: the one of the node that is `ahead`, or else our own copy.
    async fn recover(&mut self, ahead: Option<NodeId>) -> Result<Next, StoreError> {
        let mut state = State::clone(self.ledger.state());
        if let Some(node) = ahead {
            state = State { map: self.nodes.fetch_map(node).await?, ..State::default() };
            self.planner = Planner::default();
        }
        let message =
            format!("the stored map was missing or out of date, and epoch {} was put back", state.map.epoch);
        state.map.epoch.0 += RECOVERY_LEAP;
        self.store(state, vec![Event { reason: Reason::MapRebuilt, message }]).await?;
        Ok(Next::AtOnce)
    }

    /// Off the runtime's threads, which carry the heartbeats of every cluster.
    async fn plan(&mut self, spec: Spec, nodes: Vec<Observation>) -> Plan {
        let (mut planner, state) = (std::mem::take(&mut self.planner), self.ledger.state().clone());
        let now = unix_time();
        let meter = (Instant::now() >= self.weigh_at).then(|| self.meter.clone());
        if meter.is_some() {
            self.weigh_at = Instant::now() + WEIGH_INTERVAL;
        }
        let planned = tokio::task::spawn_blocking(move || {
            let plan = planner.plan(&spec, &state, &nodes, now);
            if let Some(meter) = meter {
                let imbalance = planner.imbalance(&nodes);
                meter.figures().imbalance = imbalance;
            }
            (plan, planner)
        });
        match planned.await.map_err(|error| error.try_into_panic()) {
            Ok((plan, planner)) => {
                self.planner = planner;
                plan
            }
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    async fn carry_out(&mut self, plan: Plan, generation: i64) -> Result<Next, StoreError> {
        let next = match plan.state {
            Some(state) => {
                self.actions.amend(plan.processes, plan.restart);
                self.store(state, plan.events).await?;
                Next::AtOnce
            }
            None => {
                self.actions.publish_events(plan.events);
                Next::OnChange
            }
        };
        self.order(plan.processes, plan.restart);
        self.summary = plan.summary;
        self.publish_status(generation);
        Ok(next)
    }

    async fn store(&mut self, state: State, events: Vec<Event>) -> Result<(), StoreError> {
        let (before, state) = (self.ledger.state().clone(), Arc::new(state));
        match self.ledger.store(state.clone()).await {
            Ok(()) => {
                self.nodes.push(&state.map);
                self.announce(&before, events);
                Ok(())
            }
            Err(StoreError::Conflict) => Err(StoreError::Conflict),
            Err(error) => {
                self.unconfirmed = Some((state, events));
                Err(error)
            }
        }
    }

    /// For a state of this supervisor's that is now known to have been stored over `before`.
    fn announce(&self, before: &State, events: Vec<Event>) {
        let failed_over = deposes_a_primary(&before.map, &self.ledger.state().map);
        self.meter.figures().failovers += u64::from(failed_over);
        self.actions.publish_events(events);
    }

    fn order(&self, processes: usize, restart: Option<NodeId>) {
        self.actions.order(Some(Orders { processes, restart, version: self.ledger.version().cloned() }));
    }

    fn publish_status(&self, generation: i64) {
        self.actions.publish_status(Status {
            generation,
            epoch: self.ledger.epoch(),
            summary: self.summary.clone(),
            trust: self.trust,
            regions: self.regions.clone(),
        });
    }
}

/// Every failover begins so, and no planned handover does.
fn deposes_a_primary(before: &Map, after: &Map) -> bool {
    before
        .vnodes
        .iter()
        .zip(&after.vnodes)
        .any(|(old, new)| old.lead != Lead::Vacant && new.lead == Lead::Vacant)
}

/// The latest epoch that a node which can be asked for its map has reported.
fn furthest(nodes: &[Observation]) -> Option<(Epoch, NodeId)> {
    let open = nodes.iter().filter(|node| node.link == Link::Open);
    open.filter_map(|node| Some((node.report.as_ref()?.epoch, node.id))).max()
}

fn furthest_epoch(nodes: &[Observation]) -> Epoch {
    furthest(nodes).unwrap_or_default().0
}

/// A process that has yet to start will read the files as they are then.
fn common_trust(nodes: &[Observation]) -> Option<u64> {
    let may_run = |node: &&Observation| {
        node.link != Link::Refused && node.process.as_ref().is_some_and(|it| !it.peer_address.is_empty())
    };
    let mut trusts = nodes.iter().filter(may_run).map(|node| node.report.as_ref().map(|report| report.trust));
    let first = trusts.next()?;
    first.filter(|_| trusts.all(|trust| trust == first))
}

fn may_yet_answer(node: &Observation, spec: &Spec) -> bool {
    let has_address = node.process.as_ref().is_none_or(|process| !process.peer_address.is_empty());
    has_address && node.link == Link::Unreachable && node.silence < spec.settings.failure_timeout
}
