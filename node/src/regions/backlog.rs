//! What one peer has yet to get from this node: the names of changed keys, and where those were
//! lost, the vnodes that are owed a repair.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use shoal_map::Vnode;
use shoal_replication::wire::{Reader, put_bytes};
use tokio::sync::Notify;

use crate::clock;
use crate::cluster::VnodeSet;
use crate::node::all_vnodes;

/// Batches that may be on their way at once.
pub const LANES: usize = 4;
/// A batch goes once it has this many changes. It grows further only while every lane is busy.
const BATCH_CHANGES: usize = 100;
const MAX_BATCH_BYTES: usize = 64 << 10;

pub struct Backlog {
    queue: Mutex<Queue>,
    limit_bytes: usize,
    ready: Notify,
    pub repair_due: Notify,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<Batch>,
    bytes: usize,
    in_flight: [Option<Age>; LANES],
    owed: Box<VnodeSet>,
    /// All of them are owed, whatever `owed` says.
    owes_all: bool,
    owed_since: Option<Duration>,
    /// The same for the round of repair under way.
    repaying_since: Option<Duration>,
}

/// Of the oldest change in a batch: by uptime, and by the hybrid clock.
#[derive(Clone, Copy)]
struct Age {
    since: Duration,
    time: u64,
}

pub struct Batch {
    age: Age,
    changes: usize,
    names: Vec<u8>,
}

impl Batch {
    /// Each database and key once.
    pub fn keys(&self) -> Vec<(u8, &[u8])> {
        let mut input = Reader(&self.names);
        let mut keys: Vec<_> = std::iter::from_fn(|| input.byte().ok().zip(input.bytes().ok())).collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }
}

impl Queue {
    fn ages(&self) -> impl Iterator<Item = Age> {
        self.batches.iter().map(|batch| batch.age).chain(self.in_flight.into_iter().flatten())
    }

    fn oldest(&self) -> Option<Duration> {
        self.ages().map(|age| age.since).chain(self.owed_since).chain(self.repaying_since).min()
    }

    fn owe_all(&mut self) {
        (self.owes_all, self.owed_since) = (true, Some(self.oldest().unwrap_or_else(clock::uptime)));
    }
}

impl Backlog {
    pub fn new(limit_bytes: usize) -> Self {
        let mut queue = Queue::default();
        queue.owe_all();
        Self { queue: Mutex::new(queue), limit_bytes, ready: Notify::new(), repair_due: Notify::new() }
    }

    /// Call it with the key's vnode locked. False if the backlog was given up instead.
    #[inline]
    pub fn push(&self, db: u8, key: &[u8], time: u64) -> bool {
        let queue = &mut *self.queue.lock();
        if queue.bytes + key.len() > self.limit_bytes {
            queue.owe_all();
            (queue.batches, queue.bytes) = Default::default();
            self.repair_due.notify_one();
            return false;
        }
        if queue.batches.back().is_none_or(|last| last.names.len() + key.len() + 4 > MAX_BATCH_BYTES) {
            let age = Age { since: clock::uptime(), time };
            queue.batches.push_back(Batch { age, changes: 0, names: Vec::with_capacity(4 << 10) });
        }
        let batch = queue.batches.back_mut().expect("there is one now");
        let before = batch.names.len();
        batch.names.push(db);
        put_bytes(&mut batch.names, key);
        (batch.changes, batch.age.time) = (batch.changes + 1, batch.age.time.min(time));
        queue.bytes += batch.names.len() - before;
        if matches!(batch.changes, 1 | BATCH_CHANGES) {
            self.ready.notify_one();
        }
        true
    }

    /// Waits for a batch that is full or `interval` old. The lane's last one counts as delivered.
    pub async fn next(&self, lane: usize, interval: Duration) -> Batch {
        loop {
            match self.take(lane, interval) {
                Ok(batch) => return batch,
                Err(Some(wait)) => _ = tokio::time::timeout(wait, self.ready.notified()).await,
                Err(None) => self.ready.notified().await,
            }
        }
    }

    fn take(&self, lane: usize, interval: Duration) -> Result<Batch, Option<Duration>> {
        let queue = &mut *self.queue.lock();
        queue.in_flight[lane] = None;
        let first = queue.batches.front().ok_or(None)?;
        let wait = (first.age.since + interval).saturating_sub(clock::uptime());
        if first.changes < BATCH_CHANGES && queue.batches.len() == 1 && !wait.is_zero() {
            return Err(Some(wait));
        }
        let batch = queue.batches.pop_front().ok_or(None)?;
        (queue.in_flight[lane], queue.bytes) = (Some(batch.age), queue.bytes - batch.names.len());
        if !queue.batches.is_empty() {
            self.ready.notify_one();
        }
        Ok(batch)
    }

    pub fn owe(&self, vnode: Vnode) {
        let mut queue = self.queue.lock();
        queue.owed.insert(vnode);
        queue.owed_since.get_or_insert_with(clock::uptime);
        self.repair_due.notify_one();
    }

    pub fn owe_all(&self) {
        self.queue.lock().owe_all();
        self.repair_due.notify_one();
    }

    /// For when no lane and no repair is running.
    pub fn start_over(&self) {
        let mut queue = self.queue.lock();
        queue.owe_all();
        (queue.in_flight, queue.repaying_since) = Default::default();
    }

    /// The vnodes that are owed a repair. They count as undelivered until [`Backlog::end_repair`].
    pub fn begin_repair(&self) -> Vec<Vnode> {
        let mut queue = self.queue.lock();
        queue.repaying_since = queue.owed_since.take();
        let owed = std::mem::take(&mut queue.owed);
        if std::mem::take(&mut queue.owes_all) { all_vnodes().collect() } else { owed.iter().collect() }
    }

    pub fn end_repair(&self, unfinished: &[Vnode]) {
        let mut queue = self.queue.lock();
        unfinished.iter().for_each(|vnode| queue.owed.insert(*vnode));
        let since = queue.repaying_since.take().filter(|_| !unfinished.is_empty());
        queue.owed_since = queue.owed_since.into_iter().chain(since).min();
    }

    /// The age of the oldest change that the peer may lack.
    pub fn lag(&self) -> Duration {
        self.queue.lock().oldest().map_or(Duration::ZERO, |since| clock::uptime().saturating_sub(since))
    }

    /// The peer has every write that this node made before this time of the hybrid clock.
    pub fn delivered_before(&self) -> u64 {
        let queue = self.queue.lock();
        let is_owing = queue.owed_since.or(queue.repaying_since).is_some();
        if is_owing { 0 } else { queue.ages().map(|age| age.time).min().unwrap_or(u64::MAX) }
    }

    pub fn bytes(&self) -> usize {
        self.queue.lock().bytes
    }
}
