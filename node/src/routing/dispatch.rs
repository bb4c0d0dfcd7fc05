//! One round of a batch: run, forward or hold each queued request, then gather the outcomes.

use std::collections::HashSet;
use std::time::Duration;

use shoal_map::{Consistency, NodeId, Position, Vnode};
use shoal_replication::Outcome;
use shoal_replication::wire::Reader;
use shoal_resp::{Protocol, Reply};

use super::batch::State;
use super::execute::Attempt;
use super::forward::{Answer, Forwarded, Item};
use super::tracker::Event;
use super::{Batch, Executor, Request};
use crate::clock;
use crate::cluster::Cluster;
use crate::commands::Error;
use crate::node::Node;
use crate::stats::Counter;

/// What is forwarded to one peer in one round.
const PARCEL_REQUESTS: usize = 4096;
const PARCEL_BYTES: usize = 1 << 20;
/// Every parcel may bring back this much, however short of memory the node is.
const FREE_GRANT_BYTES: usize = 2 << 10;
const MAX_GUESSED_GRANT_BYTES: usize = 1 << 20;
const MAX_PAUSE: Duration = Duration::from_millis(10);

const UNCERTAIN: &str =
    "UNCERTAIN the write may or may not have been applied: its primary or its quorum was lost";
const UNCONFIRMED_READ: &str = "CLUSTERDOWN the primary of this key was lost during the read";
const UNAVAILABLE: &str = "CLUSTERDOWN no primary with a quorum serves this key; the command was not run";

struct Parcel {
    to: NodeId,
    parts: Vec<usize>,
    body: Vec<u8>,
    needs_bytes: usize,
}

/// Where a request goes next.
enum Way {
    Ran(Attempt),
    Peer(NodeId, Option<Position>),
    Hold,
}

impl Batch {
    /// Appends the replies that are ready to `out`. Call it until the batch is empty.
    pub async fn advance(&mut self, executor: &mut Executor, out: &mut Vec<u8>) {
        let node = executor.node;
        let unfinished = |batch: &Self| batch.parts.iter().filter(|part| part.state != State::Done).count();
        let before = unfinished(self);
        if before == 0 {
            return self.emit(out);
        }
        let limit = node.hold_limit();
        let (mark, reply_bytes) = (executor.lease.mark(), self.replies.len());
        let parcels = self.dispatch(executor);
        let mut learned = false;
        for (index, event) in self.tracker.collect(limit).await {
            match event {
                Event::Quorum(Outcome::Committed) => self.parts[index].state = State::Done,
                Event::Response(body) => learned |= self.unpack(executor, &parcels[index], &body),
                Event::Undone(error) => self.fail_with(index, &error),
                Event::RunAgain => learned = true,
                Event::Quorum(Outcome::Unknown) | Event::NoResponse => {}
            }
        }
        self.write_off();
        // Grants were guesses, and a task may run many rounds before its lease is settled.
        executor.lease.rewind(mark);
        let _covered_by_the_grants = executor.lease.reserve(self.replies.len() - reply_bytes);

        let now = clock::uptime();
        if unfinished(self) < before {
            self.stuck_since = None;
        } else if let stuck = now - *self.stuck_since.get_or_insert(now)
            && stuck < limit
        {
            if !learned {
                tokio::time::sleep((stuck / 4).min(MAX_PAUSE)).await;
            }
        } else {
            self.give_up(node, 0..self.parts.len());
        }
        self.emit(out);
    }

    /// Finishes a batch whose replies need not be sent on the way.
    pub async fn finish(&mut self, executor: &mut Executor, out: &mut Vec<u8>) {
        while !self.is_empty() {
            self.refuse_oversized_reply(executor.node, out.len());
            self.advance(executor, out).await;
        }
    }

