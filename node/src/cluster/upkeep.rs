//! The background work of a cluster member: heartbeats, snapshots, handover deadlines, anti-entropy.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shoal_map::{NodeSet, VNODES, Vnode};
use shoal_replication::{RANKS, TICK};
use tokio::time::{Instant, sleep, timeout_at};

use super::Cluster;
use crate::clock;
use crate::node::Node;
use crate::stats::Counter;

/// Snapshots give clients a turn after this much.
const TURN_BYTES: usize = 128 << 10;
/// How soon to look again while snapshots wait for a link's window or for the throttle.
const FILL_RETRY: Duration = Duration::from_millis(1);
/// What anti-entropy covers in a tick at most: 5 MiB a second, and every vnode in 7 s.
const AUDIT_BYTES: u64 = 128 << 10;
const AUDIT_CHUNK_BYTES: u64 = 64 << 10;
const AUDIT_VNODES: usize = 64;

pub async fn run(node: &'static Node, cluster: &'static Cluster) {
    let mut upkeep = Upkeep {
        node,
        cluster,
        allowance_bytes: 0.0,
        refilled: Instant::now(),
        audited: (Vnode(0), 0),
        idle_at: None,
    };
    let mut next_tick = Instant::now();
    loop {
        let tick = Instant::now() >= next_tick;
        if tick {
            next_tick = Instant::now() + TICK;
            upkeep.tick();
        }
        let progressed = if upkeep.fill().await {
            sleep(FILL_RETRY).await;
            true
        } else {
            timeout_at(next_tick, cluster.progress.notified()).await.is_ok()
        };
        if progressed {
            cluster.report_due.send_replace(());
        }
    }
}

struct Upkeep {
    node: &'static Node,
    cluster: &'static Cluster,
    /// What the throttle lets learners have now. One chunk may overdraw it.
    allowance_bytes: f64,
    refilled: Instant,
    /// Where anti-entropy goes on.
    audited: (Vnode, u32),
    /// The count of changes and the reachable peers with which snapshots last had nothing to wait for.
    idle_at: Option<(u64, NodeSet)>,
}

impl Upkeep {
    fn tick(&mut self) {
        let (node, cluster, now_ms) = (self.node, self.cluster, clock::unix_ms());
        node.stats.add(Counter::BacklogOverflows, cluster.peers.tick());
        let uptime = clock::uptime();
        for peer in (cluster.fresh_peers.get() | cluster.peers.present()).iter() {
            cluster.fresh_peers.set(peer, cluster.is_fresh(peer, uptime));
        }
        for vnode in cluster.retiring.iter() {
            cluster.with_copy(node, vnode, now_ms, |copy, _, host| copy.tick(host));
        }
        self.audit(now_ms);
    }

    /// Sends snapshots as far as the links and the throttle allow. Returns whether it was stopped
    /// by one of them, and can soon go on. A replica that has fallen behind is not throttled, since
    /// writes may be waiting for it.
    async fn fill(&mut self) -> bool {
        let (node, cluster) = (self.node, self.cluster);
        self.refill();
        let situation = Some((cluster.changes.load(SeqCst), cluster.peers.reachable()));
        if self.idle_at == situation {
            return false;
        }
        let mut throttled = false;
        let mut open: NodeSet =
            cluster.peers.reachable().iter().filter(|peer| cluster.peers.has_window(*peer)).collect();
        let (mut turn_bytes, mut waiting, mut now_ms) = (0, false, clock::unix_ms());
        for vnode in cluster.attention.iter() {
            loop {
                let unthrottled = if self.allowance_bytes > 0.0 { open } else { NodeSet::EMPTY };
                throttled |= unthrottled != open;
                let sent = cluster.with_copy(node, vnode, now_ms, |copy, contents, host| {
                    if !copy.needs_attention() {
                        cluster.attention.remove(vnode);
                    }
                    let behind = copy.unsettled(vnode).map_or(NodeSet::EMPTY, |unsettled| unsettled.behind);
                    waiting |= !(behind & (cluster.peers.reachable() - open)).is_empty();
                    copy.fill(open, unthrottled, contents, host)
                });
                let Some((peer, bytes)) = sent else { break };
                node.stats.add(Counter::SnapshotBytes, bytes as u64);
                self.allowance_bytes -= if self.allowance_bytes > 0.0 { bytes as f64 } else { 0.0 };
                if !cluster.peers.has_window(peer) {
                    open.remove(peer);
                }
                turn_bytes += bytes;
                if turn_bytes > TURN_BYTES {
                    // A long pass must not hold up heartbeats.
                    node.stats.add(Counter::BacklogOverflows, cluster.peers.tick());
                    tokio::task::yield_now().await;
                    (turn_bytes, now_ms) = (0, clock::unix_ms());
                }
            }
        }
        self.idle_at = situation.filter(|_| !waiting && !throttled);
        waiting
    }

    fn refill(&mut self) {
        let rate = self.node.settings().move_bytes_per_second as f64;
        let elapsed = std::mem::replace(&mut self.refilled, Instant::now()).elapsed();
        // A burst of two ticks lets the throttle reach its rate when only ticks wake it.
        self.allowance_bytes =
            (self.allowance_bytes + rate * elapsed.as_secs_f64()).min(rate * 2.0 * TICK.as_secs_f64());
    }

    fn audit(&mut self, now_ms: u64) {
        let (node, cluster) = (self.node, self.cluster);
        let among = cluster.peers.reachable() - cluster.peers.congested();
        let mut covered_bytes = 0;
        for _ in 0..AUDIT_VNODES {
            let (vnode, mut rank) = self.audited;
            rank = if cluster.leads(vnode) {
                cluster.with_copy(node, vnode, now_ms, |copy, contents, host| {
                    covered_bytes += contents.table.bytes().min(AUDIT_CHUNK_BYTES);
                    copy.audit(rank, among, contents, host)
                })
            } else {
                RANKS
            };
            self.audited =
                if rank == RANKS { (Vnode((vnode.0 + 1) % VNODES as u16), 0) } else { (vnode, rank) };
            if covered_bytes >= AUDIT_BYTES {
                break;
            }
        }
    }
}
