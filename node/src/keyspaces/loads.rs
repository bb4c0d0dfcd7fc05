//! Loads from a source, at a key's primary. There is one for a key however many ask. A request does
//! not get its reply from the load: it waits for it, and is then run again.
//!
//! A write forgets the key's load, under the vnode's lock. One that was forgotten stores nothing.
//! A write that goes through takes the place of a load, and every request for its key waits.

use std::collections::HashMap;
use std::sync::Arc;

use shoal_source::Source;
use shoal_store::Key;
use tokio::sync::{Notify, oneshot};

use super::keyspace::Count;
use super::landing::Task;
use super::{Keyspace, Site};
use crate::commands::Error;
use crate::data::Stored;
use crate::routing::Ticket;

/// About what a load takes while it waits for a connection, besides two copies of its key.
pub(super) const LOAD_BYTES: usize = 1 << 10;

pub(super) fn bytes_of_load(key: &[u8]) -> usize {
    LOAD_BYTES + 2 * key.len()
}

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
    /// Warming has its value, and stores it when told that a client wants it.
    Aside(Arc<Notify>),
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
    pub value: Stored,
    pub until_ms: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Miss,
    Refresh,
    Warm,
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

    pub fn is_writing(&self, key: &[u8]) -> bool {
        matches!(self.stage(key), Some(Stage::Writing { .. }))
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

    /// False, with nothing changed, if a request is waiting already.
    pub(super) fn set_aside(&mut self, key: &[u8], stage: Stage) -> bool {
        let is_unwanted = !self.is_awaited(key);
        if is_unwanted {
            self.end(key, stage);
        }
        is_unwanted
    }

    pub(super) fn is_awaited(&self, key: &[u8]) -> bool {
        self.0.as_ref().and_then(|loads| loads.0.get(key)).is_some_and(|load| !load.waiting.is_empty())
    }

    pub(super) fn end(&mut self, key: &[u8], stage: Stage) {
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
    let Some(task) = begin(keyspace, source, site, key, purpose) else { return false };
    tokio::spawn(async move {
        task.land(task.fetch().await);
        task.linger().await;
    });
    true
}

/// From here on, requests for the key wait for the task.
pub(super) fn begin(
    keyspace: &Arc<Keyspace>,
    source: &Arc<Source>,
    site: &mut Site<'_, '_>,
    key: Key<'_>,
    purpose: Purpose,
) -> Option<Task> {
    let (node, vnode) = (site.node, site.vnode);
    let bytes = bytes_of_load(key.bytes) as u32;
    let room = Some(node.keyspaces.load_room.try_acquire_many(bytes).ok()?);
    let record = site.state.loads.begin(key.bytes, Stage::Running);
    keyspace.count(Count::Loads);
    if purpose == Purpose::Refresh {
        keyspace.count(Count::Refreshes);
    }
    let (keyspace, source) = (keyspace.clone(), source.clone());
    Some(Task { node, vnode, key: key.bytes.into(), keyspace, source, purpose, record, room })
}
