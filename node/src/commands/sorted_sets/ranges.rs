//! Reading, counting and removing a range of a sorted set. Every kind of range becomes one of ranks.

use std::ops::Range;

use shoal_collections::Kind::SortedSet;
use shoal_collections::View;
use shoal_resp::{Args, Reply};

use crate::commands::listing::{Layout, Ranks};
use crate::commands::members::indexes;
use crate::commands::{Command, Error, Flags, integer, is};
use crate::data::Slot;
use crate::messaging::Class;

pub const COMMANDS: &[Command] = &[
    Command::on_key("zrange", -4, Flags::READ, |slot, args, reply| range(None, slot, args, reply)),
    Command::on_key("zrevrange", -4, Flags::READ, |slot, args, reply| {
        range(Some((By::Rank, true)), slot, args, reply)
    }),
    Command::on_key("zrangebyscore", -4, Flags::READ, |slot, args, reply| {
        range(Some((By::Score, false)), slot, args, reply)
    }),
    Command::on_key("zrevrangebyscore", -4, Flags::READ, |slot, args, reply| {
        range(Some((By::Score, true)), slot, args, reply)
    }),
    Command::on_key("zrangebylex", -4, Flags::READ, |slot, args, reply| {
        range(Some((By::Lex, false)), slot, args, reply)
    }),
    Command::on_key("zrevrangebylex", -4, Flags::READ, |slot, args, reply| {
        range(Some((By::Lex, true)), slot, args, reply)
    }),
    Command::on_key("zcount", 4, Flags::READ, |slot, args, reply| count(By::Score, slot, args, reply)),
    Command::on_key("zlexcount", 4, Flags::READ, |slot, args, reply| count(By::Lex, slot, args, reply)),
    Command::on_key("zremrangebyrank", 4, Flags::WRITE, |slot, args, reply| {
        remove(By::Rank, slot, args, reply)
    }),
    Command::on_key("zremrangebyscore", 4, Flags::WRITE, |slot, args, reply| {
        remove(By::Score, slot, args, reply)
    }),
    Command::on_key("zremrangebylex", 4, Flags::WRITE, |slot, args, reply| {
        remove(By::Lex, slot, args, reply)
    }),
];

pub const LIMIT_BY_RANK: Error =
    Error::fixed("ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX");

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Lex,
}

/// A place between two members. `past` puts it after those that equal the value.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Start,
    Score { score: f64, past: bool },
    Member { text: &'a [u8], past: bool },
    End,
}

impl<'a> Cut<'a> {
    fn of_score(argument: &[u8], upper: bool) -> Result<Self, Error> {
        let (text, open) = argument.strip_prefix(b"(").map_or((argument, false), |rest| (rest, true));
        // Redis is more lenient here than with a member's score.
        let read = |text: &str| {
            if text.is_empty() { Some(0.0) } else { text.trim_ascii_start().parse::<f64>().ok() }
        };
        let score = str::from_utf8(text).ok().and_then(read).filter(|score| !score.is_nan());
        Ok(Self::Score {
            score: score.ok_or(Error::fixed("ERR min or max is not a float"))?,
            past: open != upper,
        })
    }

    fn of_member(argument: &'a [u8], upper: bool) -> Result<Self, Error> {
        match argument {
            b"-" => Ok(Self::Start),
            b"+" => Ok(Self::End),
            [b'[', text @ ..] => Ok(Self::Member { text, past: upper }),
            [b'(', text @ ..] => Ok(Self::Member { text, past: !upper }),
            _ => Err(Error::fixed("ERR min or max not valid string range item")),
        }
    }

    /// How many members are before it.
    fn rank(self, view: View<'_>) -> usize {
        match self {
            Self::Start => 0,
            Self::Score { score, past } => view.rank(Some(score), |record| {
                if past { record.value.score() <= score } else { record.value.score() < score }
            }),
            Self::Member { text, past } => view.rank(None, |record| {
                if past { *record.member.text() <= *text } else { *record.member.text() < *text }
            }),
            Self::End => view.len(),
        }
    }
}

