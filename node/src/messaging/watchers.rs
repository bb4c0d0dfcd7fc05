//! At a client's node: who waits to hear of the next change to which keys, for `WATCH`, for a
//! blocked command, or for a client-side cache.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use shoal_map::Vnode;

use super::{Tag, Tracking};
use crate::client::Client;
use crate::node::Node;

/// What an entry costs besides its key, and so what the limit on watched keys comes to in bytes.
const ENTRY_BYTES: usize = 128;

#[derive(Default)]
pub struct Watchers {
    table: Mutex<Table>,
    last_id: AtomicU64,
}

#[derive(Default)]
struct Table {
    /// Ids rise, so the watchers of a key are woken in the order that they came in.
    entries: BTreeMap<(Tag, u64), Watcher>,
    bytes: usize,
}

enum Watcher {
    Signal(Arc<Signal>),
    Cache { tracking: Weak<Tracking>, key: Box<[u8]> },
}

struct Signal {
    fired: AtomicBool,
    client: Arc<Client>,
}

impl Watcher {
    fn bytes(&self) -> usize {
        match self {
            Self::Signal(_) => ENTRY_BYTES,
            Self::Cache { key, .. } => ENTRY_BYTES + key.len(),
        }
    }

    fn ignores(&self, author: u64) -> bool {
        let Self::Cache { tracking, .. } = self else { return false };
        author != 0 && tracking.upgrade().is_some_and(|tracking| tracking.ignores(author))
    }

    fn fire(self, node: &Node, author: u64) {
        match self {
            Self::Signal(signal) => {
                signal.fired.store(true, SeqCst);
                signal.client.wake();
            }
            Self::Cache { tracking, key } => {
                tracking.upgrade().iter().for_each(|tracking| tracking.invalidate(node, Some(&key), author));
            }
        }
    }
}

impl Watchers {
    pub(super) fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed)
    }

    /// Past the limit, others are told that their keys changed, which is always safe.
    fn add(&self, node: &Node, id: (Tag, u64), watcher: Watcher) {
        let mut table = self.table.lock();
        let mut displaced = Vec::new();
        while table.bytes + watcher.bytes() > node.limits.watched_keys * ENTRY_BYTES {
            let Some((&next, _)) = table.entries.range(id..).chain(&table.entries).next() else { break };
            displaced.extend(table.remove(next));
        }
        let key_of = |watcher: &Watcher| {
            if let Watcher::Cache { key, .. } = watcher { Some(key.clone()) } else { None }
        };
        displaced.extend(table.remove(id).filter(|old| key_of(old) != key_of(&watcher)));
        table.bytes += watcher.bytes();
        table.entries.insert(id, watcher);
        drop(table);
        displaced.into_iter().for_each(|watcher| watcher.fire(node, 0));
    }

    pub fn track(&self, node: &Node, tracking: &Arc<Tracking>, tag: Tag, key: &[u8]) {
        self.add(
            node,
            (tag, tracking.id),
            Watcher::Cache { tracking: Arc::downgrade(tracking), key: key.into() },
        );
    }

    /// `author` is the client that made the change, if it asked not to be told, and otherwise zero.
    pub fn fire(&self, node: &Node, tag: Tag, author: u64) {
        // A cache that is not told keeps its place: it may have read the key again since its write.
        let fired = self.table.lock().take((tag, 0)..=(tag, u64::MAX), |_, watcher| !watcher.ignores(author));
        fired.into_iter().for_each(|watcher| watcher.fire(node, author));
    }

    pub fn fire_vnodes(&self, node: &Node, chosen: impl Fn(Vnode) -> bool) {
        let fired = self.table.lock().take(.., |tag, _| chosen(tag.vnode()));
        fired.into_iter().for_each(|watcher| watcher.fire(node, 0));
    }
}

impl Table {
    fn remove(&mut self, id: (Tag, u64)) -> Option<Watcher> {
        self.entries.remove(&id).inspect(|watcher| self.bytes -= watcher.bytes())
    }

    fn take(
        &mut self,
        range: impl std::ops::RangeBounds<(Tag, u64)>,
        chosen: impl Fn(Tag, &Watcher) -> bool,
    ) -> Vec<Watcher> {
        let taken = self
            .entries
            .extract_if(range, |(tag, _), watcher| chosen(*tag, watcher))
            .map(|(_, watcher)| watcher);
        taken.inspect(|watcher| self.bytes -= watcher.bytes()).collect()
    }
}

/// Says whether any of some keys may have changed, and wakes its client when one does.
pub struct Watch {
    node: &'static Node,
    id: u64,
    signal: Arc<Signal>,
    tags: BTreeSet<Tag>,
}

impl Watch {
    pub fn new(node: &'static Node, client: Arc<Client>) -> Self {
        let signal = Arc::new(Signal { fired: AtomicBool::new(false), client });
        Self { node, id: node.messaging.watchers.new_id(), signal, tags: BTreeSet::new() }
    }

    /// Call it before the request that registers the interest at the key's primary.
    pub fn add(&mut self, tag: Tag) {
        if !self.has_fired() && self.tags.insert(tag) {
            self.node.messaging.watchers.add(self.node, (tag, self.id), Watcher::Signal(self.signal.clone()));
        }
    }

    pub fn has_fired(&self) -> bool {
        self.signal.fired.load(SeqCst)
    }

    pub fn fire(&self) {
        self.signal.fired.store(true, SeqCst);
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut table = self.node.messaging.watchers.table.lock();
        for tag in &self.tags {
            table.remove((*tag, self.id));
        }
    }
}