    fn dispatch(&mut self, executor: &mut Executor) -> Vec<Parcel> {
        let node = executor.node;
        self.refuse_oversized_reply(node, 0);
        executor.read_clock();
        self.claims.clear();
        let mut parcels = Vec::new();
        for index in 0..self.parts.len() {
            let State::Queued(needs_bytes) = self.parts[index].state else { continue };
            let vnode = self.parts[index].vnode;
            let claim = self.claims.get(&vnode).copied();
            let claim = match self.way(executor, index, claim.is_none()) {
                Way::Ran(attempt @ Attempt::Ran { .. }) => {
                    self.parts[index].state = State::after(attempt);
                    continue;
                }
                Way::Ran(attempt) => {
                    self.parts[index].state = State::after(attempt);
                    None
                }
                Way::Peer(to, copy_from) if claim.is_none_or(|claimed| claimed == Some(to)) => {
                    let item = Item { copy_from, request: &self.requests[self.parts[index].request.clone()] };
                    let packed = Parcel::find(&mut parcels, to).pack(executor, index, item, needs_bytes);
                    if packed {
                        self.parts[index].state = State::InFlight;
                    }
                    packed.then_some(to)
                }
                Way::Peer(..) | Way::Hold => None,
            };
            self.claims.insert(vnode, claim);
        }
        parcels.retain(|parcel| !parcel.parts.is_empty());
        if let Some(cluster) = &node.cluster {
            parcels
                .iter()
                .enumerate()
                .for_each(|(index, parcel)| self.send(executor, cluster, index, parcel));
        }
        parcels
    }

    /// `first`: no earlier request for the same vnode is still to run.
    fn way(&mut self, executor: &mut Executor, index: usize, first: bool) -> Way {
        let (node, part) = (executor.node, &self.parts[index]);
        let (vnode, consistency, any_copy) = (part.vnode, part.consistency, part.any_copy);
        let Some(cluster) = node.cluster.as_ref().filter(|cluster| !cluster.leads(vnode)) else {
            return if first { Way::Ran(self.run_here(executor, index, None)) } else { Way::Hold };
        };
        let primary = cluster.primary(vnode).filter(|primary| cluster.peers.reachable().contains(*primary));
        let any_copy = any_copy
            && (consistency == Consistency::Weak
                || (consistency == Consistency::Eventual && primary.is_none()));
        if any_copy && first {
            let attempt = self.run_here(executor, index, Some(Position::default()));
            if attempt != Attempt::Declined {
                return Way::Ran(attempt);
            }
        }
        let way = match primary {
            Some(primary) => Some((primary, None)),
            None if any_copy => {
                cluster.reachable_replica(vnode).map(|replica| (replica, Some(written(node, vnode))))
            }
            None => None,
        };
        way.filter(|(to, _)| !cluster.peers.congested().contains(*to))
            .map_or(Way::Hold, |(to, from)| Way::Peer(to, from))
    }

    fn run_here(&mut self, executor: &mut Executor, index: usize, copy_from: Option<Position>) -> Attempt {
        let (part, mut spans) = (&mut self.parts[index], Vec::new());
        let request = Request::decode(executor.node, &self.requests[part.request.clone()], &mut spans);
        let request = request.ok().flatten().expect("this node encoded it");
        let start = self.replies.len();
        let attempt = executor.run(&request, copy_from, &mut self.replies, || self.tracker.ticket(index));
        part.reply = start..self.replies.len();
        attempt
    }

    fn send(&mut self, executor: &mut Executor, cluster: &Cluster, index: usize, parcel: &Parcel) {
        let guess = (2 * self.response_bytes).min(MAX_GUESSED_GRANT_BYTES);
        let guess = if guess > FREE_GRANT_BYTES && executor.lease.reserve(guess).is_ok() {
            guess
        } else {
            FREE_GRANT_BYTES
        };
        let read_only = parcel.parts.iter().all(|part| !self.parts[*part].write);
        let ticket = self.tracker.ticket(index);
        let (grant_bytes, body) = (parcel.needs_bytes + guess, &parcel.body[..]);
        if cluster.peers.forward(parcel.to, read_only, ticket, |id, out| {
            Forwarded::Requests { id, grant_bytes, body }.encode(out)
        }) {
            executor.node.stats.add(Counter::Forwarded, parcel.parts.len() as u64);
        } else {
            parcel.parts.iter().for_each(|part| self.parts[*part].state = State::Queued(0));
        }
    }

    /// Returns whether the peer said something that makes another attempt worthwhile at once.
    fn unpack(&mut self, executor: &Executor, parcel: &Parcel, body: &[u8]) -> bool {
        let (node, mut input, mut learned) = (executor.node, Reader(body), false);
        self.response_bytes = body.len().max(self.response_bytes / 2);
        for index in &parcel.parts {
            let part = &mut self.parts[*index];
            match Answer::decode(&mut input) {
                Ok(Answer::Reply { bytes, written }) => {
                    part.finish(bytes, &mut self.replies);
                    if let Some(position) = written {
                        let mut guard = node.store.lock(part.vnode);
                        let (_, state) = guard.parts();
                        state.written = state.written.max(position);
                    }
                }
                Ok(Answer::Lent { bytes, grant }) => {
                    part.finish(bytes, &mut self.replies);
                    let mut spans = Vec::new();
                    let request = Request::decode(node, &self.requests[part.request.clone()], &mut spans);
                    if let (Some(cluster), Ok(Some(request))) = (&node.cluster, request) {
                        cluster.hot.copies.keep(executor, &request, bytes, parcel.to, grant);
                    }
                }
                Ok(Answer::Declined { needs_bytes }) => {
                    part.state = State::Queued(needs_bytes);
                    learned |= needs_bytes > 0;
                }
                Ok(Answer::RunAgain) => (part.state, learned) = (State::Queued(0), true),
                Ok(Answer::Unconfirmed) => {}
                Err(_) => break,
            }
        }
        learned
    }

