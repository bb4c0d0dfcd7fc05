//! How long a copy may answer without hearing from its primary, and calling copies back sooner.
//!
//! The holder counts a lease from before it asked, on its own clock. So no lost message, pause or
//! failover can make one last longer.

use std::time::Duration;

use shoal_map::{MemberState, NodeId, NodeSet};
use shoal_replication::Admission;
use shoal_resp::{Args, Reply};
use tokio::time::{Instant, sleep_until};

use super::Name;
use crate::clock;
use crate::cluster::Cluster;
use crate::commands::{Command, Error, Flags};
use crate::node::Node;
use crate::routing::{self, Request};

pub const COMMANDS: &[Command] = &[Command::on_node("node.hot_recall", -1, recalled)];

const MAX_LEASE: Duration = Duration::from_millis(500);

/// A primary's leave to repeat a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub lease: Duration,
    /// Whether a read counts as a hit.
    pub found: bool,
}

/// For a read that has just run, and has left an interest in its key.
pub fn grant(node: &Node, cluster: &Cluster, request: &Request<'_>) -> Option<Grant> {
    let longest = MAX_LEASE.min(cluster.max_staleness() / 2);
    // This node may have been replaced since its quorum last answered, and that counts as staleness too.
    let (holders, end) =
        (cluster.map().vnodes.get(request.vnode.index())?.holders(), clock::uptime() + longest);
    let fresh: NodeSet = holders.iter().filter(|peer| cluster.is_fresh(*peer, end)).collect();
    let key = request.key();
    let has_source = key.db == 0 && node.keyspaces.has_source(key.bytes);

    let mut guard = node.store.lock(request.vnode);
    let (table, state) = guard.parts();
    if matches!(state.copy.admit(NodeSet(u128::MAX) - fresh), Admission::Congested | Admission::NotPrimary) {
        return None;
    }
    let entry = table.get(key);
    // No word comes of a load, which would change the reply to a read that does not wait for it.
    if has_source
        && !request.command.flags.has(Flags::LOADS)
        && entry.as_ref().is_none_or(crate::data::is_string)
    {
        return None;
    }
    // Ever shorter leases end before the key does, and bring the reads that set off an early refresh.
    let lease = entry.and_then(|entry| entry.expires_at_ms()).map_or(longest, |at_ms| {
        longest.min(Duration::from_millis(at_ms.saturating_sub(clock::unix_ms()) / 4))
    });
    (!lease.is_zero()).then_some(Grant { lease, found: entry.is_some() })
}

/// Returns once no node can answer from a copy that it had before: of `key`, or else of any key.
pub async fn recall(node: &'static Node, db: u8, key: Option<&[u8]>) {
    let Some(cluster) = &node.cluster else { return };
    let (leases_end, db) = (Instant::now() + MAX_LEASE, [db]);
    let alive = cluster.map().members.iter().filter(|member| member.state != MemberState::Down).count();
    let words: Vec<&[u8]> = [&b"node.hot_recall"[..], &db].into_iter().chain(key).collect();
    if routing::ask_nodes_within(node, &words, MAX_LEASE).await.len() < alive {
        sleep_until(leases_end).await;
    }
}

fn recalled(node: &'static Node, _: NodeId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if let (Some(cluster), Some(&[db])) = (&node.cluster, args.get(1)) {
        cluster.hot.copies.outdate(node, args.get(2).map(|key| Name { db, key: key.into() }.tag(node)));
    }
    reply.ok();
    Ok(())
}
