//! Loads from a source, at a key's primary. There is one for a key however many ask. A request does
//! not get its reply from the load: it waits for it, and is then run again.
//!
//! A write forgets the key's load, under the vnode's lock. One that was forgotten stores nothing.
//! A write that goes through takes the place of a load, and every request for its key waits.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use shoal_map::Vnode;
use shoal_source::{Failure, FailureKind, Found, Source};
use shoal_store::{Attributes, Key};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::keyspace::Count;
use super::site::visit;
use super::{ABSENT, Keyspace, STALE, Site};
use crate::clock;
use crate::commands::Error;
use crate::data::{self, Change};
use crate::node::Node;
use crate::routing::Ticket;

/// How long the outcome of a load is kept for the requests that waited for it.
const LINGER: Duration = Duration::from_millis(500);
/// About what a load takes while it waits for a connection, besides two copies of its key.
pub(super) const LOAD_BYTES: usize = 1 << 10;

/// One vnode's. Boxed, so that a vnode with none pays one word.
#[derive(Default)]
pub struct Loads(Option<Box<ByKey>>);

#[derive(Default)]
struct ByKey(HashMap<Box<[u8]>, Load>);

struct Load {
    stage: Stage,
    waiting: Vec<Ticket>,
    /// Its task can tell when this is gone.
    _remembered: oneshot::Receiver<()>,
}

pub(super) enum Stage {
    Running,
    /// What it found is stored, and has not been read yet.
    Landed,
    Failed {
        error: Error,
        allows_stale: bool,
    },
    /// Not a load, but a write on its way to the source.
    Writing {
        previous: Option<Previous>,
    },
}

/// What a key held before a write, to be served as stale if that fails.
pub(super) struct Previous {
    pub value: Vec<u8>,
    pub until_ms: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Miss,
    Refresh,
}

impl Drop for Load {
    fn drop(&mut self) {
        self.waiting.drain(..).for_each(Ticket::run_again);
    }
}

impl Loads {
    pub(super) fn stage(&self, key: &[u8]) -> Option<&Stage> {
        Some(&self.0.as_ref()?.0.get(key)?.stage)
    }

    pub fn wait(&mut self, key: &[u8], ticket: Ticket) {
        match self.0.as_mut().and_then(|loads| loads.0.get_mut(key)) {
            Some(load) => load.waiting.push(ticket),
            None => ticket.run_again(),
        }
    }

    pub fn forget(&mut self, key: &[u8]) {
        self.0.take_if(|loads| loads.0.remove(key).is_some() && loads.0.is_empty());
    }

    /// A write cannot be called back, but it forgets what it replaced.
    pub fn forget_where(&mut self, doomed: impl Fn(&[u8]) -> bool) {
        self.0.take_if(|loads| {
            loads.0.retain(|key, load| match &mut load.stage {
                _ if !doomed(key) => true,
                Stage::Writing { previous } => {
                    *previous = None;
                    true
                }
                _ => false,
            });
            loads.0.is_empty()
        });
    }

    /// What it returns is closed once the key is forgotten.
    fn begin(&mut self, key: &[u8], stage: Stage) -> oneshot::Sender<()> {
        let (record, remembered) = oneshot::channel();
        let load = Load { stage, waiting: Vec::new(), _remembered: remembered };
        self.0.get_or_insert_default().0.insert(key.into(), load);
        record
    }

    pub(super) fn lock(&mut self, key: &[u8], previous: Option<Previous>) -> oneshot::Sender<()> {
        self.begin(key, Stage::Writing { previous })
    }

    pub(super) fn unlock(&mut self, key: &[u8]) -> Option<Previous> {
        let previous = match &mut self.0.as_mut()?.0.get_mut(key)?.stage {
            Stage::Writing { previous } => previous.take(),
            _ => None,
        };
        self.forget(key);
        previous
    }

    fn end(&mut self, key: &[u8], stage: Stage) {
        if let Some(load) = self.0.as_mut().and_then(|loads| loads.0.get_mut(key)) {
            load.stage = stage;
            load.waiting.drain(..).for_each(Ticket::run_again);
        }
    }
}

/// False if too many loads are under way on this node.
pub(super) fn start(
    keyspace: &Arc<Keyspace>,
    source: &Arc<Source>,
    site: &mut Site<'_, '_>,
    key: Key<'_>,
    purpose: Purpose,
) -> bool {
    let (node, vnode) = (site.node, site.vnode);
    let bytes = (LOAD_BYTES + 2 * key.bytes.len()) as u32;
    let Ok(room) = node.keyspaces.load_room.try_acquire_many(bytes) else { return false };
    let record = site.state.loads.begin(key.bytes, Stage::Running);
    keyspace.count(Count::Loads);
    if purpose == Purpose::Refresh {
        keyspace.count(Count::Refreshes);
    }
    let (keyspace, source) = (keyspace.clone(), source.clone());
    let task = Task { node, vnode, key: key.bytes.into(), keyspace, source, purpose, record };
    tokio::spawn(async move {
        task.run().await;
        drop(room);
    });
    true
}

