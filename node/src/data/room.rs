//! Keeps the store within its budget: expiry, eviction and compaction, ahead of need where possible.
//!
//! Only a primary evicts, and its followers hear of it as a delete. A node gives up its own keys
//! only down to near their fair share of its memory; otherwise whichever node filled first would
//! evict until it held nothing but other nodes' keys.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shoal_map::{EvictionPolicy, Vnode};
use shoal_replication::{RANKS, Record};
use shoal_store::{Afterlife, Entry, Role};
use tokio::sync::Notify;

use super::effect::{Change, Effect};
use crate::clock;
use crate::limits::DATABASES;
use crate::messaging::{self, Class};
use crate::node::{Node, VnodeState};
use crate::routing::Author;
use crate::stats::Counter;

const IDLE_INTERVAL: Duration = Duration::from_millis(20);
/// Background work is done in steps this small, with clients served in between.
const STEP_ENTRIES: usize = 64;
const STEP_BYTES: u64 = 16 << 10;
/// The part of their fair share that a node's own keys keep in the background, and at the limit.
const BACKGROUND_FLOOR: f64 = 0.9;
const URGENT_FLOOR: f64 = 0.7;
/// After dropping keys, a node's replicas are expected to differ from their primaries this long.
const LOSSY_MS: u64 = 60_000;

#[derive(Debug, Default)]
pub struct Pressure {
    rising: Notify,
    lossy_until_ms: AtomicU64,
}

impl Pressure {
    /// Whether a repair would only bring back keys that there is no room for.
    pub fn is_lossy(&self, now_ms: u64) -> bool {
        now_ms < self.lossy_until_ms.load(Relaxed)
    }
}

#[inline]
fn used_bytes(node: &Node) -> u64 {
    node.store.used_bytes() + super::ahead::staged_bytes()
}

/// Where background eviction starts.
#[inline]
fn watermark(node: &Node) -> u64 {
    node.limits.budget_bytes - node.limits.budget_bytes / 64
}

/// Before a client's write of about `bytes`. False if it must be refused.
#[inline]
pub fn make_room(node: &'static Node, bytes: usize, now_ms: u64) -> bool {
    used_bytes(node) + bytes as u64 <= watermark(node) || make_room_now(node, bytes as u64, now_ms)
}

/// Whether `bytes` fit well short of where eviction begins.
pub fn has_spare_room(node: &Node, bytes: usize) -> bool {
    used_bytes(node) + bytes as u64 <= node.limits.budget_bytes - node.limits.budget_bytes / 8
}

#[cold]
fn make_room_now(node: &'static Node, bytes: u64, now_ms: u64) -> bool {
    node.pressure.rising.notify_one();
    let Some(allowed) = node.limits.budget_bytes.checked_sub(bytes) else { return false };
    free_down_to(node, allowed, |excess| {
        evict(node, excess, URGENT_FLOOR, now_ms)
            || (evicts_anything(node) && drop_from_replicas(node, excess, now_ms))
            || evict(node, excess, 0.0, now_ms)
    })
}

/// Before a write from a primary, which cannot be refused.
#[inline]
pub fn make_room_for_replica(node: &'static Node, now_ms: u64) {
    if used_bytes(node) > watermark(node) {
        node.pressure.rising.notify_one();
        // Primaries refuse writes at about the same level, and a little slack keeps copies whole.
        let budget = node.limits.budget_bytes;
        let allowed = if evicts_anything(node) { budget } else { budget + budget / 20 };
        free_down_to(node, allowed, |excess| {
            evict(node, excess, URGENT_FLOOR, now_ms) || drop_from_replicas(node, excess, now_ms)
        });
    }
}

/// Whether any key may go to make room. If not, a full node refuses writes.
pub fn evicts_anything(node: &Node) -> bool {
    let eviction = node.settings().eviction;
    eviction.policy != EvictionPolicy::None && !eviction.only_with_ttl
}

fn free_down_to(node: &Node, allowed: u64, mut free: impl FnMut(u64) -> bool) -> bool {
    loop {
        match used_bytes(node).saturating_sub(allowed) {
            0 => return true,
            excess if free(excess) => {}
            _ => return false,
        }
    }
}