    /// Settles what is still in flight after a round. A write is never sent twice. A read is, unless
    /// it could then see a write that the client made after it.
    fn write_off(&mut self) {
        if self.parts.iter().all(|part| part.state != State::InFlight) {
            return;
        }
        let mut written_later = HashSet::new();
        for index in (0..self.parts.len()).rev() {
            let part = &mut self.parts[index];
            if part.write && !matches!(part.state, State::Queued(_)) {
                written_later.insert(part.vnode);
            }
            match part.state {
                State::InFlight if part.write => self.fail(index, UNCERTAIN),
                State::InFlight if written_later.contains(&part.vnode) => self.fail(index, UNCONFIRMED_READ),
                State::InFlight => part.state = State::Queued(0),
                State::Queued(_) | State::Done => {}
            }
        }
    }

    /// Waiting cannot help a command whose reply is larger than a client's output may be.
    /// `earlier_bytes` of it are written already.
    fn refuse_oversized_reply(&mut self, node: &Node, earlier_bytes: usize) {
        let step = self.first_step();
        let size = |part: &super::batch::Part| match part.state {
            State::Queued(needs_bytes) => needs_bytes,
            State::InFlight | State::Done => part.reply.len(),
        };
        let limit = node.limits.output_bytes;
        let parts = &self.parts[step.clone()];
        if parts.iter().any(|part| matches!(part.state, State::Queued(1..)))
            && earlier_bytes + parts.iter().map(size).sum::<usize>() > limit
        {
            let error =
                format!("ERR the reply would be over the limit of {limit} bytes; ask for less at a time");
            self.fail_queued(step, |_| &error);
        }
    }

    fn give_up(&mut self, node: &Node, parts: std::ops::Range<usize>) {
        let limit = node.limits.pool_bytes;
        let no_room =
            format!("OOM clients' buffers are at their limit of {limit} bytes; the command was not run");
        self.fail_queued(parts, |needs_bytes| if needs_bytes > 0 { &no_room } else { UNAVAILABLE });
    }

    fn fail_queued<'a>(&mut self, parts: std::ops::Range<usize>, error: impl Fn(usize) -> &'a str) {
        for index in parts {
            if let State::Queued(needs_bytes) = self.parts[index].state {
                self.fail(index, error(needs_bytes));
            }
        }
    }

    fn fail(&mut self, index: usize, error: &str) {
        self.fail_with(index, &Error::new(error.to_owned()));
    }

    fn fail_with(&mut self, index: usize, error: &Error) {
        let start = self.replies.len();
        error.write(&mut Reply::new(&mut self.replies, Protocol::Resp2));
        (self.parts[index].reply, self.parts[index].state) = (start..self.replies.len(), State::Done);
    }
}

impl Parcel {
    fn find(parcels: &mut Vec<Self>, to: NodeId) -> &mut Self {
        let index = parcels.iter().position(|parcel| parcel.to == to).unwrap_or_else(|| {
            parcels.push(Self { to, parts: Vec::new(), body: Vec::new(), needs_bytes: 0 });
            parcels.len() - 1
        });
        &mut parcels[index]
    }

    /// False if the request has to wait for a later round.
    fn pack(&mut self, executor: &mut Executor, part: usize, item: Item<'_>, needs_bytes: usize) -> bool {
        let fits = self.parts.len() < PARCEL_REQUESTS && self.body.len() + self.needs_bytes < PARCEL_BYTES;
        let packed = fits && executor.lease.reserve(needs_bytes).is_ok();
        if packed {
            item.encode(&mut self.body);
            self.parts.push(part);
            self.needs_bytes += needs_bytes;
        }
        packed
    }
}

fn written(node: &Node, vnode: Vnode) -> Position {
    node.store.lock(vnode).parts().1.written
}
