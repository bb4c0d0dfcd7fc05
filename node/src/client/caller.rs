//! A connection without its socket: checks each command and starts it.

use std::sync::atomic::Ordering::SeqCst;

use shoal_map::{Consistency, Vnode, vnode_of};
use shoal_resp::{Args, Protocol, Reply};
use shoal_store::KeyHash;

use super::locks::Locks;
use super::observe::Timing;
use super::{Lease, Port, Session};
use crate::commands::{self, Command, Error, Flags, Handler, SessionFn};
use crate::limits::MAX_KEY_BYTES;
use crate::messaging::Tag;
use crate::routing::{Author, Batch, Executor, Merge, Request};

const NO_ROOM_FOR_REPLY: Error =
    Error::fixed("OOM the transaction's replies are over a client's limit, or clients' buffers are full");
/// A command with more keys than this pays for its requests before it makes them.
pub(super) const FEW_KEYS: usize = 1024;
/// A reply this short only confirms what its command did, and must not be taken back.
const SHORT_REPLY_BYTES: usize = 64;

pub struct Caller {
    pub session: Session,
    pub executor: Executor,
    pub batch: Batch,
    pub(super) locks: Locks,
    pub(super) timing: Timing,
    /// Set while `EXEC` or a script runs its commands. They are never redirected, and never block.
    pub nested: bool,
}

/// What can be worked out about a command before it is its turn.
#[derive(Clone, Copy)]
pub struct Prepared {
    pub command: Option<&'static Command>,
    /// Where its first key lives.
    pub target: Option<(Vnode, KeyHash)>,
}

impl Caller {
    pub fn new(session: Session) -> Self {
        let executor = Executor::new(session.node, Lease::new(&session.node.pool));
        Self {
            session,
            executor,
            batch: Batch::default(),
            locks: Locks::default(),
            timing: Timing::default(),
            nested: false,
        }
    }

    #[inline]
    pub fn prepare(&self, args: Args<'_>) -> Prepared {
        let command = commands::resolve(args);
        Prepared {
            command,
            target: command.and_then(|command| command.keys(args).next()).map(|key| self.locate(key)),
        }
    }

    #[inline]
    pub(super) fn locate(&self, key: &[u8]) -> (Vnode, KeyHash) {
        (vnode_of(key), self.session.node.store.hash(key))
    }

