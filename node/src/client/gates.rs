//! Where this node's callers queue for a vnode before they ask its primary for the lock. So they get
//! it in turn and without delay, and a primary is asked again and again by one caller of each node,
//! not by all. Whoever waits here has no lock, and so is never a part of a deadlock.

use std::collections::BTreeSet;
use std::time::Duration;

use shoal_map::Vnode;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::sleep;

use crate::clock;
use crate::node::all_vnodes;

/// A queue that never empties would keep the lock from other nodes, and from single commands. After
/// each such stretch it pauses for longer than other nodes take between two attempts.
const STRETCH_MS: u64 = 30;
const PAUSE: Duration = Duration::from_millis(5);

/// Each has the uptime, in milliseconds, at which its queue next pauses. Zero without a queue.
pub struct Gates(Box<[Mutex<u64>]>);

pub type Passage = MutexGuard<'static, u64>;

impl Default for Gates {
    fn default() -> Self {
        Self(all_vnodes().map(|_| Mutex::new(0)).collect())
    }
}

impl Gates {
    pub async fn pass(&'static self, vnodes: &BTreeSet<Vnode>) -> Vec<Passage> {
        let mut passages = Vec::with_capacity(vnodes.len());
        for gate in vnodes.iter().map(|vnode| &self.0[vnode.index()]) {
            passages.push(match gate.try_lock() {
                Ok(mut passage) => {
                    *passage = 0;
                    passage
                }
                Err(_) => queue(gate).await,
            });
        }
        passages
    }
}

async fn queue(gate: &'static Mutex<u64>) -> Passage {
    let (mut pause_at, now_ms) = (gate.lock().await, || clock::milliseconds(clock::uptime()));
    if *pause_at <= now_ms() {
        if *pause_at != 0 {
            sleep(PAUSE).await;
        }
        *pause_at = now_ms() + STRETCH_MS;
    }
    pause_at
}
