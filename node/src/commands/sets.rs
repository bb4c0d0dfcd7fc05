//! Sets, one at a time.

use shoal_collections::Kind::Set;
use shoal_collections::{Draw, Element, Outcome};
use shoal_resp::{Args, Reply};

use super::listing::{Layout, Ranks};
use super::{Command, Error, Flags, members};
use crate::data::Slot;
use crate::messaging::Class;

pub const COMMANDS: &[Command] = &[
    Command::on_key("sadd", -3, Flags::GROWING_WRITE, sadd),
    Command::on_key("srem", -3, Flags::WRITE, |slot, args, reply| members::remove(Set, slot, args, reply)),
    Command::on_key("spop", -2, Flags::WRITE, spop),
    Command::on_key("scard", 2, Flags::READ, |slot, _, reply| members::len(Set, slot, reply)),
    Command::on_key("sismember", 3, Flags::READ, |slot, args, reply| {
        members::contains(Set, slot, args, reply)
    }),
    Command::on_key("smismember", -3, Flags::READ, smismember),
    Command::on_key("smembers", 2, Flags::READ, |slot, _, reply| {
        slot.read_collection(Set)?.reply(&Ranks::ALL, Layout::Set, reply)
    }),
    Command::on_key("srandmember", -2, Flags::READ, |slot, args, reply| {
        members::random(Set, slot, args, reply)
    }),
    Command::on_key("sscan", -3, Flags::READ, |slot, args, reply| members::scan(Set, slot, args, reply)),
];

fn sadd(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let added = slot.edit(Set, |editor| {
        args.from(2)
            .filter(|member| editor.put(Element::of(member), Element::EMPTY) == Outcome::Added)
            .count()
    })?;
    if added > 0 {
        slot.announce(Class::Set, "sadd");
    }
    reply.count(added);
    Ok(())
}

fn spop(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let count = members::pop_count(args)?;
    let draw = Draw { count: count.unwrap_or(1), distinct: true, seed: fastrand::u64(..) };
    let mut reading = slot.peek_collection(Set)?;
    let view = reading.view;
    if count.is_some() {
        reading.reply_draw(draw, Layout::Set, reply)?;
    } else {
        let mut picked = None;
        draw.each(view, |record| picked.replace(record.member).is_none());
        reading.reply_element(picked, reply)?;
    }
    match draw.len(view) {
        0 => return Ok(()),
        all if all == view.len() => slot.remove(),
        _ => slot.edit(Set, |editor| editor.remove_drawn(draw))?,
    }
    slot.announce_removal(Class::Set, "spop");
    Ok(())
}

fn smismember(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut reading = slot.read_collection(Set)?;
    reading.pay(b":1\r\n".len() * args.len(), reply)?;
    reply.array(args.len() - 2);
    args.from(2).for_each(|member| reply.integer(reading.view.get(Element::of(member)).is_some().into()));
    Ok(())
}
