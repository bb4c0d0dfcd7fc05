//! Commands for a key of any type.

use shoal_resp::{Args, Reply};

use super::{Command, Error, Flags};
use crate::data::Slot;
use crate::messaging::Class;
use crate::routing::Merge;

pub const COMMANDS: &[Command] = &[
    Command::on_each_key("del", 1, Flags::WRITE, del, Merge::Sum),
    Command::on_each_key("unlink", 1, Flags::WRITE, del, Merge::Sum),
    Command::on_each_key("exists", 1, Flags::READ, exists, Merge::Sum),
    Command::on_each_key("touch", 1, Flags::READ, touch, Merge::Sum),
    // For a result that is empty. Unlike `DEL`, it is refused where it would reach a source.
    Command::on_key("key.clear", 2, Flags::INTERNAL.and(Flags::WRITE), del),
    Command::on_key("type", 2, Flags::READ, kind),
];

pub fn del(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let present = slot.peek().is_some();
    if present {
        slot.remove();
        slot.notify(Class::Generic, "del");
    }
    reply.integer(present.into());
    Ok(())
}

pub fn exists(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(slot.peek().is_some().into());
    Ok(())
}

fn touch(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(slot.read().is_some().into());
    Ok(())
}

fn kind(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.status(slot.peek().as_ref().map_or("none", crate::data::type_name));
    Ok(())
}
