//! Carries out what a plan asks of the platform. Each kind of call has a task of its own, so that
//! one that hangs or keeps failing delays neither planning nor the others.

use std::sync::Arc;
use std::time::Duration;

use shoal_map::NodeId;
use shoal_planner::Event;
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::platform::bounded;
use super::{Platform, Status, Version, spawn};
use crate::channel;
use crate::metrics::Meter;

const RETRY: Duration = Duration::from_secs(1);
/// A move changes its progress with every batch.
const STATUS_SPACING: Duration = Duration::from_millis(200);
const CONFIRM_RETRY: Duration = Duration::from_millis(50);
const QUEUED_EVENTS: usize = 512;
const EVENT_ATTEMPTS: usize = 5;

/// What the latest plan wants of the processes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Orders {
    pub processes: usize,
    pub restart: Option<NodeId>,
    /// Of the record that the plan rests on.
    pub version: Option<Version>,
}

pub struct Actions {
    orders: watch::Sender<Option<Orders>>,
    status: watch::Sender<Option<Status>>,
    events: mpsc::Sender<Event>,
    doubts: Arc<Notify>,
    meter: Arc<Meter>,
}

impl Actions {
    pub fn start<P: Platform>(platform: &Arc<P>, meter: Arc<Meter>, tasks: &mut JoinSet<()>) -> Self {
        let (events, queued) = mpsc::channel(QUEUED_EVENTS);
        let actions = Self {
            orders: Default::default(),
            status: Default::default(),
            events,
            doubts: Arc::default(),
            meter,
        };
        let executor = || Executor {
            platform: platform.clone(),
            orders: actions.orders.subscribe(),
            doubts: actions.doubts.clone(),
        };
        spawn(tasks, executor().set_processes());
        spawn(tasks, executor().restart_nodes());
        spawn(tasks, executor().audit());
        spawn(tasks, publish_statuses(platform.clone(), actions.status.subscribe()));
        spawn(tasks, publish_events(platform.clone(), queued));
        actions
    }

    /// `None` withdraws the orders that have not been carried out.
    pub fn order(&self, orders: Option<Orders>) {
        channel::set(&self.orders, orders);
    }

    /// Withdraws orders that a plan, whose state is about to be stored, no longer gives.
    pub fn amend(&self, processes: usize, restart: Option<NodeId>) {
        let differ = |orders: &mut Orders| (orders.processes, orders.restart) != (processes, restart);
        self.orders.send_if_modified(|orders| orders.take_if(differ).is_some());
    }

    pub fn publish_status(&self, status: Status) {
        self.meter.figures().summary = Some(status.summary.clone());
        channel::set(&self.status, Some(status));
    }

    pub fn publish_events(&self, events: impl IntoIterator<Item = Event>) {
        for event in events {
            self.meter.count_event(event.reason);
            if let Err(unsent) = self.events.try_send(event) {
                give_up_on(&unsent.into_inner());
            }
        }
    }

    /// Ends when the stored record has been found to differ from the one behind the orders.
    pub async fn doubted(&self) {
        self.doubts.notified().await;
    }
}

struct Executor<P> {
    platform: Arc<P>,
    orders: watch::Receiver<Option<Orders>>,
    doubts: Arc<Notify>,
}

impl<P: Platform> Executor<P> {
    async fn set_processes(mut self) {
        let mut applied = None;
        while let Some(count) =
            self.next(|orders| Some(orders.processes).filter(|n| applied != Some(*n))).await
        {
            // A call that fails may have taken effect, so no count is known to be in force after it.
            applied = succeeded("set the number of nodes", self.platform.set_processes(count))
                .await
                .map(|()| count);
        }
    }

    async fn restart_nodes(mut self) {
        while let Some(node) = self.next(|orders| orders.restart).await {
            if succeeded("restart a node", self.platform.restart(node)).await.is_some() {
                // The order stands until the platform's view shows the restart.
                let withdrawn =
                    |orders: &Option<Orders>| orders.as_ref().and_then(|orders| orders.restart) != Some(node);
                let _ = tokio::time::timeout(RETRY, self.orders.wait_for(withdrawn)).await;
            }
        }
    }

    async fn audit(self) {
        loop {
            sleep(P::AUDIT_INTERVAL).await;
            self.confirmed().await;
        }
    }

    /// Waits for confirmed orders in which `pick` finds something to do.
    async fn next<T>(&mut self, pick: impl Fn(&Orders) -> Option<T>) -> Option<T> {
        loop {
            self.orders.wait_for(|orders| orders.as_ref().and_then(&pick).is_some()).await.ok()?;
            match self.confirmed().await.as_ref().and_then(&pick) {
                Some(work) => return Some(work),
                None => sleep(CONFIRM_RETRY).await,
            }
        }
    }

    /// The latest orders, if the store still holds what they were planned from. Compare-and-swap
    /// guards the map, and this keeps a supervisor that has been overtaken from stopping nodes.
    async fn confirmed(&self) -> Option<Orders> {
        let before = self.orders.borrow().clone()?;
        let stored = succeeded("read the map", self.platform.load()).await?.map(|(_, version)| version);
        let after = self.orders.borrow().clone()?;
        if stored == before.version || stored == after.version {
            return Some(after);
        }
        self.doubts.notify_one();
        None
    }
}

async fn publish_statuses<P: Platform>(platform: Arc<P>, mut statuses: watch::Receiver<Option<Status>>) {
    while statuses.changed().await.is_ok() {
        let Some(status) = statuses.borrow_and_update().clone() else { continue };
        match succeeded("publish the status", platform.publish_status(&status)).await {
            Some(()) => sleep(STATUS_SPACING).await,
            None => statuses.mark_changed(),
        }
    }
}

async fn publish_events<P: Platform>(platform: Arc<P>, mut events: mpsc::Receiver<Event>) {
    'events: while let Some(event) = events.recv().await {
        for _ in 0..EVENT_ATTEMPTS {
            if succeeded("publish an event", platform.publish_event(&event)).await.is_some() {
                continue 'events;
            }
        }
        give_up_on(&event);
    }
}

fn give_up_on(event: &Event) {
    tracing::warn!(reason = event.reason.name(), event = event.message, "an event was not published");
}

/// Logs a failure and pauses after it, so that the caller can try again at once.
pub(super) async fn succeeded<T>(purpose: &str, call: impl Future<Output = anyhow::Result<T>>) -> Option<T> {
    match bounded(call).await {
        Ok(value) => Some(value),
        Err(error) => {
            tracing::warn!(error = format!("{error:#}"), purpose, "a call to the platform failed");
            sleep(RETRY).await;
            None
        }
    }
}
