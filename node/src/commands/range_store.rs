//! `ZRANGESTORE`. Any range is first turned into positions, which can be read in pages.

use std::ops::Range;

use shoal_resp::{Args, Reply};

use super::sorted_sets::LIMIT_BY_RANK;
use super::steps::{self, Kind, into_bytes};
use super::{Command, Error, Flags, integer, is};
use crate::client::Caller;

pub const COMMANDS: &[Command] =
    &[Command::isolated("zrangestore", -5, Flags::GROWING_WRITE, |caller, args, reply| {
        Box::pin(zrangestore(caller, args, reply))
    })
    .keys_at(1, 2, 1)];

struct Options<'a> {
    /// `BYSCORE` or `BYLEX`.
    by: Option<&'a [u8]>,
    reversed: bool,
    offset: i64,
    /// Negative for all.
    limit: i64,
}

fn options(args: Args<'_>) -> Result<Options<'_>, Error> {
    let (mut options, mut words) =
        (Options { by: None, reversed: false, offset: 0, limit: -1 }, args.from(5));
    while let Some(word) = words.next() {
        if is(word, "limit")
            && let (Some(offset), Some(limit)) = (words.next(), words.next())
        {
            (options.offset, options.limit) = (integer(offset)?, integer(limit)?);
        } else if is(word, "rev") && !options.reversed {
            options.reversed = true;
        } else if (is(word, "byscore") || is(word, "bylex")) && options.by.is_none() {
            options.by = Some(word);
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if options.by.is_none() && options.limit != -1 {
        return Err(LIMIT_BY_RANK);
    }
    Ok(options)
}

async fn zrangestore(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let options = options(args)?;
    let source = steps::source(caller, &args[2]).await?;
    let len = source.len as i64;
    let (skipped, count, within) = match options.by {
        Some(by) => (options.offset, options.limit, between(caller, args, by, options.reversed).await?),
        None => {
            let [first, last] =
                [integer(&args[3])?, integer(&args[4])?].map(|at| if at < 0 { at + len } else { at });
            (first.max(0), last.min(len).saturating_sub(first.max(0) - 1).max(0), 0..len)
        }
    };
    source.kind.require(&[Kind::SortedSet])?;
    let available = within.end - within.start;
    let skipped = if skipped < 0 { available } else { skipped.min(available) };
    let count = if count < 0 { available - skipped } else { count.min(available - skipped) };
    let start = if options.reversed { within.end - skipped - count } else { within.start + skipped };
    let elements = source.gather(caller, start as usize..(start + count) as usize).await?;
    steps::store(caller, &args[1], (Kind::SortedSet, "zrangestore"), elements, reply).await
}

/// The positions of the members between two scores or two texts.
async fn between(
    caller: &mut Caller,
    args: Args<'_>,
    by: &[u8],
    reversed: bool,
) -> Result<Range<i64>, Error> {
    let (key, (min, max)) = (&args[2], if reversed { (&args[4], &args[3]) } else { (&args[3], &args[4]) });
    let lowest = caller.call(&[b"zrange", key, min, max, by, b"limit", b"0", b"1"]).await?;
    let Some(lowest) = lowest.into_elements().pop().and_then(into_bytes) else { return Ok(0..0) };
    let start = caller.call(&[b"zrank", key, &lowest]).await?.integer().unwrap_or(0);
    let count = caller.call(&[if is(by, "bylex") { b"zlexcount" } else { b"zcount" }, key, min, max]).await?;
    Ok(start..start + count.integer().unwrap_or(0))
}
