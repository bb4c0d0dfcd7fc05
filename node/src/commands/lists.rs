//! Lists, one at a time.

use shoal_collections::Kind::List;
use shoal_collections::{Element, View};
use shoal_resp::{Args, Reply};

use super::listing::{Layout, Ranks};
use super::members::{self, indexes, negatable};
use super::{Command, Error, Flags, integer, is};
use crate::data::Slot;
use crate::messaging::Class;

pub const COMMANDS: &[Command] = &[
    Command::on_key("lpush", -3, Flags::GROWING_WRITE, |slot, args, reply| {
        push(End::Left, slot, args, reply)
    }),
    Command::on_key("rpush", -3, Flags::GROWING_WRITE, |slot, args, reply| {
        push(End::Right, slot, args, reply)
    }),
    Command::on_key("lpushx", -3, Flags::GROWING_WRITE, |slot, args, reply| {
        pushx(End::Left, slot, args, reply)
    }),
    Command::on_key("rpushx", -3, Flags::GROWING_WRITE, |slot, args, reply| {
        pushx(End::Right, slot, args, reply)
    }),
    Command::on_key("lpop", -2, Flags::WRITE, |slot, args, reply| pop(End::Left, slot, args, reply)),
    Command::on_key("rpop", -2, Flags::WRITE, |slot, args, reply| pop(End::Right, slot, args, reply)),
    Command::on_key("linsert", 5, Flags::GROWING_WRITE, linsert),
    Command::on_key("lset", 4, Flags::GROWING_WRITE, lset),
    Command::on_key("lrem", 4, Flags::WRITE, lrem),
    Command::on_key("ltrim", 4, Flags::WRITE, ltrim),
    Command::on_key("llen", 2, Flags::READ, |slot, _, reply| members::len(List, slot, reply)),
    Command::on_key("lindex", 3, Flags::READ, lindex),
    Command::on_key("lrange", 4, Flags::READ, lrange),
    Command::on_key("lpos", -3, Flags::READ, lpos),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Left,
    Right,
}

fn push(end: End, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let len = slot.edit(List, |editor| {
        for element in args.from(2) {
            editor.insert(if end == End::Left { 0 } else { editor.view().len() }, Element::of(element));
        }
        editor.view().len()
    })?;
    slot.announce(Class::List, if end == End::Left { "lpush" } else { "rpush" });
    reply.count(len);
    Ok(())
}

fn pushx(end: End, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if slot.peek().is_some() {
        return push(end, slot, args, reply);
    }
    reply.count(0);
    Ok(())
}

fn pop(end: End, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let name = if end == End::Left { "lpop" } else { "rpop" };
    if args.len() > 3 {
        return Err(Error::arity(name));
    }
    let count = members::pop_count(args)?;
    let mut reading = slot.peek_collection(List)?;
    let len = reading.view.len();
    let popped = Ranks::at_end(len, count.unwrap_or(1), end == End::Right);
    match count {
        None => {
            reading.reply_element(reading.view.at(popped.range.start).map(|record| record.member), reply)?
        }
        Some(_) if len == 0 => reply.null_array(),
        Some(_) => reading.reply(&popped, Layout::Members, reply)?,
    }
    if !popped.range.is_empty() {
        slot.remove_ranks(List, popped.range, len)?;
        slot.announce_removal(Class::List, name);
    }
    Ok(())
}

/// Visits the indexes of `text` among `ranks`, until `visit` returns false.
fn search(view: View<'_>, text: &[u8], ranks: &Ranks, mut visit: impl FnMut(usize) -> bool) {
    let (wanted, mut indexes) = (Element::of(text), ranks.range.clone());
    view.each(ranks.range.clone(), ranks.reverse, |record| {
        let index = if ranks.reverse { indexes.next_back() } else { indexes.next() };
        record.member != wanted || index.is_some_and(&mut visit)
    });
}

fn linsert(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let offset = ["before", "after"].iter().position(|side| is(&args[2], side)).ok_or(Error::SYNTAX)?;
    let (view, mut pivot) = (slot.peek_collection(List)?.view, None);
    search(view, &args[3], &Ranks::ALL, |index| pivot.replace(index).is_some());
    let len = view.len();
    let Some(pivot) = pivot else {
        reply.integer(if len == 0 { 0 } else { -1 });
        return Ok(());
    };
    slot.edit(List, |editor| editor.insert(pivot + offset, Element::of(&args[4])))?;
    slot.announce(Class::List, "linsert");
    reply.count(len + 1);
    Ok(())
}

