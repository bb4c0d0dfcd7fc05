//! The commands of one connection that are under way, and their replies until it is their turn.
//!
//! While every command can be answered at once, replies go straight to the output and the batch
//! stays empty. From the first that cannot, commands are recorded as steps. Requests for one vnode
//! run in the order that they came in; those for different vnodes may overtake each other.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Range;
use std::time::Duration;

use shoal_map::{Consistency, NodeId, Vnode};

use super::execute::Attempt;
use super::tracker::Tracker;
use super::{Executor, Merge, Request};
use crate::cluster::VnodeSet;
use crate::commands::Flags;

/// No more commands are taken on once a batch has this many requests.
const FULL_REQUESTS: usize = 1024;
const FULL_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Batch {
    steps: VecDeque<Step>,
    pub(super) parts: Vec<Part>,
    /// The encoded requests that did not run at once.
    pub(super) requests: Vec<u8>,
    pub(super) replies: Vec<u8>,
    /// The vnodes with a request that has yet to run, and the peer that it is going to, if any.
    pub(super) claims: HashMap<Vnode, Option<NodeId>, BuildHasherDefault<VnodeHasher>>,
    pub(super) tracker: Tracker,
    /// When a round first finished nothing.
    pub(super) stuck_since: Option<Duration>,
    /// The size of the last response, from which the next grant is guessed.
    pub(super) response_bytes: usize,
    /// The vnodes that this connection has written to, for `WAIT`.
    pub written: Option<Box<VnodeSet>>,
    /// While set, no read that is added falls back to a replica, which knows nothing of locks and watches.
    pub primaries_only: bool,
}

/// One command of the client.
struct Step {
    parts: Range<usize>,
    merge: Merge,
}

/// One request of a step.
pub(super) struct Part {
    pub vnode: Vnode,
    pub write: bool,
    pub any_copy: bool,
    pub consistency: Consistency,
    pub request: Range<usize>,
    pub reply: Range<usize>,
    pub state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Has not run. With the bytes that its reply is known to need.
    Queued(usize),
    /// Has run here or been sent away, and the outcome is not known yet.
    InFlight,
    Done,
}