struct Task {
    node: &'static Node,
    vnode: Vnode,
    key: Box<[u8]>,
    keyspace: Arc<Keyspace>,
    source: Arc<Source>,
    purpose: Purpose,
    /// Closed once the load is forgotten.
    record: oneshot::Sender<()>,
}

impl Task {
    async fn run(mut self) {
        self.land(self.source.read(self.keyspace.name_of(&self.key)).await);
        if timeout(LINGER, self.record.closed()).await.is_err() {
            visit(self.node, self.vnode, |site| {
                if !self.record.is_closed() {
                    site.state.loads.forget(&self.key);
                }
            });
        }
    }

    fn land(&self, outcome: Result<(Option<Found>, Duration), Failure>) {
        let was_busy = outcome.as_ref().is_err_and(|failure| failure.kind == FailureKind::Busy);
        let outcome = outcome.map_err(|failure| {
            self.keyspace.count(Count::LoadFailures);
            // A key that is refused would be refused again, and its old value is no better for that.
            let allows_stale = failure.kind != FailureKind::Refused;
            Stage::Failed { error: self.keyspace.load_error(&failure), allows_stale }
        });
        // Eviction locks other vnodes, so it comes before this one is locked.
        let outcome = outcome.and_then(|(found, took)| {
            let bytes = self.key.len() + found.as_ref().map_or(0, |found| found.value.len());
            let has_room = data::make_room(self.node, bytes, clock::unix_ms());
            let full = Stage::Failed { error: Error::OUT_OF_MEMORY, allows_stale: false };
            if has_room { Ok((found, took)) } else { Err(full) }
        });
        visit(self.node, self.vnode, |site| {
            if self.record.is_closed() {
                return;
            }
            // A transaction must not see a value change under it.
            let intrudes =
                self.purpose == Purpose::Refresh && site.state.hold.is_held(site.node, site.now_ms);
            // A source that works through a burst has not failed, so those with nothing else queue again.
            let queues_again = was_busy && site.live(site.key(&self.key), STALE).is_none();
            // Under another rule, a write may have come without forgetting this load.
            let source = site.node.keyspaces.find(0, &self.key).and_then(|keyspace| keyspace.source.clone());
            let is_current = source.is_some_and(|source| Arc::ptr_eq(&source, &self.source));
            if intrudes || queues_again || !site.is_primary() || !is_current {
                return site.state.loads.forget(&self.key);
            }
            match outcome.map(|(found, took)| self.store(site, found, took)) {
                Ok(()) if self.purpose == Purpose::Refresh => site.state.loads.forget(&self.key),
                Ok(()) => site.state.loads.end(&self.key, Stage::Landed),
                Err(failed) => site.state.loads.end(&self.key, failed),
            }
        });
    }

    fn store(&self, site: &mut Site<'_, '_>, found: Option<Found>, took: Duration) {
        let key = site.key(&self.key);
        // Filling a gap changes nothing that a client has seen, so it must not fail a `WATCH`.
        let is_same = |value: &[u8]| found.as_ref().is_some_and(|found| found.value == value);
        let differs = site.table.get(key).is_some_and(|entry| !is_same(&entry.value()));
        if site.remove(key, STALE) | site.remove(key, ABSENT) | differs {
            site.announce(key);
        }
        let Some(Found { value, expires_in }) = found else {
            site.remove(key, 0);
            let expires_at_ms = Some(site.now_ms + clock::milliseconds(self.source.rule.absent_ttl));
            let attributes = Attributes { expires_at_ms, ..Attributes::default() };
            return site.change(key, ABSENT, Change::Put { value: b"", attributes });
        };
        let theirs = expires_in.map(|left| site.now_ms.saturating_add(clock::milliseconds(left)));
        let expires_at_ms = self.keyspace.deadline(site.now_ms).into_iter().chain(theirs).min();
        // Without a cost it is not refreshed again, which could not put off the source's own expiry.
        let is_last = self.purpose == Purpose::Refresh && expires_at_ms == theirs;
        let cost_ms = (!is_last).then(|| took.as_micros().div_ceil(1000) as u32);
        let attributes = Attributes { expires_at_ms, cost_ms, kind: 0 };
        site.change(key, 0, Change::Put { value: &value, attributes });
    }
}
