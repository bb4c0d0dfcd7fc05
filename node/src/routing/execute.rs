//! Runs one request on this node's copy of its vnode, on the calling thread.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use shoal_map::{Consistency, NodeId, Position, WhenStale};
use shoal_replication::Admission;
use shoal_resp::Reply;
use shoal_store::Key;

use super::hold::Access;
use super::{Request, Ticket};
use crate::client::Lease;
use crate::clock;
use crate::cluster::Cluster;
use crate::commands::{Error, Flags};
use crate::data::{self, Slot};
use crate::fault::Fault;
use crate::hot::Dice;
use crate::keyspaces::{self, Keyspace, Rulebook, STALE, Site, Through, Verdict};
use crate::messaging::{self, Tag};
use crate::node::{Node, VnodeState};
use crate::regions::{self, Reading};
use crate::stats::Tally;

const TOO_FEW_REPLICAS: Error =
    Error::fixed("NOREPLICAS fewer copies are alive than replication.writeQuorum asks for");
const DISK_FAILING: Error = Error::fixed(
    "MISCONF this node's disk is full or failing, and persistence.fsync is always; nothing was written",
);
const LOCK_LOST: Error =
    Error::fixed("CLUSTERDOWN the transaction lost its lock in a failover; this command was not run");
/// An effect buffer that has grown past this is not kept for the next write.
const KEPT_EFFECT_BYTES: usize = 1 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// The reply is written. If a ticket was taken, it may be sent only once that is committed.
    Ran { ticket: bool, written: Option<Position> },
    /// Not here, or not now. Nothing was changed.
    Declined,
    /// Not before a load has ended, which the ticket that was taken will tell. Nothing was changed.
    Waiting,
    /// The reply needs this many bytes, which the lease does not cover. Nothing was changed.
    NoRoom(usize),
}

impl Attempt {
    /// The reply is written, and waits for nothing.
    pub const SETTLED: Self = Self::Ran { ticket: false, written: None };
}

/// What a primary's links and disk say to a request.
enum Gate {
    Open,
    NotNow,
    Refused(Error),
}

pub struct Executor {
    pub node: &'static Node,
    /// Pays for the replies.
    pub lease: Lease,
    pub tally: Tally,
    /// The peer whose requests these are.
    pub origin: Option<NodeId>,
    now_ms: u64,
    /// As of [`Executor::read_clock`], in a cluster.
    pub uptime: Duration,
    dice: Dice,
    effects: Vec<u8>,
    rulebook: Rulebook,
}

impl Executor {
    pub fn new(node: &'static Node, lease: Lease) -> Self {
        Self {
            node,
            lease,
            tally: Tally::default(),
            origin: None,
            now_ms: 0,
            uptime: Duration::ZERO,
            dice: Dice::default(),
            effects: Vec::new(),
            rulebook: Rulebook::default(),
        }
    }

    /// Once for each batch. Returns the Unix time.
    #[inline]
    pub fn read_clock(&mut self) -> Duration {
        let now = clock::unix_time();
        self.now_ms = clock::milliseconds(now);
        if self.node.cluster.is_some() {
            self.uptime = clock::uptime();
        }
        now
    }

    /// With `copy_from`, a read may be answered by a fresh follower that has got that far.
    #[inline]
    pub fn run(
        &mut self,
        request: &Request<'_>,
        copy_from: Option<Position>,
        out: &mut Vec<u8>,
        ticket: impl FnOnce() -> Ticket,
    ) -> Attempt {
        let keyspaces = &self.node.keyspaces;
        if keyspaces.may_cover(request.command.key(request.args)) && self.rulebook.governs(keyspaces, request)
        {
            return self.run_covered(request, copy_from, out, ticket);
        }
        self.run_in(None, request, copy_from, out, ticket)
    }

    #[inline(never)]
    fn run_covered(
        &mut self,
        request: &Request<'_>,
        copy_from: Option<Position>,
        out: &mut Vec<u8>,
        ticket: impl FnOnce() -> Ticket,
    ) -> Attempt {
        let mut rulebook = std::mem::take(&mut self.rulebook);
        let keyspace = rulebook.find(&self.node.keyspaces, request);
        let attempt = self.run_in(keyspace, request, copy_from, out, ticket);
        self.rulebook = rulebook;
        attempt
    }