impl Batch {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.parts.len() >= FULL_REQUESTS || self.requests.len() + self.replies.len() >= FULL_BYTES
    }

    /// A command that is one request.
    #[inline]
    pub fn submit(&mut self, executor: &mut Executor, request: &Request<'_>, out: &mut Vec<u8>) {
        if !self.is_empty() {
            self.begin(Merge::First);
            return self.add(executor, request);
        }
        let start = out.len();
        let attempt = self.first_attempt(executor, request, out);
        if !matches!(attempt, Attempt::Ran { ticket: false, .. }) {
            self.begin(Merge::First);
            self.replies.extend_from_slice(&out[start..]);
            out.truncate(start);
            self.record(request, attempt, 0);
        }
    }

    /// Starts a command whose requests follow through [`Batch::add`].
    #[inline]
    pub fn begin(&mut self, merge: Merge) {
        self.steps.push_back(Step { parts: self.parts.len()..self.parts.len(), merge });
    }

    #[inline]
    pub fn add(&mut self, executor: &mut Executor, request: &Request<'_>) {
        let mut replies = std::mem::take(&mut self.replies);
        let start = replies.len();
        let attempt = self.first_attempt(executor, request, &mut replies);
        self.replies = replies;
        self.record(request, attempt, start);
    }

    /// Withdraws the last command, a read, unless it is `wanted` and has run in full. Returns which.
    pub fn keep_last_step(&mut self, wanted: bool) -> bool {
        let step = self.steps.back_mut().expect("a step has begun");
        let mut queued = self.parts[step.parts.clone()]
            .iter_mut()
            .filter(|part| matches!(part.state, State::Queued(_)))
            .peekable();
        let keep = wanted && queued.peek().is_none();
        if !keep {
            step.merge = Merge::Discard;
            queued.for_each(|part| part.state = State::Done);
        }
        keep
    }

    /// A command that needs no vnode: `answer` appends its reply.
    #[inline]
    pub fn answer(&mut self, out: &mut Vec<u8>, answer: impl FnOnce(&mut Vec<u8>)) {
        if self.is_empty() {
            return answer(out);
        }
        let start = self.replies.len();
        answer(&mut self.replies);
        self.begin(Merge::First);
        let (vnode, consistency, reply) = (Vnode(0), Consistency::Weak, start..self.replies.len());
        self.push(Part {
            vnode,
            write: false,
            any_copy: true,
            consistency,
            request: 0..0,
            reply,
            state: State::Done,
        });
    }

    #[inline]
    fn first_attempt(
        &mut self,
        executor: &mut Executor,
        request: &Request<'_>,
        out: &mut Vec<u8>,
    ) -> Attempt {
        let mut copy_from = None;
        if let Some(cluster) = &executor.node.cluster {
            if request.command.flags.has(Flags::WRITE) {
                self.written.get_or_insert_default().insert(request.vnode);
            } else if request.consistency == Consistency::Weak && self.suits_any_copy(request) {
                copy_from = Some(Default::default());
            }
            let primary = cluster.primary(request.vnode);
            if primary != Some(cluster.me()) {
                let copies = &cluster.hot.copies;
                if copies.may_have(request.vnode)
                    && !self.claims.contains_key(&request.vnode)
                    && copies.answer(executor, request, primary, out)
                {
                    return Attempt::SETTLED;
                }
                if copy_from.is_none() {
                    return Attempt::Declined;
                }
            }
        }
        if !self.claims.is_empty() && self.claims.contains_key(&request.vnode) {
            return Attempt::Declined;
        }
        executor.run(request, copy_from, out, || self.tracker.ticket(self.parts.len()))
    }

    fn suits_any_copy(&self, request: &Request<'_>) -> bool {
        !self.primaries_only && request.suits_any_copy()
    }

    fn record(&mut self, request: &Request<'_>, attempt: Attempt, reply_start: usize) {
        let (state, write) = (State::after(attempt), request.command.flags.has(Flags::WRITE));
        let start = self.requests.len();
        // A read whose quorum fails is run again; a write is not.
        if matches!(state, State::Queued(_)) || (state == State::InFlight && !write) {
            request.encode(&mut self.requests);
        }
        if matches!(state, State::Queued(_)) {
            self.claims.insert(request.vnode, None);
        }
        let (vnode, consistency, any_copy) =
            (request.vnode, request.consistency, self.suits_any_copy(request));
        let (request, reply) = (start..self.requests.len(), reply_start..self.replies.len());
        self.push(Part { vnode, write, any_copy, consistency, request, reply, state });
    }

    fn push(&mut self, part: Part) {
        self.parts.push(part);
        self.steps.back_mut().expect("a step has begun").parts.end += 1;
    }

    /// Moves the replies whose turn has come to `out`.
    pub(super) fn emit(&mut self, out: &mut Vec<u8>) {
        let (parts, before) = (&self.parts, self.steps.len());
        let finished =
            |step: &mut Step| parts[step.parts.clone()].iter().all(|part| part.state == State::Done);
        while let Some(step) = self.steps.pop_front_if(finished) {
            step.merge.write(parts[step.parts].iter().map(|part| &self.replies[part.reply.clone()]), out);
        }
        match self.steps.front() {
            None => {
                self.parts.clear();
                self.requests.clear();
                self.replies.clear();
                self.replies.shrink_to(FULL_BYTES / 4);
                self.claims.clear();
                self.stuck_since = None;
            }
            Some(step) if self.steps.len() < before => {
                let old = std::mem::take(&mut self.replies);
                for part in &mut self.parts[step.parts.start..] {
                    let start = self.replies.len();
                    self.replies.extend_from_slice(&old[part.reply.clone()]);
                    part.reply = start..self.replies.len();
                }
            }
            Some(_) => {}
        }
    }

    /// The parts of the command whose reply is due next.
    pub(super) fn first_step(&self) -> Range<usize> {
        self.steps.front().map_or(0..0, |step| step.parts.clone())
    }

    #[inline]
    pub fn capacity_bytes(&self) -> usize {
        self.requests.capacity()
            + self.replies.capacity()
            + self.parts.capacity() * size_of::<Part>()
            + self.steps.capacity() * size_of::<Step>()
    }

    /// Gives back the buffers of an empty batch.
    pub fn shrink(&mut self) {
        assert!(self.is_empty());
        *self = Self { written: self.written.take(), response_bytes: self.response_bytes, ..Self::default() };
    }
}

impl Part {
    /// With the reply that a peer has sent.
    pub(super) fn finish(&mut self, reply: &[u8], replies: &mut Vec<u8>) {
        (self.reply, self.state) = (replies.len()..replies.len() + reply.len(), State::Done);
        replies.extend_from_slice(reply);
    }
}

impl State {
    pub(super) fn after(attempt: Attempt) -> Self {
        match attempt {
            Attempt::Ran { ticket: false, .. } => Self::Done,
            Attempt::Ran { ticket: true, .. } => Self::InFlight,
            Attempt::Declined | Attempt::Waiting => Self::Queued(0),
            Attempt::NoRoom(bytes) => Self::Queued(bytes),
        }
    }
}

/// There are too few vnodes for a client to gain anything by making them collide.
#[derive(Default)]
pub(super) struct VnodeHasher(u64);

impl Hasher for VnodeHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, byte| hash << 8 | u64::from(*byte));
    }

    fn finish(&self) -> u64 {
        self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
    }
}