/// `None` outside the list.
fn index(argument: &[u8], len: usize) -> Result<Option<usize>, Error> {
    let index = integer(argument)?;
    Ok(indexes(index, index, len).next())
}

fn lset(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let index = match slot.peek_collection(List)?.view.len() {
        0 => return Err(Error::NO_SUCH_KEY),
        len => index(&args[2], len)?.ok_or(Error::fixed("ERR index out of range"))?,
    };
    slot.edit(List, |editor| editor.replace(index, Element::of(&args[3])))?;
    slot.announce(Class::List, "lset");
    reply.ok();
    Ok(())
}

fn lrem(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    // Their indexes would take more memory than a list of short elements does.
    const BATCH: usize = 1 << 16;
    let count = negatable(&args[2])?;
    let most = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let (mut removed, mut found) = (0, Vec::new());
    slot.edit(List, |editor| {
        let mut unseen = Ranks { range: 0..editor.view().len(), reverse: count < 0 };
        while removed < most {
            search(editor.view(), &args[3], &unseen, |index| {
                found.push(index);
                found.len() < BATCH.min(most - removed)
            });
            let Some(&last) = found.last() else { break };
            let rest =
                if unseen.reverse { 0..last } else { last + 1 - found.len()..unseen.range.end - found.len() };
            unseen.range = if found.len() == BATCH { rest } else { 0..0 };
            removed += found.len();
            found.sort_unstable();
            editor.remove_each(found.drain(..));
        }
    })?;
    if removed > 0 {
        slot.announce_removal(Class::List, "lrem");
    }
    reply.count(removed);
    Ok(())
}

fn ltrim(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (start, stop) = (integer(&args[2])?, integer(&args[3])?);
    let len = slot.peek_collection(List)?.view.len();
    if len > 0 {
        let kept = Some(indexes(start, stop, len)).filter(|kept| !kept.is_empty()).unwrap_or(0..0);
        slot.remove_ranks(List, kept.end..len, len)?;
        slot.remove_ranks(List, 0..kept.start, kept.end)?;
        slot.announce_removal(Class::List, "ltrim");
    }
    reply.ok();
    Ok(())
}

fn lindex(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut reading = slot.read_collection(List)?;
    let index = if reading.view.is_empty() { None } else { index(&args[2], reading.view.len())? };
    reading.reply_element(index.and_then(|index| reading.view.at(index)).map(|record| record.member), reply)
}

fn lrange(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (start, stop) = (integer(&args[2])?, integer(&args[3])?);
    let mut reading = slot.read_collection(List)?;
    reading.reply(
        &Ranks { range: indexes(start, stop, reading.view.len()), reverse: false },
        Layout::Members,
        reply,
    )
}

fn lpos(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    const ZERO_RANK: Error = Error::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to \
         start from the end of the list",
    );
    let (mut rank, mut count, mut most, mut words) = (1, None, 0, args.from(3));
    while let Some(word) = words.next() {
        match words.next() {
            Some(value) if is(word, "rank") => {
                rank = Some(negatable(value)?).filter(|rank| *rank != 0).ok_or(ZERO_RANK)?
            }
            Some(value) if is(word, "count") => {
                count = Some(members::count(value, Error::fixed("ERR COUNT can't be negative"))?)
            }
            Some(value) if is(word, "maxlen") => {
                most = members::count(value, Error::fixed("ERR MAXLEN can't be negative"))?
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut reading = slot.read_collection(List)?;
    let (mut matches, mut found, bytes_each) =
        (0, Vec::new(), reading.view.len().max(1).ilog10() as usize + 4);
    let ranks = Ranks::at_end(reading.view.len(), if most == 0 { usize::MAX } else { most }, rank < 0);
    search(reading.view, &args[2], &ranks, |index| {
        matches += 1;
        found.extend((matches >= rank.unsigned_abs()).then_some(index));
        found.is_empty()
            || (found.len() != count.unwrap_or(1) && found.len() * bytes_each <= reading.limit_bytes)
    });
    reading.pay(found.len() * bytes_each, reply)?;
    match count {
        Some(_) => reply.array(found.len()),
        None if found.is_empty() => reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| reply.count(index));
    Ok(())
}
