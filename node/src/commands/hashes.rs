//! Hashes.

use shoal_collections::Kind::Hash;
use shoal_collections::{Element, Outcome};
use shoal_resp::{Args, Reply};

use super::counters::{OVERFLOW, add_decimals, decimal};
use super::listing::{Layout, Ranks};
use super::{Command, Error, Flags, integer, members};
use crate::data::Slot;
use crate::messaging::Class;

pub const COMMANDS: &[Command] = &[
    Command::on_key("hset", -4, Flags::GROWING_WRITE, |slot, args, reply| {
        set("hset", slot, args).map(|added| reply.count(added))
    }),
    Command::on_key("hmset", -4, Flags::GROWING_WRITE, |slot, args, reply| {
        set("hmset", slot, args).map(|_| reply.ok())
    }),
    Command::on_key("hsetnx", 4, Flags::GROWING_WRITE, hsetnx),
    Command::on_key("hincrby", 4, Flags::GROWING_WRITE, hincrby),
    Command::on_key("hincrbyfloat", 4, Flags::GROWING_WRITE, hincrbyfloat),
    Command::on_key("hdel", -3, Flags::WRITE, |slot, args, reply| members::remove(Hash, slot, args, reply)),
    Command::on_key("hget", 3, Flags::READ, hget),
    Command::on_key("hmget", -3, Flags::READ, |slot, args, reply| {
        slot.read_collection(Hash)?.reply_values(args.from(2), reply)
    }),
    Command::on_key("hstrlen", 3, Flags::READ, hstrlen),
    Command::on_key("hexists", 3, Flags::READ, |slot, args, reply| {
        members::contains(Hash, slot, args, reply)
    }),
    Command::on_key("hlen", 2, Flags::READ, |slot, _, reply| members::len(Hash, slot, reply)),
    Command::on_key("hkeys", 2, Flags::READ, |slot, _, reply| all(Layout::Members, slot, reply)),
    Command::on_key("hvals", 2, Flags::READ, |slot, _, reply| all(Layout::Values, slot, reply)),
    Command::on_key("hgetall", 2, Flags::READ, |slot, _, reply| all(Layout::Map, slot, reply)),
    Command::on_key("hrandfield", -2, Flags::READ, |slot, args, reply| {
        members::random(Hash, slot, args, reply)
    }),
    Command::on_key("hscan", -3, Flags::READ, |slot, args, reply| members::scan(Hash, slot, args, reply)),
];

/// Returns how many fields are new.
fn set(name: &str, slot: &mut Slot<'_>, args: Args<'_>) -> Result<usize, Error> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::arity(name));
    }
    let added = slot.edit(Hash, |editor| {
        let put = |at: usize| editor.put(Element::of(&args[at]), Element::of(&args[at + 1]));
        (2..args.len()).step_by(2).map(put).filter(|outcome| *outcome == Outcome::Added).count()
    })?;
    slot.announce(Class::Hash, "hset");
    Ok(added)
}

fn hsetnx(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let absent = slot.peek_collection(Hash)?.view.get(Element::of(&args[2])).is_none();
    reply.count(if absent { set("hsetnx", slot, args)? } else { 0 });
    Ok(())
}

fn hincrby(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (field, amount) = (Element::of(&args[2]), integer(&args[3])?);
    let sum = slot.edit(Hash, |editor| {
        let sum = match editor.view().get(field).map(|record| record.value) {
            None => amount,
            Some(Element::Integer(old)) => old.checked_add(amount).ok_or(OVERFLOW)?,
            Some(_) => return Err(Error::fixed("ERR hash value is not an integer")),
        };
        editor.put(field, Element::Integer(sum));
        Ok(sum)
    })??;
    slot.announce(Class::Hash, "hincrby");
    reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if decimal(&args[3])?.0.is_infinite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let field = Element::of(&args[2]);
    let old =
        slot.peek_collection(Hash)?.view.get(field).map_or(Element::Integer(0), |record| record.value).text();
    decimal(&old).map_err(|_| Error::fixed("ERR hash value is not a float"))?;
    let sum = add_decimals(&old, &args[3])?;
    slot.edit(Hash, |editor| editor.put(field, Element::of(sum.as_bytes())))?;
    slot.announce(Class::Hash, "hincrbyfloat");
    reply.text(&sum);
    Ok(())
}

fn hget(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut reading = slot.read_collection(Hash)?;
    reading.reply_element(reading.view.get(Element::of(&args[2])).map(|record| record.value), reply)
}

fn hstrlen(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let record = slot.read_collection(Hash)?.view.get(Element::of(&args[2]));
    reply.count(record.map_or(0, |record| record.value.text().len()));
    Ok(())
}

fn all(layout: Layout, slot: &mut Slot<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    slot.read_collection(Hash)?.reply(&Ranks::ALL, layout, reply)
}