fn evict(node: &'static Node, bytes: u64, floor: f64, now_ms: u64) -> bool {
    if let Some(cluster) = &node.cluster {
        let usage = node.store.usage();
        if (usage.primary_bytes as f64) < floor * cluster.primary_share() * usage.used_bytes as f64 {
            return false;
        }
    }
    node.store.evict(Role::Primary, bytes, now_ms, replicate_removal(node, now_ms)) > 0
}

fn drop_from_replicas(node: &'static Node, bytes: u64, now_ms: u64) -> bool {
    let count = |_: &mut VnodeState, vnode: Vnode, entry: Entry<'_>| {
        node.stats.add(Counter::DroppedFromReplicas, 1);
        // As a primary this copy would have no delete to record for the key, and the disk would keep it.
        if let Some(disk) = node.disk() {
            let mut effect = Vec::new();
            Effect { db: entry.db(), key: entry.key(), change: Change::Remove }.encode(&mut effect);
            disk.journal.record(vnode, &Record::Patch { below: RANKS, effect: &effect });
        }
    };
    let dropped = node.cluster.is_some() && node.store.evict(Role::Replica, bytes, now_ms, count) > 0;
    if dropped {
        node.pressure.lossy_until_ms.store(now_ms + LOSSY_MS, Relaxed);
    }
    dropped
}

fn replicate_removal(node: &'static Node, now_ms: u64) -> impl FnMut(&mut VnodeState, Vnode, Entry<'_>) {
    let mut effect = Vec::new();
    move |state, vnode, entry| part_with(node, now_ms, (state, vnode, entry), Change::Remove, &mut effect)
}

/// For entries that are due. Says where a keyspace keeps one for a while.
pub fn replicate_expiry(
    node: &'static Node,
    now_ms: u64,
) -> impl FnMut(&mut VnodeState, Vnode, Entry<'_>) -> Option<Afterlife> {
    let mut effect = Vec::new();
    move |state, vnode, entry| {
        let afterlife = node.keyspaces.afterlife(&entry, now_ms);
        let change = afterlife.map_or(Change::Remove, Change::Outlive);
        part_with(node, now_ms, (state, vnode, entry), change, &mut effect);
        afterlife
    }
}

#[inline]
fn part_with(
    node: &'static Node,
    now_ms: u64,
    (state, vnode, entry): (&mut VnodeState, Vnode, Entry<'_>),
    change: Change<'_>,
    effect: &mut Vec<u8>,
) {
    let mut key = node.key(entry.db(), entry.key());
    if key.db < DATABASES {
        node.regions.note_loose(key.bytes, if entry.object().is_some() { entry.bytes() } else { 0 });
        let expired = entry.is_due(now_ms);
        node.stats.add(if expired { Counter::Expired } else { Counter::Evicted }, 1);
        let (class, event) = if expired { (Class::Expired, "expired") } else { (Class::Evicted, "evicted") };
        messaging::notify(node, class, event, key.db, key.bytes);
    } else {
        // A client may have cached a stale value, or a key's absence.
        key.db = 0;
    }
    messaging::changed(node, &mut state.interests, vnode, key, Author::default());
    if let Some(cluster) = &node.cluster {
        effect.clear();
        Effect { db: entry.db(), key: entry.key(), change }.encode(effect);
        state.copy.write(effect, || None, &mut cluster.host(node, vnode));
    }
}

/// The background task.
pub async fn tend(node: &'static Node) {
    loop {
        let now_ms = clock::unix_ms();
        let expiring = node.store.expire_or_move(now_ms, STEP_ENTRIES, replicate_expiry(node, now_ms));
        let evicting =
            used_bytes(node) > watermark(node) && evict(node, STEP_BYTES, BACKGROUND_FLOOR, now_ms);
        let shedding = messaging::shed_interests(node);
        if node.store.maintain(now_ms, STEP_ENTRIES) || expiring || evicting || shedding {
            tokio::task::yield_now().await;
        } else {
            let _woken_or_due = tokio::time::timeout(IDLE_INTERVAL, node.pressure.rising.notified()).await;
        }
    }
}
