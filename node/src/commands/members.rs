//! What hashes, lists, sets and sorted sets do alike, and the arguments that they share.

use std::cell::Cell;
use std::ops::Range;

use shoal_collections::{Draw, Element, Kind, Record, View};
use shoal_resp::{Args, Reply};

use super::listing::{Layout, Selection};
use super::{Error, cursor, integer, is};
use crate::data::Slot;
use crate::glob;
use crate::messaging::Class;

const NOT_POSITIVE: Error = Error::fixed("ERR value is out of range, must be positive");
const DEFAULT_SCAN_COUNT: u64 = 10;

/// Zero or more. As in Redis, `error` also stands for what is no number at all.
pub fn count(argument: &[u8], error: Error) -> Result<usize, Error> {
    integer(argument).ok().and_then(|count| count.try_into().ok()).ok_or(error)
}

/// The count that a pop may have after its key.
pub fn pop_count(args: Args<'_>) -> Result<Option<usize>, Error> {
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    args.get(2).map(|argument| count(argument, NOT_POSITIVE)).transpose()
}

/// An integer whose sign gives a direction.
pub fn negatable(argument: &[u8]) -> Result<i64, Error> {
    match integer(argument)? {
        i64::MIN => Err(Error::fixed(
            "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
        )),
        number => Ok(number),
    }
}

/// From `start` to `stop` with both, where negative ones count from the end. Always within `0..len`.
#[inline]
pub fn indexes(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_start = |index: i64| if index < 0 { index + len as i64 } else { index };
    let clamp = |index: i64| index.clamp(0, len as i64) as usize;
    let start = clamp(from_start(start));
    start..clamp(from_start(stop).saturating_add(1)).max(start)
}

pub fn len(kind: Kind, slot: &mut Slot<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.count(slot.read_collection(kind)?.view.len());
    Ok(())
}

pub fn contains(kind: Kind, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(slot.read_collection(kind)?.view.get(Element::of(&args[2])).is_some().into());
    Ok(())
}

/// `HDEL`, `SREM` and `ZREM`.
pub fn remove(kind: Kind, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let removed =
        slot.edit(kind, |editor| args.from(2).filter(|member| editor.remove(Element::of(member))).count())?;
    match kind {
        _ if removed == 0 => {}
        Kind::Hash => slot.announce_removal(Class::Hash, "hdel"),
        Kind::Set => slot.announce_removal(Class::Set, "srem"),
        _ => slot.announce_removal(Class::SortedSet, "zrem"),
    }
    reply.count(removed);
    Ok(())
}

/// `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER`.
pub fn random(kind: Kind, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if kind == Kind::Set && args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let Some(count) = args.get(2).map(negatable).transpose()? else {
        let mut reading = slot.read_collection(kind)?;
        let picked = fastrand::choice(0..reading.view.len()).and_then(|rank| reading.view.at(rank));
        return reading.reply_element(picked.map(|record| record.member), reply);
    };
    let layout = match args.len() {
        3 => Layout::Members,
        4 if is(&args[3], if kind == Kind::Hash { "withvalues" } else { "withscores" }) => Layout::Pairs,
        _ => return Err(Error::SYNTAX),
    };
    if layout == Layout::Pairs && count.abs() > i64::MAX / 2 {
        return Err(Error::fixed("ERR value is out of range"));
    }
    let draw = Draw { count: count.unsigned_abs() as usize, distinct: count >= 0, seed: fastrand::u64(..) };
    slot.read_collection(kind)?.reply_draw(draw, layout, reply)
}

struct Scan<'a> {
    cursor: u64,
    count: u64,
    pattern: Option<&'a [u8]>,
    /// Known once the selection has been gone through.
    next: Cell<u64>,
}

impl Selection for Scan<'_> {
    fn each<'a>(&self, view: View<'a>, mut visit: impl FnMut(Record<'a>) -> bool) {
        let mut seen = 0;
        self.next.set(view.scan(self.cursor, |record| {
            seen += 1;
            let wanted = self.pattern.is_none_or(|pattern| glob::matches(pattern, &record.member.text()));
            (!wanted || visit(record)) && seen < self.count
        }));
    }
}

/// `HSCAN`, `SSCAN` and `ZSCAN`.
pub fn scan(kind: Kind, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cursor = cursor(&args[2])?;
    let mut reading = slot.read_collection(kind)?;
    let mut scan = Scan { cursor, count: DEFAULT_SCAN_COUNT, pattern: None, next: Cell::new(0) };
    // Redis does not look at the options for a missing key.
    let mut words = args.from(if reading.view.is_empty() { args.len() } else { 3 });
    while let Some(word) = words.next() {
        match words.next() {
            Some(count) if is(word, "count") => {
                scan.count =
                    u64::try_from(integer(count)?).ok().filter(|count| *count > 0).ok_or(Error::SYNTAX)?
            }
            Some(pattern) if is(word, "match") => {
                scan.pattern = Some(pattern).filter(|pattern| *pattern != b"*")
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let layout = if kind == Kind::Set { Layout::Members } else { Layout::Texts };
    let count = reading.reserve(&scan, layout, reply)?;
    reply.array(2);
    reply.text(itoa::Buffer::new().format(scan.next.get()));
    reading.write(&scan, layout, count, reply);
    Ok(())
}