    /// Always inlined, so that nothing about keyspaces is left in the copy that other keys run.
    #[inline(always)]
    fn run_in(
        &mut self,
        keyspace: Option<&Arc<Keyspace>>,
        request: &Request<'_>,
        copy_from: Option<Position>,
        out: &mut Vec<u8>,
        ticket: impl FnOnce() -> Ticket,
    ) -> Attempt {
        let (node, flags) = (self.node, request.command.flags);
        let (write, start) = (flags.has(Flags::WRITE), out.len());
        let mut refusal = None;
        // Eviction locks other vnodes, so it comes before this one is locked.
        if flags.has(Flags::GROWS)
            && !data::make_room(node, request.args.from(1).map(<[u8]>::len).sum(), self.now_ms)
        {
            refusal = Some(Error::OUT_OF_MEMORY);
        }

        let mut guard = node.store.lock(request.vnode);
        let (mut table, state) = guard.parts();
        let mut confirm = false;
        if let Some(cluster) = &node.cluster {
            if state.copy.is_primary() {
                confirm = self.needs_quorum(cluster, state, request);
                match gate(cluster, state, confirm, write) {
                    Gate::Open => {}
                    Gate::NotNow => return Attempt::Declined,
                    Gate::Refused(error) => refusal = Some(error),
                }
            } else if write || !copy_from.is_some_and(|least| self.may_read(cluster, state, least)) {
                return Attempt::Declined;
            }
        }
        match (!flags.has(Flags::IGNORES_HOLD)).then(|| state.hold.admit(node, request.token, self.now_ms)) {
            None | Some(Access::Granted) => {}
            Some(Access::Wait) => return Attempt::Declined,
            Some(Access::Lost) => refusal = Some(LOCK_LOST),
        }
        let key = request.key();
        let mut handler = request.command.vnode_handler().expect("a request is made only of such commands");
        let frozen_ms = request
            .token
            .filter(|_| !flags.has(Flags::IGNORES_HOLD))
            .and_then(|_| state.hold.held_since(self.now_ms));
        let now_ms = frozen_ms.unwrap_or(self.now_ms);
        let (mut db, mut route) = (key.db, None);
        let sealer = keyspace.filter(|it| it.rule.encrypted).and_then(|_| node.encryption.sealer());
        if let (Some(keyspace), None) = (keyspace, &refusal) {
            let mut site = Site { node, vnode: request.vnode, table: &mut table, state, now_ms };
            if keyspace.rule.when_stale == WhenStale::Miss {
                match regions::judge(keyspace, &mut site, key, request) {
                    Reading::AsUsual => {}
                    // Without a source, nothing is ever there.
                    Reading::AsMissing => db = STALE,
                    Reading::AtPrimary => return Attempt::Declined,
                }
            }
            let lacks_key = keyspaces::check_keys(keyspace, sealer.is_some(), &site, key, request);
            match lacks_key
                .unwrap_or_else(|| keyspaces::admit(keyspace, &mut site, key, request, &mut self.tally))
            {
                Verdict::Run => {}
                Verdict::Pass(onward) => route = Some(onward),
                Verdict::Substitute(other) => handler = other,
                Verdict::Stale => db = STALE,
                Verdict::Refuse(error) => refusal = Some(error),
                Verdict::Decline => return Attempt::Declined,
                Verdict::Wait => {
                    state.loads.wait(key.bytes, ticket());
                    return Attempt::Waiting;
                }
            }
        }
        let mut reply = Reply::new(out, request.protocol);
        if let Some(error) = refusal {
            error.write(&mut reply);
            return Attempt::SETTLED;
        }

        let counted = (self.tally.hits, self.tally.misses);
        let mut slot = Slot {
            node,
            copy: &state.copy,
            hold: &mut state.hold,
            loads: &mut state.loads,
            changed: false,
            quiet: false,
            now_ms,
            table,
            key: Key { db, ..key },
            sealer: sealer.as_deref(),
            effects: node.cluster.is_some().then_some(&mut self.effects),
            lease: &mut self.lease,
            tally: &mut self.tally,
            expired: Cell::new(false),
        };
        let existed = (write && node.regions.is_active()).then(|| slot.peek().is_some());
        if let Err(error) = handler(&mut slot, request.args, &mut reply) {
            out.truncate(start);
            if let Error::NoRoom(bytes) = error {
                assert!(self.effects.is_empty(), "a command must reserve its reply before it writes");
                // It will be run again, and counted then.
                (self.tally.hits, self.tally.misses) = counted;
                return Attempt::NoRoom(bytes);
            }
            error.write(&mut Reply::new(out, request.protocol));
        }
        if node.cluster.is_none() || state.copy.is_primary() {
            slot.finish();
        }
        let through = match keyspace {
            Some(keyspace) if write => keyspaces::conclude(keyspace, &mut slot, request, route),
            _ => None,
        };

        if let Some(existed) = existed {
            regions::note(&mut slot, request, existed);
        }
        let changed = slot.changed;
        self.publish(state, request, key, changed);
        match &node.cluster {
            Some(cluster) if confirm || !self.effects.is_empty() => {
                self.replicate(cluster, state, request, confirm, through, ticket)
            }
            _ => Attempt::SETTLED,
        }
    }