#[derive(Clone, Copy)]
enum Bounds<'a> {
    Indexes(i64, i64),
    Cuts(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    fn parse(by: By, low: &'a [u8], high: &'a [u8]) -> Result<Self, Error> {
        Ok(match by {
            By::Rank => Self::Indexes(integer(low)?, integer(high)?),
            By::Score => Self::Cuts(Cut::of_score(low, false)?, Cut::of_score(high, true)?),
            By::Lex => Self::Cuts(Cut::of_member(low, false)?, Cut::of_member(high, true)?),
        })
    }

    fn ranks(self, view: View<'_>) -> Range<usize> {
        match self {
            Self::Indexes(start, stop) => indexes(start, stop, view.len()),
            Self::Cuts(low, high) => {
                let start = low.rank(view);
                start..high.rank(view).max(start)
            }
        }
    }
}

struct Query {
    by: By,
    reverse: bool,
    layout: Layout,
    offset: i64,
    /// Negative for all.
    limit: i64,
}

impl Query {
    /// `fixed` is what the command's name says of the kind of range and of its direction.
    fn parse(fixed: Option<(By, bool)>, args: Args<'_>) -> Result<Self, Error> {
        let (mut by, mut reverse) = fixed.unzip();
        let (mut layout, mut offset, mut limit, mut words) = (Layout::Members, 0, -1, args.from(4));
        while let Some(word) = words.next() {
            if is(word, "withscores") {
                layout = Layout::Pairs;
            } else if is(word, "limit") {
                let (skipped, most) = words.next().zip(words.next()).ok_or(Error::SYNTAX)?;
                (offset, limit) = (integer(skipped)?, integer(most)?);
            } else if is(word, "rev") && reverse.is_none() {
                reverse = Some(true);
            } else if (is(word, "byscore") || is(word, "bylex")) && by.is_none() {
                by = Some(if is(word, "bylex") { By::Lex } else { By::Score });
            } else {
                return Err(Error::SYNTAX);
            }
        }
        match by.unwrap_or(By::Rank) {
            By::Rank if limit != -1 => Err(LIMIT_BY_RANK),
            By::Lex if layout == Layout::Pairs => {
                Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"))
            }
            by => Ok(Self { by, reverse: reverse.is_some_and(|reverse| reverse), layout, offset, limit }),
        }
    }

    fn select(&self, ranks: Range<usize>, len: usize) -> Ranks {
        let within =
            |number: i64, most: usize| usize::try_from(number).map_or(most, |number| number.min(most));
        let skipped = within(self.offset, ranks.len());
        let count = within(self.limit, ranks.len() - skipped);
        let range = match (self.by, self.reverse) {
            (By::Rank, false) => ranks,
            (By::Rank, true) => len - ranks.end..len - ranks.start,
            (_, false) => ranks.start + skipped..ranks.start + skipped + count,
            (_, true) => ranks.end - skipped - count..ranks.end - skipped,
        };
        Ranks { range, reverse: self.reverse }
    }
}

fn range(
    fixed: Option<(By, bool)>,
    slot: &mut Slot<'_>,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let query = Query::parse(fixed, args)?;
    let (low, high) = if query.reverse && query.by != By::Rank { (3, 2) } else { (2, 3) };
    let bounds = Bounds::parse(query.by, &args[low], &args[high])?;
    let mut reading = slot.read_collection(SortedSet)?;
    reading.reply(&query.select(bounds.ranks(reading.view), reading.view.len()), query.layout, reply)
}

fn count(by: By, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    reply.count(bounds.ranks(slot.read_collection(SortedSet)?.view).len());
    Ok(())
}

fn remove(by: By, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    let view = slot.peek_collection(SortedSet)?.view;
    let (ranks, len) = (bounds.ranks(view), view.len());
    reply.count(ranks.len());
    if !ranks.is_empty() {
        slot.remove_ranks(SortedSet, ranks, len)?;
        let event = match by {
            By::Rank => "zremrangebyrank",
            By::Score => "zremrangebyscore",
            By::Lex => "zremrangebylex",
        };
        slot.announce_removal(Class::SortedSet, event);
    }
    Ok(())
}
