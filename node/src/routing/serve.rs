//! Runs the requests that a peer forwards, in order. One that cannot run now is handed back, at once
//! or when the load that it needs has ended.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use shoal_map::{NodeId, Vnode};
use shoal_replication::Outcome;
use shoal_replication::wire::{Malformed, Reader};
use shoal_resp::{Protocol, Reply};

use super::execute::Attempt;
use super::forward::{Answer, Forwarded, Item};
use super::tracker::{Event, Tracker};
use super::{Executor, Request};
use crate::client::Lease;
use crate::cluster::Cluster;
use crate::hot::{self, Grant};

/// The outcome of each request, its reply's place in the shared buffer, and any leave to keep that.
type Results = Vec<(Attempt, Range<usize>, Option<Grant>)>;

pub fn serve(
    executor: &mut Executor,
    cluster: &'static Cluster,
    from: NodeId,
    id: u64,
    grant_bytes: usize,
    body: &[u8],
) -> Result<(), Malformed> {
    executor.lease = Lease::granted(grant_bytes);
    let (mut results, mut replies, mut spans) = (Results::new(), Vec::new(), Vec::new());
    let mut tracker = Tracker::default();
    // The sender retries these, and what follows them on the same vnode must not overtake them.
    let mut declined: HashSet<Vnode> = HashSet::new();
    let congested = cluster.peers.congested().contains(from)
        || cluster.deferred_bytes.load(Relaxed) > executor.node.limits.congested_bytes;

    let mut input = Reader(body);
    while !input.is_empty() {
        let (item, start, mut grant) = (Item::decode(&mut input)?, replies.len(), None);
        let attempt = match Request::decode(executor.node, item.request, &mut spans)? {
            Some(request) if congested || declined.contains(&request.vnode) => Attempt::Declined,
            Some(mut request) => {
                let lends = item.copy_from.is_none() && cluster.hot.copies.may_lend(&request);
                request.interested |= lends;
                let attempt =
                    executor.run(&request, item.copy_from, &mut replies, || tracker.ticket(results.len()));
                if !matches!(attempt, Attempt::Ran { .. }) {
                    declined.insert(request.vnode);
                } else if lends && attempt == Attempt::SETTLED && !replies[start..].starts_with(b"-") {
                    grant = hot::grant(executor.node, cluster, &request);
                }
                attempt
            }
            None => {
                Reply::new(&mut replies, Protocol::Resp2)
                    .error("ERR the node with this key does not know the command");
                Attempt::SETTLED
            }
        };
        results.push((attempt, start..replies.len(), grant));
    }

    if tracker.is_idle() {
        respond(cluster, from, id, &results, &replies);
        return Ok(());
    }
    let (limit, deferred_bytes) = (executor.node.hold_limit(), replies.len());
    cluster.deferred_bytes.fetch_add(deferred_bytes, Relaxed);
    tokio::spawn(async move {
        settle(tracker.collect(limit).await, &mut results, &mut replies);
        respond(cluster, from, id, &results, &replies);
        cluster.deferred_bytes.fetch_sub(deferred_bytes, Relaxed);
    });
    Ok(())
}

/// A request that ran and has no such event stays unconfirmed.
fn settle(events: Vec<(usize, Event)>, results: &mut Results, replies: &mut Vec<u8>) {
    for (index, event) in events {
        let (Attempt::Ran { ticket, .. }, reply, _) = &mut results[index] else { continue };
        match event {
            Event::Quorum(Outcome::Committed) => *ticket = false,
            Event::Undone(error) => {
                let start = replies.len();
                error.write(&mut Reply::new(replies, Protocol::Resp2));
                (*ticket, *reply) = (false, start..replies.len());
            }
            _ => {}
        }
    }
}

fn respond(cluster: &Cluster, to: NodeId, id: u64, results: &Results, replies: &[u8]) {
    let mut body = Vec::with_capacity(replies.len() + 16 * results.len());
    for (attempt, reply, grant) in results {
        let answer = match *attempt {
            Attempt::Ran { ticket: false, written } => {
                let bytes = &replies[reply.clone()];
                grant.map_or(Answer::Reply { bytes, written }, |grant| Answer::Lent { bytes, grant })
            }
            Attempt::Ran { ticket: true, .. } => Answer::Unconfirmed,
            Attempt::Declined => Answer::Declined { needs_bytes: 0 },
            Attempt::Waiting => Answer::RunAgain,
            Attempt::NoRoom(needs_bytes) => Answer::Declined { needs_bytes },
        };
        answer.encode(&mut body);
    }
    cluster.peers.queue(to, |out| Forwarded::Response { id, body: &body }.encode(out));
}
