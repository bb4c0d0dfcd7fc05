//! Sorted sets, one at a time: the commands that name members, and popping.

mod geo;
mod ranges;

pub use ranges::{COMMANDS as RANGE_COMMANDS, LIMIT_BY_RANK};
use shoal_collections::Kind::SortedSet;
use shoal_collections::{Editor, Element, Outcome};
use shoal_resp::{Args, Reply, parse_double};

use super::listing::{Layout, Ranks};
use super::{Command, Error, Flags, is, members};
use crate::data::Slot;
use crate::messaging::Class;

pub const COMMANDS: &[Command] = &[
    Command::on_key("zadd", -4, Flags::GROWING_WRITE, |slot, args, reply| {
        add(Options::default(), slot, args, reply)
    }),
    Command::on_key("zincrby", 4, Flags::GROWING_WRITE, |slot, args, reply| {
        add(Options { incr: true, ..Options::default() }, slot, args, reply)
    }),
    Command::on_key("zrem", -3, Flags::WRITE, |slot, args, reply| {
        members::remove(SortedSet, slot, args, reply)
    }),
    Command::on_key("zpopmin", -2, Flags::WRITE, |slot, args, reply| pop(false, slot, args, reply)),
    Command::on_key("zpopmax", -2, Flags::WRITE, |slot, args, reply| pop(true, slot, args, reply)),
    Command::on_key("zcard", 2, Flags::READ, |slot, _, reply| members::len(SortedSet, slot, reply)),
    Command::on_key("geoadd", -5, Flags::GROWING_WRITE, geo::geoadd),
    Command::on_key("zscore", 3, Flags::READ, zscore),
    Command::on_key("zmscore", -3, Flags::READ, |slot, args, reply| {
        slot.read_collection(SortedSet)?.reply_values(args.from(2), reply)
    }),
    Command::on_key("zrank", -3, Flags::READ, |slot, args, reply| rank(false, slot, args, reply)),
    Command::on_key("zrevrank", -3, Flags::READ, |slot, args, reply| rank(true, slot, args, reply)),
    Command::on_key("zrandmember", -2, Flags::READ, |slot, args, reply| {
        members::random(SortedSet, slot, args, reply)
    }),
    Command::on_key("zscan", -3, Flags::READ, |slot, args, reply| {
        members::scan(SortedSet, slot, args, reply)
    }),
];

#[derive(Clone, Copy, Default)]
struct Options {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
    ch: bool,
    incr: bool,
}

impl Options {
    /// Returns where the pairs begin.
    #[inline]
    fn parse(&mut self, args: Args<'_>) -> Result<usize, Error> {
        let first = 2 + args.from(2).map_while(|word| self.named(word).map(|option| *option = true)).count();
        let Self { nx, xx, gt, lt, incr, .. } = *self;
        Err(match args.len() - first {
            words if words == 0 || words % 2 == 1 => Error::SYNTAX,
            _ if nx && xx => Error::fixed("ERR XX and NX options at the same time are not compatible"),
            _ if (nx && (gt || lt)) || (gt && lt) => {
                Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible")
            }
            3.. if incr => Error::fixed("ERR INCR option supports a single increment-element pair"),
            _ => return Ok(first),
        })
    }

    #[inline]
    fn named(&mut self, word: &[u8]) -> Option<&mut bool> {
        let Self { nx, xx, gt, lt, ch, incr } = self;
        let options = [("nx", nx), ("xx", xx), ("gt", gt), ("lt", lt), ("ch", ch), ("incr", incr)];
        options.into_iter().find_map(|(name, option)| is(word, name).then_some(option))
    }

    /// The score that `member` is to get, if any.
    #[inline]
    fn decide(self, editor: &Editor<'_>, member: Element<'_>, score: f64) -> Result<Option<f64>, Error> {
        let conditional = self.nx || self.xx || self.gt || self.lt || self.incr;
        let Some(old) =
            conditional.then(|| editor.view().get(member)).flatten().map(|record| record.value.score())
        else {
            return Ok((!self.xx).then_some(score));
        };
        match if self.incr { old + score } else { score } {
            _ if self.nx => Ok(None),
            new if new.is_nan() => Err(Error::fixed("ERR resulting score is not a number (NaN)")),
            new => Ok(((!self.gt || new > old) && (!self.lt || new < old)).then_some(new)),
        }
    }
}

fn add(
    mut options: Options,
    slot: &mut Slot<'_>,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let first = options.parse(args)?;
    let mut pairs =
        (first..args.len()).step_by(2).map(|at| (parse_double(&args[at]), Element::of(&args[at + 1])));
    let (Some(first_score), first_member) = pairs.next().ok_or(Error::SYNTAX)? else {
        return Err(Error::NOT_A_FLOAT);
    };
    if pairs.clone().any(|(score, _)| score.is_none()) {
        return Err(Error::NOT_A_FLOAT);
    }
    let (mut added, mut updated, mut last) = (0, 0, None);
    slot.edit(SortedSet, |editor| {
        let rest = pairs.filter_map(|(score, member)| Some((score?, member)));
        for (score, member) in std::iter::once((first_score, first_member)).chain(rest) {
            last = options.decide(editor, member, score)?;
            match last.map(|score| editor.put(member, Element::of_score(score))) {
                Some(Outcome::Added) => added += 1,
                Some(Outcome::Changed) => updated += 1,
                Some(Outcome::Unchanged) | None => {}
            }
        }
        Ok::<(), Error>(())
    })??;
    if added + updated > 0 {
        slot.announce(Class::SortedSet, if options.incr { "zincr" } else { "zadd" });
    }
    match (options.incr, last) {
        (true, Some(score)) => reply.double(score),
        (true, None) => reply.null(),
        (false, _) => reply.count(if options.ch { added + updated } else { added }),
    }
    Ok(())
}

fn pop(highest: bool, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let count = members::pop_count(args)?;
    let mut reading = slot.peek_collection(SortedSet)?;
    let len = reading.view.len();
    let popped = Ranks::at_end(len, count.unwrap_or(1), highest);
    reading.reply(&popped, if count.is_some() { Layout::Pairs } else { Layout::Flat }, reply)?;
    if !popped.range.is_empty() {
        slot.remove_ranks(SortedSet, popped.range, len)?;
        slot.announce_removal(Class::SortedSet, if highest { "zpopmax" } else { "zpopmin" });
    }
    Ok(())
}

fn zscore(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match slot.read_collection(SortedSet)?.view.get(Element::of(&args[2])) {
        Some(record) => reply.double(record.value.score()),
        None => reply.null(),
    }
    Ok(())
}

fn rank(reverse: bool, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let with_score = match args.len() {
        3 => false,
        4 if is(&args[3], "withscore") => true,
        4 => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if reverse { "zrevrank" } else { "zrank" })),
    };
    let view = slot.read_collection(SortedSet)?.view;
    let Some(record) = view.get(Element::of(&args[2])) else {
        if with_score {
            reply.null_array()
        } else {
            reply.null()
        }
        return Ok(());
    };
    let score = record.value.score();
    let rank = view.rank(Some(score), |other| other.cmp_by_score(record).is_lt());
    if with_score {
        reply.array(2);
    }
    reply.count(if reverse { view.len() - 1 - rank } else { rank });
    if with_score {
        reply.double(score);
    }
    Ok(())
}