    /// Starts a command. One that has to wait for the batch to empty is returned instead, for
    /// [`Caller::run_task`].
    #[inline]
    pub fn submit(
        &mut self,
        prepared: Prepared,
        args: Args<'_>,
        out: &mut Vec<u8>,
    ) -> Option<&'static Command> {
        self.executor.tally.commands += 1;
        self.batch.primaries_only = self.session.watched.is_some();
        let command = match self.admit(prepared, args) {
            Ok(command) => command,
            Err(error) => {
                self.session.transaction.iter_mut().for_each(|transaction| transaction.spoil());
                self.batch.answer(out, |out| error.write(&mut Reply::new(out, self.session.protocol)));
                return None;
            }
        };
        if self.session.transaction.is_some() && !command.flags.has(Flags::UNQUEUED) {
            self.answer(commands::enqueue, args, out);
            return None;
        }
        match (command.handler, prepared.target) {
            (Handler::EachKey(_, merge), _) if args.len() > 1 + command.keys.step => {
                if !self.read_at_once(command, args, merge) {
                    return Some(command);
                }
            }
            (Handler::EachKey(_, merge @ Merge::Array), _) => self.fan_out(command, args, merge),
            (Handler::Vnode(_) | Handler::EachKey(..), Some(target)) => {
                let mut request = self.request(command, args, target);
                request.lone = !self.nested && !self.batch.primaries_only;
                self.batch.submit(&mut self.executor, &request, out);
            }
            (Handler::Session(handler), _) => {
                self.session.audit(command, args);
                self.answer(handler, args, out);
            }
            (Handler::Task(_) | Handler::Isolated(_), _) => return Some(command),
            (Handler::Vnode(_) | Handler::EachKey(..) | Handler::Node(_), _) => {
                unreachable!("{} is internal", command.name)
            }
        }
        self.finish_command(command);
        None
    }

    /// `CLIENT CACHING` holds for the next command, or for a whole transaction or script.
    #[inline]
    pub(super) fn finish_command(&mut self, command: &Command) {
        if self.session.caching_toggled && !self.nested && self.session.transaction.is_none() {
            self.session.caching_toggled = command.name == "client|caching";
        }
    }

    fn answer(&mut self, handler: SessionFn, args: Args<'_>, out: &mut Vec<u8>) {
        self.session.profile_outdated = true;
        self.batch.answer(out, |out| {
            let (start, protocol) = (out.len(), self.session.protocol);
            let mut outcome = handler(&mut self.session, args, &mut Reply::new(out, protocol));
            // Nothing is sent until a transaction ends, so its replies add up.
            if self.nested && outcome.is_ok() {
                outcome = pay_for_reply(&mut self.executor.lease, out.len() - start);
            }
            if let Err(error) = outcome {
                out.truncate(start);
                error.write(&mut Reply::new(out, protocol));
            }
        });
    }

    #[inline]
    fn admit(&self, prepared: Prepared, args: Args<'_>) -> Result<&'static Command, Error> {
        let (session, command) = (&self.session, prepared.command.ok_or_else(|| Error::unknown(args))?);
        if !command.accepts(args.len()) {
            // As in Redis, a key without its value is found out by `EXEC`, and spoils nothing.
            let unpaired = command.keys.step > 1 && args.len() >= command.arity.unsigned_abs();
            if !(unpaired && session.transaction.is_some()) {
                return Err(Error::arity(command.name));
            }
        }
        if !session.authenticated && !command.flags.has(Flags::NO_AUTH) {
            return Err(session.refuse_stranger(command));
        }
        self.permit(command, args)?;
        if session.is_subscribed()
            && session.protocol == Protocol::Resp2
            && !command.flags.has(Flags::SUBSCRIBED)
            && !self.nested
        {
            return Err(Error::while_subscribed(command.name));
        }
        if session.transaction.is_some() && command.flags.has(Flags::NO_MULTI) {
            return Err(Error::fixed("ERR Command not allowed inside a transaction"));
        }
        command.keys(args).try_for_each(check_key)?;
        if let (Port::Cluster, Some(cluster), Some((vnode, _)), false) =
            (session.port, &session.node.cluster, prepared.target, self.nested)
        {
            if command.keys(args).skip(1).any(|key| vnode_of(key) != vnode) {
                return Err(Error::CROSS_SLOT);
            }
            // Only here. Once a command is taken on, a move forwards it rather than bouncing it.
            if let Some(address) = cluster.redirection(vnode) {
                return Err(Error::new(format!("MOVED {vnode} {address}")));
            }
        }
        Ok(command)
    }

    #[inline]
    pub(super) fn request<'a>(
        &self,
        command: &'static Command,
        args: Args<'a>,
        (vnode, hash): (Vnode, KeyHash),
    ) -> Request<'a> {
        let (session, node) = (&self.session, self.session.node);
        let mut request = Request {
            command,
            args,
            vnode,
            hash,
            db: session.db,
            protocol: session.protocol,
            consistency: session.consistency(),
            token: self.locks.token_for(vnode),
            interested: false,
            lone: false,
            author: Author::default(),
        };
        if let Some(tracking) = &session.tracking {
            request.author = Author { node: node.id(), client: session.client.id };
            request.interested =
                command.flags.has(Flags::READ) && command.keys.first > 0 && session.caches_reads();
            if request.interested {
                node.messaging.watchers.track(
                    node,
                    tracking,
                    Tag::new(vnode, session.db, hash),
                    command.key(args),
                );
            }
        }
        request
    }

    /// Makes a request of each key and the arguments that go with it.
    pub(super) fn fan_out(&mut self, command: &'static Command, args: Args<'_>, merge: Merge) {
        self.batch.begin(merge);
        for group in args.spans[1..].chunks(command.keys.step) {
            let spans = [args.spans[0], group[0], group[group.len() - 1]];
            let part = Args { buffer: args.buffer, spans: &spans[..=group.len()] };
            let request = self.request(command, part, self.locate(&part[1]));
            self.batch.add(&mut self.executor, &request);
        }
    }

    /// Starts a read of several keys, if no transaction can be caught halfway without more ado.
    fn read_at_once(&mut self, command: &'static Command, args: Args<'_>, merge: Merge) -> bool {
        let node = self.session.node;
        if command.flags.has(Flags::WRITE) || args.len() > FEW_KEYS {
            return false;
        }
        if self.nested || (node.cluster.is_some() && self.session.consistency() == Consistency::Weak) {
            self.fan_out(command, args, merge);
            return true;
        }
        if node.cluster.as_ref().is_some_and(|cluster| !args.from(1).all(|key| cluster.leads(vnode_of(key))))
        {
            return false;
        }
        let locks_taken = node.locks_taken.load(SeqCst);
        self.fan_out(command, args, merge);
        self.batch.keep_last_step(node.locks_taken.load(SeqCst) == locks_taken)
    }
}

pub(super) fn pay_for_reply(lease: &mut Lease, bytes: usize) -> Result<(), Error> {
    if lease.reserve(bytes).is_err() && bytes > SHORT_REPLY_BYTES { Err(NO_ROOM_FOR_REPLY) } else { Ok(()) }
}

#[inline]
pub(super) fn check_key(key: &[u8]) -> Result<(), Error> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Error::new(format!(
            "ERR a key of {} bytes is over the limit of {MAX_KEY_BYTES}",
            key.len()
        )));
    }
    Ok(())
}
