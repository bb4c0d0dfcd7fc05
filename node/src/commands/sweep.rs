//! Going through every vnode's primary for the keys that match a pattern, a few at a time.

use shoal_map::{VNODES, Vnode};
use shoal_resp::{Args, Reply, Value};
use shoal_store::{Entry, RANKS};

use super::Error;
use super::steps::{elements, into_bytes};
use crate::client::{Caller, Words};
use crate::data::Slot;
use crate::glob;
use crate::routing::{self, Merge};

/// It goes to every vnode.
const PATTERN_BYTES: usize = 1024;
const VNODES_AT_ONCE: usize = 64;
/// A vnode's answer ends once it has looked at this many entries, or has this much.
const ANSWER_ENTRIES: usize = 1024;
const ANSWER_BYTES: usize = 4 << 10;

pub struct Sweep<'a> {
    /// An internal command that takes a rank and the pattern, and replies through [`answer`].
    command: &'static str,
    pattern: &'a [u8],
    unseen: std::ops::Range<u16>,
    cursors: Vec<(Vnode, u64)>,
}

pub fn check_pattern(pattern: &[u8]) -> Result<(), Error> {
    if pattern.len() > PATTERN_BYTES {
        return Err(Error::new(format!("ERR a pattern may have at most {PATTERN_BYTES} bytes")));
    }
    Ok(())
}

impl<'a> Sweep<'a> {
    pub fn new(command: &'static str, pattern: &'a [u8]) -> Self {
        Self { command, pattern, unseen: 0..VNODES as u16, cursors: Vec::new() }
    }

    /// Some more keys, perhaps none. `None` at the end.
    pub async fn next(&mut self, caller: &mut Caller) -> Result<Option<Vec<Vec<u8>>>, Error> {
        tokio::task::yield_now().await;
        if caller.session.client.is_closing() {
            return Err(Error::fixed("ERR the command was stopped before its end"));
        }
        let requests = self.requests();
        if requests.is_empty() {
            return Ok(None);
        }
        let mark = caller.executor.lease.mark();
        let answers = elements(&caller.on_each_vnode(&requests, Merge::Array).await)?;
        caller.executor.lease.rewind(mark);
        let mut keys = Vec::new();
        for ((vnode, _), answer) in requests.into_iter().zip(answers) {
            let mut answer = answer.into_elements().into_iter();
            let rank = answer.next().and_then(|rank| rank.integer()).filter(|rank| *rank < i64::from(RANKS));
            self.cursors.extend(rank.map(|rank| (vnode, rank as u64)));
            keys.extend(answer.filter_map(into_bytes));
        }
        Ok(Some(keys))
    }

    fn requests(&mut self) -> Vec<(Vnode, Words)> {
        let fresh = self.unseen.by_ref().take(VNODES_AT_ONCE - self.cursors.len());
        let cursors = self.cursors.drain(..).chain(fresh.map(|vnode| (Vnode(vnode), 0)));
        let words = |rank: u64| Words::new(&[self.command.as_bytes(), &rank.to_le_bytes(), self.pattern]);
        cursors.map(|(vnode, rank)| (vnode, words(rank))).collect()
    }
}

/// Runs an internal command on each key.
pub async fn call_each(caller: &mut Caller, command: &str, keys: &[Vec<u8>]) -> Result<Vec<Value>, Error> {
    let commands: Vec<Words> = keys.iter().map(|key| Words::new(&[command.as_bytes(), key])).collect();
    caller.call_all(&commands).await
}

/// The same, for one that answers 1 or 0. Returns the sum.
pub async fn count_each(caller: &mut Caller, command: &str, keys: &[Vec<u8>]) -> Result<usize, Error> {
    Ok(call_each(caller, command, keys).await?.iter().filter(|reply| **reply == Value::Integer(1)).count())
}

/// Replies with the next rank, and the keys of the `wanted` entries that match.
pub fn answer(
    slot: &mut Slot<'_>,
    args: Args<'_>,
    reply: &mut Reply<'_>,
    wanted: impl Fn(&Entry<'_>) -> bool,
) -> Result<(), Error> {
    let rank = routing::number(&args[1])?.min(RANKS.into()) as u32;
    let (mut keys, mut bytes, mut seen) = (Vec::new(), 0, 0);
    let next = slot.table.walk(rank..RANKS, |entry| {
        if wanted(&entry) && glob::matches(&args[2], entry.key()) {
            bytes += entry.key().len() + 16;
            keys.push(entry.key().to_vec());
        }
        seen += 1;
        seen < ANSWER_ENTRIES && bytes < ANSWER_BYTES
    });
    slot.lease.reserve(bytes)?;
    reply.array(1 + keys.len());
    reply.integer(next.into());
    keys.iter().for_each(|key| reply.bulk(key));
    Ok(())
}