    /// Whether a primary must hear from a quorum before it answers.
    #[inline(always)]
    fn needs_quorum(&self, cluster: &Cluster, state: &VnodeState, request: &Request<'_>) -> bool {
        let needs = request.command.flags.has(Flags::WRITE)
            || request.consistency == Consistency::Strong
            || !cluster.is_in_touch(&state.copy, self.uptime);
        needs && !Fault::NoFencing.is_active()
    }

    /// Tells those who follow the key of a request that has run, and notes a new interest in it.
    #[inline(always)]
    fn publish(&mut self, state: &mut VnodeState, request: &Request<'_>, key: Key<'_>, changed: bool) {
        let node = self.node;
        match (changed, request.command.keys.first) {
            (false, _) => {}
            (true, 0) => state.interests.fire_all(node),
            (true, _) => messaging::changed(node, &mut state.interests, request.vnode, key, request.author),
        }
        if let Some(cluster) = &node.cluster
            && request.command.flags.has(Flags::READ)
        {
            cluster.hot.note(&mut self.dice, request);
        }
        if request.interested {
            let tag = Tag::new(request.vnode, key.db, key.hash);
            state.interests.add(node, tag, self.origin.unwrap_or(node.id()));
        }
    }

    /// Sends the effects to the other copies. With `confirm`, the reply waits for their quorum.
    #[inline(always)]
    fn replicate(
        &mut self,
        cluster: &Cluster,
        state: &mut VnodeState,
        request: &Request<'_>,
        confirm: bool,
        through: Option<Box<Through>>,
        ticket: impl FnOnce() -> Ticket,
    ) -> Attempt {
        let (mut taken, mut host) = (through.is_some(), cluster.host(self.node, request.vnode));
        let position = if let Some(through) = through {
            through.start(&self.effects, &mut state.copy, &mut host, ticket())
        } else {
            let ticket = || {
                taken = confirm;
                confirm.then(ticket)
            };
            state.copy.write(&self.effects, ticket, &mut host)
        };
        self.effects.clear();
        self.effects.shrink_to(KEPT_EFFECT_BYTES);
        let write = request.command.flags.has(Flags::WRITE);
        if write {
            state.written = position;
        }
        Attempt::Ran { ticket: taken, written: write.then_some(position) }
    }

    fn may_read(&self, cluster: &Cluster, state: &VnodeState, least: Position) -> bool {
        state.copy.following().is_some_and(|(primary, position)| {
            position >= least.max(state.written) && cluster.is_fresh(primary, self.uptime)
        })
    }
}

#[inline(always)]
fn gate(cluster: &Cluster, state: &VnodeState, confirm: bool, write: bool) -> Gate {
    let by_links = match confirm.then(|| state.copy.admit(cluster.peers.congested())) {
        None | Some(Admission::Admitted) => Gate::Open,
        Some(Admission::TooFewReplicas) => Gate::Refused(TOO_FEW_REPLICAS),
        Some(Admission::Congested | Admission::NotPrimary) => return Gate::NotNow,
    };
    match cluster.disk.as_ref().filter(|_| write) {
        Some(disk) if disk.refuses_writes() => Gate::Refused(DISK_FAILING),
        Some(disk) if disk.journal.is_congested() => Gate::NotNow,
        _ => by_links,
    }
}
