//! What a command can do that is made of other commands: run them, and wait for keys to change.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::task::Poll;

use futures::future::BoxFuture;
use shoal_map::{Consistency, Vnode, vnode_of};
use shoal_resp::{Args, Protocol, Reply, Value};
use tokio::time::Instant;

use super::caller::{FEW_KEYS, check_key, pay_for_reply};
use super::{Caller, Words};
use crate::commands::{self, Command, Error, Flags, Handler};
use crate::messaging::{Tag, Turn, Watch};
use crate::routing::{Merge, Request};

impl Caller {
    /// Runs a command that [`Caller::submit`] returned. The batch must be empty. Locks that it takes
    /// stay until [`Caller::unlock`].
    pub fn run_task<'a>(
        &'a mut self,
        command: &'static Command,
        args: Args<'a>,
        out: &'a mut Vec<u8>,
    ) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let (start, protocol) = (out.len(), self.session.protocol);
            let mark = self.executor.lease.mark();
            self.executor.read_clock();
            self.session.audit(command, args);
            if let Err(error) = self.task(command, args, &mut Reply::new(out, protocol)).await {
                out.truncate(start);
                error.write(&mut Reply::new(out, protocol));
            }
            // What the task gathered is gone, and in a transaction or script more commands follow.
            self.executor.lease.rewind(mark);
            // Outside a transaction the reply is settled before it is sent, and that of a write must stand.
            if let Err(error) = pay_for_reply(&mut self.executor.lease, out.len() - start)
                && self.nested
                && !command.flags.has(Flags::WRITE)
            {
                out.truncate(start);
                error.write(&mut Reply::new(out, protocol));
            }
            self.finish_command(command);
        })
    }

    async fn task(
        &mut self,
        command: &'static Command,
        args: Args<'_>,
        reply: &mut Reply<'_>,
    ) -> Result<(), Error> {
        match command.handler {
            Handler::Task(task) => task(self, args, reply).await,
            Handler::Isolated(task) => {
                self.lock(command.keys(args)).await?;
                task(self, args, reply).await
            }
            Handler::EachKey(_, merge) => {
                if args.len() > FEW_KEYS {
                    commands::keep(self, command.keys(args).count(), args.from(1).map(<[u8]>::len).sum())?;
                }
                if command.flags.has(Flags::WRITE)
                    || !self.read_between_stamps(command, args, merge, reply.buffer()).await
                {
                    self.lock(command.keys(args)).await?;
                    self.fan_out(command, args, merge);
                    self.batch.finish(&mut self.executor, reply.buffer()).await;
                }
                Ok(())
            }
            Handler::Vnode(_) | Handler::Session(_) | Handler::Node(_) => {
                unreachable!("{} is no task", command.name)
            }
        }
    }

    /// Reads several keys without locks, so that readers never wait for each other. False, with no
    /// reply written, if a transaction took one of their vnodes meanwhile.
    async fn read_between_stamps(
        &mut self,
        command: &'static Command,
        args: Args<'_>,
        merge: Merge,
        out: &mut Vec<u8>,
    ) -> bool {
        let vnodes: BTreeSet<Vnode> = command.keys(args).map(vnode_of).collect();
        let (words, mut both) = (Words::new(&[b"vnode.stamp"]), Vec::new());
        self.batch.primaries_only = true;
        self.start_on_vnodes(vnodes.iter().map(|vnode| (*vnode, &words)), Merge::Array);
        self.fan_out(command, args, merge);
        self.batch.finish(&mut self.executor, &mut both).await;
        if both.starts_with(b"-") {
            out.extend(both.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default());
            return true;
        }
        let stamps = self.on_vnodes(vnodes.iter().map(|vnode| (*vnode, &words)), Merge::Array).await;
        both.strip_prefix(&stamps[..]).map(|reply| out.extend_from_slice(reply)).is_some()
    }

    fn start_on_vnodes<'a>(&mut self, requests: impl Iterator<Item = (Vnode, &'a Words)>, merge: Merge) {
        self.executor.read_clock();
        self.batch.begin(merge);
        let hash = self.session.node.store.hash(b"");
        for (vnode, words) in requests {
            let command = commands::find(&words.args()[0]).expect("tasks name commands that exist");
            let request = self.request(command, words.args(), (vnode, hash));
            self.batch.add(&mut self.executor, &Request { consistency: Consistency::Eventual, ..request });
        }
    }

    /// Runs an internal command on each vnode, and returns the merged reply.
    pub async fn on_vnodes<'a>(
        &mut self,
        requests: impl Iterator<Item = (Vnode, &'a Words)>,
        merge: Merge,
    ) -> Vec<u8> {
        self.start_on_vnodes(requests, merge);
        self.merged_reply().await
    }

    /// The same, for commands that differ from vnode to vnode.
    pub async fn on_each_vnode(&mut self, requests: &[(Vnode, Words)], merge: Merge) -> Vec<u8> {
        self.start_on_vnodes(requests.iter().map(|(vnode, words)| (*vnode, words)), merge);
        self.merged_reply().await
    }

    async fn merged_reply(&mut self) -> Vec<u8> {
        let mut reply = Vec::new();
        self.batch.finish(&mut self.executor, &mut reply).await;
        reply
    }

    /// Runs commands of one key each, internal ones too, as a pipeline. Their replies are RESP3,
    /// and the first that is an error becomes this function's.
    pub async fn call_all(&mut self, commands: &[Words]) -> Result<Vec<Value>, Error> {
        self.call_with(commands, false).await
    }

    pub async fn call(&mut self, words: &[&[u8]]) -> Result<Value, Error> {
        Ok(self.call_all(&[Words::new(words)]).await?.pop().unwrap_or(Value::Null))
    }

    /// As [`Caller::call_all`], in another database than the selected one.
    pub async fn call_all_in(&mut self, db: u8, commands: &[Words]) -> Result<Vec<Value>, Error> {
        let selected = std::mem::replace(&mut self.session.db, db);
        let replies = self.call_all(commands).await;
        self.session.db = selected;
        replies
    }

    pub async fn call_in(&mut self, db: u8, words: &[&[u8]]) -> Result<Value, Error> {
        Ok(self.call_all_in(db, &[Words::new(words)]).await?.pop().unwrap_or(Value::Null))
    }

    async fn call_with(&mut self, commands: &[Words], interested: bool) -> Result<Vec<Value>, Error> {
        commands.iter().try_for_each(|words| check_key(&words.args()[1]))?;
        self.keep_locks().await?;
        let (mut out, mark) = (Vec::new(), self.executor.lease.mark());
        self.executor.read_clock();
        for args in commands.iter().map(Words::args) {
            let command = commands::find(&args[0]).filter(|command| command.accepts(args.len()));
            let request =
                self.request(command.expect("tasks call commands rightly"), args, self.locate(&args[1]));
            let request = Request {
                protocol: Protocol::Resp3,
                interested: interested || request.interested,
                ..request
            };
            self.batch.submit(&mut self.executor, &request, &mut out);
            if self.batch.is_full() {
                self.batch.finish(&mut self.executor, &mut out).await;
            }
        }
        self.batch.finish(&mut self.executor, &mut out).await;
        self.executor.lease.rewind(mark);
        let mut input = &out[..];
        std::iter::from_fn(|| Value::read(&mut input)).map(Error::check).collect()
    }

    /// Starts any command as though the client had sent it. Its reply is in `out` once the batch
    /// has finished. For `EXEC` and scripts, which set `nested` and have locked its keys.
    pub async fn start_nested(&mut self, args: Args<'_>, out: &mut Vec<u8>) {
        if self.locks.are_due_for_renewal() {
            self.batch.finish(&mut self.executor, out).await;
            let _the_commands_that_need_a_lost_lock_say_so = self.keep_locks().await;
        }
        let task = self.submit(self.prepare(args), args, out);
        if task.is_some() || self.batch.is_full() {
            self.batch.finish(&mut self.executor, out).await;
        }
        if let Some(command) = task {
            self.run_task(command, args, out).await;
        }
    }

    /// Has `watch` fire at the next change to any of `keys`.
    pub async fn watch(&mut self, watch: &mut Watch, keys: &[&[u8]]) -> Result<(), Error> {
        for key in keys {
            let (vnode, hash) = self.locate(key);
            watch.add(Tag::new(vnode, self.session.db, hash));
        }
        for some in keys.chunks(FEW_KEYS) {
            let commands: Vec<Words> = some.iter().map(|key| Words::new(&[b"key.look", key])).collect();
            self.call_with(&commands, true).await.inspect_err(|_| watch.fire())?;
        }
        Ok(())
    }

    /// For a blocking command that has `keys` locked and found nothing: lets go of them until one
    /// may have changed and its turn has come. False when the command should give up instead.
    pub async fn await_change(
        &mut self,
        keys: &[&[u8]],
        turn: &Turn,
        deadline: Option<Instant>,
    ) -> Result<bool, Error> {
        let client = self.session.client.clone();
        let mut watch = Watch::new(self.session.node, client.clone());
        self.watch(&mut watch, keys).await?;
        self.unlock().await;
        let woken = poll_fn(|_| {
            if turn.has_come(watch.has_fired()) || client.is_interrupted() {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        });
        match deadline {
            Some(deadline) => _ = tokio::time::timeout_at(deadline, woken).await,
            None => woken.await,
        }
        Ok(!client.is_interrupted() && deadline.is_none_or(|deadline| Instant::now() < deadline))
    }
}
