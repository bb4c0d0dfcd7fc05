//! `MULTI`, `EXEC` and `WATCH`, over keys anywhere in the cluster.

use std::collections::BTreeSet;

use shoal_map::{Vnode, vnode_of};
use shoal_resp::{Args, Reply};

use super::{Command, Error, Flags, resolve, steps};
use crate::client::{Caller, Lease, Session, Words};
use crate::messaging::Watch;
use crate::node::all_vnodes;

pub const COMMANDS: &[Command] = &[
    Command::session("multi", 1, Flags::UNQUEUED, multi),
    Command::session("discard", 1, Flags::UNQUEUED, discard),
    Command::task("exec", 1, Flags::UNQUEUED, |caller, _, reply| Box::pin(exec(caller, reply))),
    Command::task("watch", -2, Flags::UNQUEUED, |caller, args, reply| Box::pin(watch(caller, args, reply)))
        .keys_at(1, -1, 1),
    Command::session("unwatch", 1, Flags::NONE, unwatch),
    // Looking is enough to remove a key that has expired.
    Command::on_key("key.look", 2, Flags::INTERNAL.and(Flags::PRIMARY), super::keys::exists),
];

/// The commands queued since `MULTI`.
pub struct Transaction {
    /// `None` once one was refused.
    commands: Option<Vec<Words>>,
    lease: Lease,
}

impl Transaction {
    pub fn queued(&self) -> usize {
        self.commands.as_ref().map_or(0, Vec::len)
    }

    pub fn spoil(&mut self) {
        self.commands = None;
        self.lease.settle(0, 0);
    }
}

pub struct Watched {
    watch: Watch,
    keys: BTreeSet<(u8, Box<[u8]>)>,
    lease: Lease,
}

fn too_large(session: &Session, what: &str) -> Error {
    let limit = session.node.limits.client_bytes;
    Error::new(format!("OOM {what} is over a client's limit of {limit} bytes, or clients' buffers are full"))
}

fn multi(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if session.transaction.is_some() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    session.transaction =
        Some(Box::new(Transaction { commands: Some(Vec::new()), lease: Lease::new(&session.node.pool) }));
    reply.ok();
    Ok(())
}

/// Takes the place of a command's own handler after `MULTI`.
pub fn enqueue(session: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if let Some(transaction) = &mut session.transaction
        && let Some(commands) = &mut transaction.commands
    {
        let words: Words = args.from(0).collect();
        if transaction.lease.reserve(words.capacity_bytes()).is_err() {
            transaction.spoil();
            return Err(too_large(session, "the transaction"));
        }
        commands.push(words);
    }
    reply.status("QUEUED");
    Ok(())
}

fn discard(session: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    session.transaction.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    unwatch(session, args, reply)
}

async fn watch(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let session = &mut caller.session;
    if session.transaction.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let mut watched = session.watched.take().unwrap_or_else(|| {
        let (watch, lease) =
            (Watch::new(session.node, session.client.clone()), Lease::new(&session.node.pool));
        Box::new(Watched { watch, keys: BTreeSet::new(), lease })
    });
    let keys: Vec<&[u8]> = args.from(1).collect();
    let outcome = if watched.lease.reserve(keys.iter().map(|key| key.len() + 64).sum()).is_ok() {
        watched.keys.extend(keys.iter().map(|key| (session.db, (*key).into())));
        caller.watch(&mut watched.watch, &keys).await
    } else {
        watched.watch.fire();
        Err(too_large(session, "the list of watched keys"))
    };
    caller.session.watched = Some(watched);
    outcome.map(|()| reply.ok())
}

fn unwatch(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    session.watched = None;
    reply.ok();
    Ok(())
}

async fn exec(caller: &mut Caller, reply: &mut Reply<'_>) -> Result<(), Error> {
    let transaction = caller.session.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let watched = caller.session.watched.take();
    let Some(commands) = &transaction.commands else {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    };
    permit_again(caller, commands)?;
    let mut vnodes: BTreeSet<Vnode> =
        watched.iter().flat_map(|watched| &watched.keys).map(|(_, key)| vnode_of(key)).collect();
    for args in commands.iter().map(Words::args) {
        match resolve(args) {
            Some(command) if command.flags.has(Flags::EVERY_KEY) => vnodes.extend(all_vnodes()),
            command => {
                vnodes.extend(command.into_iter().flat_map(|command| command.keys(args)).map(vnode_of))
            }
        }
    }
    caller.lock_vnodes(vnodes).await?;
    if let Some(watched) = watched
        && has_changed(caller, &watched).await?
    {
        reply.null_array();
        return Ok(());
    }

    reply.array(commands.len());
    caller.nested = true;
    for (done, words) in commands.iter().enumerate() {
        caller.start_nested(words.args(), reply.buffer()).await;
        steps::pause(done).await;
    }
    caller.batch.finish(&mut caller.executor, reply.buffer()).await;
    caller.nested = false;
    Ok(())
}

/// Rights may have been narrowed since the commands were queued, and then none of them runs.
fn permit_again(caller: &Caller, commands: &[Words]) -> Result<(), Error> {
    if caller.session.client.login.is_unrestricted() {
        return Ok(());
    }
    let permit = |args| resolve(args).map_or(Ok(()), |command| caller.permit(command, args));
    commands.iter().map(Words::args).try_for_each(permit)
}

/// Word of a change travels ahead of any later reply from the same primary, so once the keys are
/// locked and looked at, none is still on its way.
async fn has_changed(caller: &mut Caller, watched: &Watched) -> Result<bool, Error> {
    for db in watched.keys.iter().map(|(db, _)| *db).collect::<BTreeSet<u8>>() {
        let keys = watched.keys.iter().filter(|(key_db, _)| *key_db == db);
        let looks: Vec<Words> = keys.map(|(_, key)| Words::new(&[b"key.look", key])).collect();
        caller.call_all_in(db, &looks).await?;
    }
    Ok(watched.watch.has_fired())
}
