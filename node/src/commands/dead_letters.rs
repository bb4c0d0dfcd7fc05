//! `SHOAL.DEADLETTERS`: the writes that were acknowledged, and that no source will take.

use std::sync::Arc;

use shoal_map::vnode_of;
use shoal_resp::{Args, Reply};
use shoal_store::RANKS;

use super::steps::keep;
use super::sweep::{self, Sweep, call_each, check_pattern, count_each};
use super::{Command, Error, Flags};
use crate::client::Caller;
use crate::clock;
use crate::data::{Change, Slot};
use crate::keyspaces::{Outbox, PENDING, Record, STALE};
use crate::node::Node;

const INTERNAL_WRITE: Flags = Flags::INTERNAL.and(Flags::WRITE);

pub const COMMANDS: &[Command] = &[
    Command::container("shoal.deadletters"),
    Command::task("shoal.deadletters|list", -2, Flags::ADMIN_NO_MULTI, |caller, args, reply| {
        Box::pin(list(caller, args, reply))
    }),
    Command::task("shoal.deadletters|retry", 3, Flags::ADMIN_NO_MULTI, |caller, args, reply| {
        Box::pin(act(caller, "key.resend", args, reply))
    }),
    Command::task("shoal.deadletters|drop", 3, Flags::ADMIN_NO_MULTI, |caller, args, reply| {
        Box::pin(act(caller, "key.discard", args, reply))
    }),
    Command::internal("vnode.letters", 3, Flags::PRIMARY_READ, vnode_letters),
    Command::on_key("key.letter", 2, Flags::INTERNAL.and(Flags::PRIMARY_READ), letter),
    Command::on_key("key.resend", 2, INTERNAL_WRITE, resend),
    Command::on_key("key.discard", 2, INTERNAL_WRITE, discard),
];

const LISTED: usize = 1000;

fn pattern<'a>(caller: &Caller, args: Args<'a>) -> Result<&'a [u8], Error> {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    if caller.session.db != 0 {
        return Err(Error::fixed("ERR only database 0 has keyspaces: SELECT it first"));
    }
    let pattern = args.get(2).unwrap_or(b"*");
    check_pattern(pattern).map(|()| pattern)
}

async fn list(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut sweep, mut letters) = (Sweep::new("vnode.letters", pattern(caller, args)?), Vec::new());
    while letters.len() < LISTED
        && let Some(mut keys) = sweep.next(caller).await?
    {
        keys.truncate(LISTED - letters.len());
        keep(caller, 4 * keys.len(), 2 * keys.iter().map(Vec::len).sum::<usize>())?;
        let answers = call_each(caller, "key.letter", &keys).await?;
        let found = keys.into_iter().zip(answers).map(|(key, answer)| (key, answer.into_elements()));
        letters.extend(found.filter(|(_, details)| !details.is_empty()));
    }
    letters.sort_by(|(a, _), (b, _)| a.cmp(b));
    reply.array(letters.len());
    for (key, details) in letters {
        reply.array(1 + details.len());
        reply.bulk(&key);
        details.iter().for_each(|detail| reply.bulk(detail.bytes().unwrap_or_default()));
    }
    Ok(())
}

async fn act(caller: &mut Caller, command: &str, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut sweep, mut count) = (Sweep::new("vnode.letters", pattern(caller, args)?), 0);
    while let Some(keys) = sweep.next(caller).await? {
        count += count_each(caller, command, &keys).await?;
    }
    let client = caller.session.client.address();
    let (action, pattern) = (args[1].escape_ascii(), args[2].escape_ascii());
    tracing::info!(%client, %action, pattern = %format_args!("\"{pattern}\""), count, "audit: dead letters");
    reply.count(count);
    Ok(())
}

/// Why the record will not be sent, if it will not.
fn refusal<'a>(node: &Node, key: &[u8], record: &'a Record) -> Option<&'a str> {
    let is_orphan = || node.keyspaces.owner(key, record).is_none();
    record
        .refusal
        .as_deref()
        .or_else(|| is_orphan().then_some("its keyspace is gone, or can no longer write"))
}

fn vnode_letters(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if slot.table.len_in(PENDING) == 0 {
        reply.array(1);
        reply.integer(RANKS.into());
        return Ok(());
    }
    let node = slot.node;
    sweep::answer(slot, args, reply, |entry| {
        entry.db() == PENDING
            && Record::decode(&entry.value())
                .is_ok_and(|record| refusal(node, entry.key(), &record).is_some())
    })
}

fn dead_letter(slot: &Slot<'_>) -> Option<Record> {
    slot.pending().filter(|record| refusal(slot.node, slot.key.bytes, record).is_some())
}

fn letter(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let Some(record) = dead_letter(slot) else {
        reply.null();
        return Ok(());
    };
    reply.array(2);
    reply.text(if record.value.is_some() { "set" } else { "delete" });
    reply.text(refusal(slot.node, slot.key.bytes, &record).unwrap_or_default());
    Ok(())
}

fn resend(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let found = dead_letter(slot).and_then(|record| Some((outbox_of(slot, &record)?, record)));
    reply.integer(found.is_some().into());
    if let Some((outbox, record)) = found {
        let (key, mut queue) = (slot.key.bytes, outbox.queue.lock());
        queue.forget(key);
        queue.adopt(vnode_of(key), key, record.value_bytes(), Some(clock::uptime()));
        Record { refusal: None, ..record }.store(|change| slot.change_in(PENDING, change));
    }
    Ok(())
}

/// The cached value goes too, since the source will never have it.
fn discard(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let found = dead_letter(slot);
    reply.integer(found.is_some().into());
    if let Some(record) = found {
        [0, STALE, PENDING].into_iter().for_each(|db| slot.change_in(db, Change::Remove));
        if let Some(outbox) = outbox_of(slot, &record) {
            outbox.queue.lock().forget(slot.key.bytes);
        }
    }
    Ok(())
}

fn outbox_of(slot: &Slot<'_>, record: &Record) -> Option<Arc<Outbox>> {
    slot.node.keyspaces.owner(slot.key.bytes, record)?.outbox.clone()
}
