//! What a keyspace has for writing to its source. It outlasts changes of the rule.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shoal_replication::Outcome;
use tokio::sync::Semaphore;

use super::Site;
use super::queue::Queue;
use crate::routing::{Event, Ticket, Tracker};

/// A write is sent only this soon after its quorum was asked for. A new primary waits that out.
pub const QUORUM_LASTS: Duration = Duration::from_secs(1);

pub struct Outbox {
    /// Taken under a vnode's lock, never the reverse.
    pub queue: Mutex<Queue>,
    /// Held by the one task that sends from the queue.
    pub sender: Arc<Semaphore>,
}

impl Default for Outbox {
    fn default() -> Self {
        Self { queue: Mutex::default(), sender: Arc::new(Semaphore::new(1)) }
    }
}

/// A source must never get a write that a failover could take from the cache, nor one from a primary
/// that has been replaced. So whoever sends waits for a quorum first.
#[derive(Default)]
pub struct Quorums {
    tracker: Tracker,
    awaited: BTreeSet<usize>,
}

impl Quorums {
    pub fn ticket(&mut self, index: usize) -> Ticket {
        self.awaited.insert(index);
        self.tracker.ticket(index)
    }

    /// For all that this primary has written to the vnode so far.
    pub fn ask(&mut self, site: &mut Site<'_, '_>, index: usize) {
        if let Some(cluster) = &site.node.cluster {
            site.state.copy.write(&[], || Some(self.ticket(index)), &mut cluster.host(site.node, site.vnode));
        }
    }

    /// The indexes that got none.
    pub async fn missing(mut self, limit: Duration) -> BTreeSet<usize> {
        for (index, event) in self.tracker.collect(limit).await {
            if let Event::Quorum(Outcome::Committed) = event {
                self.awaited.remove(&index);
            }
        }
        self.awaited
    }
}
