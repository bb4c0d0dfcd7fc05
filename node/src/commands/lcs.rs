//! `LCS`: the longest common subsequence of two strings.

use shoal_resp::{Args, Reply};

use super::steps::{into_bytes, keep};
use super::{Command, Error, Flags, integer, is};
use crate::client::{Caller, Words};

pub const COMMANDS: &[Command] =
    &[Command::isolated("lcs", -3, Flags::READ, |caller, args, reply| Box::pin(lcs(caller, args, reply)))
        .keys_at(1, 2, 1)];

/// The size of table at which Redis refuses.
const MAX_CELLS: usize = 128 << 20;
const CELLS_AT_ONCE: usize = 64 << 10;

/// A stretch that the two strings share.
struct Run {
    starts: [usize; 2],
    len: usize,
}

#[derive(Default)]
struct Options {
    len: bool,
    indexes: bool,
    with_match_len: bool,
    min_match_len: usize,
}

fn options(args: Args<'_>) -> Result<Options, Error> {
    let (mut options, mut words) = (Options::default(), args.from(3));
    while let Some(word) = words.next() {
        match word {
            _ if is(word, "len") => options.len = true,
            _ if is(word, "idx") => options.indexes = true,
            _ if is(word, "withmatchlen") => options.with_match_len = true,
            _ if is(word, "minmatchlen") => {
                options.min_match_len = integer(words.next().ok_or(Error::SYNTAX)?)?.try_into().unwrap_or(0);
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    if options.len && options.indexes {
        return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
    }
    Ok(options)
}

async fn lcs(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let values = caller.call_all(&[1, 2].map(|index| Words::new(&[b"get", &args[index]]))).await;
    let mut values = values.map_err(|error| match error {
        _ if error == Error::WRONG_TYPE => Error::fixed("ERR The specified keys must contain string values"),
        _ => error,
    })?;
    let [b, a] = [(); 2].map(|()| values.pop().and_then(into_bytes).unwrap_or_default());
    let options = options(args)?;
    if !caller.nested {
        caller.unlock().await;
    }
    let cells = (a.len() + 1).saturating_mul(b.len() + 1);
    if cells > MAX_CELLS {
        return Err(Error::fixed(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    keep(caller, a.len().min(b.len()), cells / 8 + a.len() + 3 * b.len())?;
    let runs = runs(&a, &b).await;
    let len = runs.iter().map(|run| run.len).sum();
    if options.indexes {
        write_indexes(runs, len, &options, reply);
    } else if options.len {
        reply.count(len);
    } else {
        reply.bulk_with(len, |out| {
            runs.iter().rev().for_each(|run| out.extend(&a[run.starts[0]..][..run.len]))
        });
    }
    Ok(())
}

fn write_indexes(mut runs: Vec<Run>, len: usize, options: &Options, reply: &mut Reply<'_>) {
    runs.retain(|run| run.len >= options.min_match_len);
    reply.map(2);
    reply.text("matches");
    reply.array(runs.len());
    for run in runs {
        reply.array(2 + usize::from(options.with_match_len));
        for start in run.starts {
            reply.array(2);
            reply.count(start);
            reply.count(start + run.len - 1);
        }
        if options.with_match_len {
            reply.count(run.len);
        }
    }
    reply.text("len");
    reply.count(len);
}

/// From the last to the first. Only one row of lengths is kept, and for each cell one bit: whether
/// the way back from it gives up a byte of `a`. Under `MAX_CELLS` a length fits 16 bits.
async fn runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let (mut skips_a, mut row) = (vec![0u8; (a.len() * b.len()).div_ceil(8)], vec![0u16; b.len()]);
    let mut cell = 0usize;
    for byte in a {
        let (mut diagonal, mut left) = (0, 0);
        for (other, length) in b.iter().zip(&mut row) {
            let above = *length;
            skips_a[cell / 8] |= u8::from(above > left) << (cell % 8);
            left = if byte == other { diagonal + 1 } else { above.max(left) };
            (*length, diagonal, cell) = (left, above, cell + 1);
            if cell.is_multiple_of(CELLS_AT_ONCE) {
                tokio::task::yield_now().await;
            }
        }
    }
    let (mut runs, mut i, mut j) = (Vec::<Run>::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        let cell = (i - 1) * b.len() + j - 1;
        if a[i - 1] == b[j - 1] {
            let len = runs.pop_if(|run| run.starts == [i, j]).map_or(0, |run| run.len) + 1;
            (i, j) = (i - 1, j - 1);
            runs.push(Run { starts: [i, j], len });
        } else if skips_a[cell / 8] >> (cell % 8) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
