//! A connection without its socket: all that running its commands needs.

use shoal_map::{Consistency, Vnode, vnode_of};
use shoal_resp::{Args, Reply, Span};
use shoal_store::KeyHash;

use super::{Lease, Port, Session};
use crate::commands::{self, Command, Error, Flags, Handler, TaskFn};
use crate::limits::MAX_KEY_BYTES;
use crate::routing::{Batch, Executor, Merge, Request};

const NO_AUTH: Error = Error::fixed("NOAUTH Authentication required.");
const CROSS_SLOT: Error = Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");

pub struct Caller {
    pub session: Session,
    pub executor: Executor,
    pub batch: Batch,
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
        Self { session, executor, batch: Batch::default() }
    }

    #[inline]
    pub fn prepare(&self, args: Args<'_>) -> Prepared {
        let command = commands::find(&args[0]).filter(|command| !command.flags.has(Flags::INTERNAL));
        let key =
            command.filter(|command| command.keys.first > 0).and_then(|command| args.get(command.keys.first));
        Prepared { command, target: key.map(|key| (vnode_of(key), self.session.node.store.hash(key))) }
    }

    /// Starts a command, unless it is a task, which the connection must run once the batch is empty.
    #[inline]
    pub fn submit(&mut self, prepared: Prepared, args: Args<'_>, out: &mut Vec<u8>) -> Option<TaskFn> {
        self.executor.tally.commands += 1;
        let command = match self.admit(prepared, args) {
            Ok(command) => command,
            Err(error) => {
                self.refuse(&error, out);
                return None;
            }
        };
        match (command.handler, prepared.target) {
            (Handler::Vnode(_), Some((vnode, hash))) => {
                let request = self.request(command, args, vnode, hash);
                self.batch.submit(&mut self.executor, &request, out);
            }
            (Handler::EachKey(_, merge), _) => self.fan_out(command, args, merge),
            (Handler::Session(handler), _) => self.batch.answer(out, |out| {
                let start = out.len();
                let protocol = self.session.protocol;
                if let Err(error) = handler(&mut self.session, args, &mut Reply::new(out, protocol)) {
                    out.truncate(start);
                    error.write(&mut Reply::new(out, protocol));
                }
            }),
            (Handler::Task(task), _) => return Some(task),
            (Handler::Vnode(_), None) => unreachable!("clients can name only vnode commands that have a key"),
        }
        None
    }

    fn refuse(&mut self, error: &Error, out: &mut Vec<u8>) {
        self.batch.answer(out, |out| error.write(&mut Reply::new(out, self.session.protocol)));
    }

    #[inline]
    fn admit(&self, prepared: Prepared, args: Args<'_>) -> Result<&'static Command, Error> {
        let command = prepared.command.ok_or_else(|| Error::unknown_command(args))?;
        if !command.accepts(args.len()) {
            return Err(Error::arity(command.name));
        }
        if !self.session.authenticated && !command.flags.has(Flags::NO_AUTH) {
            return Err(NO_AUTH);
        }
        if let Some(key) = command.keys(args).find(|key| key.len() > MAX_KEY_BYTES) {
            return Err(Error::new(format!(
                "ERR a key of {} bytes is over the limit of {MAX_KEY_BYTES}",
                key.len()
            )));
        }
        if let (Port::Cluster, Some(cluster), Some((vnode, _))) =
            (self.session.port, &self.session.node.cluster, prepared.target)
        {
            if command.keys(args).skip(1).any(|key| vnode_of(key) != vnode) {
                return Err(CROSS_SLOT);
            }
            // Only here. Once a command is taken on, a move forwards it rather than bouncing it.
            if let Some(address) = cluster.redirection(vnode) {
                return Err(Error::new(format!("MOVED {vnode} {address}")));
            }
        }
        Ok(command)
    }

    #[inline]
    fn request<'a>(
        &self,
        command: &'static Command,
        args: Args<'a>,
        vnode: Vnode,
        hash: KeyHash,
    ) -> Request<'a> {
        let session = &self.session;
        Request {
            command,
            args,
            vnode,
            hash,
            db: session.db,
            protocol: session.protocol,
            consistency: session.consistency(),
        }
    }

    /// Makes a request of each key and the arguments that go with it.
    fn fan_out(&mut self, command: &'static Command, args: Args<'_>, merge: Merge) {
        self.batch.begin(merge);
        for group in args.spans[1..].chunks(command.keys.step) {
            let spans = [args.spans[0], group[0], group[group.len() - 1]];
            let part = Args { buffer: args.buffer, spans: &spans[..=group.len()] };
            let request =
                self.request(command, part, vnode_of(&part[1]), self.session.node.store.hash(&part[1]));
            self.batch.add(&mut self.executor, &request);
        }
    }

    /// For a task: runs an internal command at the primary of each vnode, and returns the merged reply.
    pub async fn on_vnodes<'a>(
        &mut self,
        requests: impl Iterator<Item = (Vnode, &'a [&'a [u8]])>,
        merge: Merge,
    ) -> Vec<u8> {
        let (mut buffer, mut spans) = (Vec::new(), Vec::new());
        self.executor.read_clock();
        self.batch.begin(merge);
        for (vnode, words) in requests {
            buffer.clear();
            spans.clear();
            for word in words {
                spans.push(Span::new(buffer.len()..buffer.len() + word.len()));
                buffer.extend_from_slice(word);
            }
            let command = commands::find(words[0]).expect("tasks name commands that exist");
            let request = self.request(
                command,
                Args { buffer: &buffer, spans: &spans },
                vnode,
                self.session.node.store.hash(b""),
            );
            self.batch.add(&mut self.executor, &Request { consistency: Consistency::Eventual, ..request });
        }
        let mut reply = Vec::new();
        self.batch.finish(&mut self.executor, &mut reply).await;
        reply
    }
}
