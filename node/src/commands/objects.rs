//! `OBJECT` and `MEMORY USAGE`: how a value is kept. Asking is not a use of the key.

use shoal_resp::{Args, Reply};
use shoal_store::Entry;

use super::table::VnodeFn;
use super::{Command, Error, Flags, integer, is};
use crate::data::{self, Slot};

const fn about_key(name: &'static str, arity: isize, handler: VnodeFn) -> Command {
    Command::on_key(name, arity, Flags::READ, handler).keys_at(2, 2, 1)
}

pub const COMMANDS: &[Command] = &[
    Command::container("object"),
    about_key("object|encoding", 3, |slot, _, reply| {
        describe(slot, reply, |entry, reply| {
            reply.text(data::encoding(entry));
            Ok(())
        })
    }),
    about_key("object|refcount", 3, |slot, _, reply| describe_number(slot, reply, |_| Ok(1))),
    about_key("object|freq", 3, |slot, _, reply| {
        describe_number(slot, reply, |_| slot.table.frequency(slot.key).map(usize::from).ok_or(NO_FREQUENCY))
    }),
    about_key("object|idletime", 3, |slot, _, reply| describe_number(slot, reply, |_| Err(NO_IDLE_TIME))),
    about_key("memory|usage", -3, memory_usage),
];

const NO_FREQUENCY: Error =
    Error::fixed("ERR An LFU maxmemory policy is not selected, access frequency not tracked.");
const NO_IDLE_TIME: Error =
    Error::fixed("ERR idle time not tracked: a key's age is counted in accesses, not in seconds");

fn describe(
    slot: &Slot<'_>,
    reply: &mut Reply<'_>,
    write: impl FnOnce(&Entry<'_>, &mut Reply<'_>) -> Result<(), Error>,
) -> Result<(), Error> {
    match slot.peek() {
        Some(entry) => write(&entry, reply)?,
        None => reply.null(),
    }
    Ok(())
}

fn describe_number(
    slot: &Slot<'_>,
    reply: &mut Reply<'_>,
    number: impl FnOnce(&Entry<'_>) -> Result<usize, Error>,
) -> Result<(), Error> {
    describe(slot, reply, |entry, reply| number(entry).map(|number| reply.count(number)))
}

/// The size is known, so there is nothing to sample.
fn memory_usage(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    for at in (3..args.len()).step_by(2) {
        if integer(args.get(at + 1).filter(|_| is(&args[at], "samples")).ok_or(Error::SYNTAX)?)? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    describe_number(slot, reply, |entry| Ok(entry.bytes() as usize))
}
