//! `SCAN`, `KEYS` and `RANDOMKEY`. A cursor is a vnode and a rank within it. A key has the same two
//! on every node, so a cursor can be taken anywhere, and outlasts any move.

use std::collections::VecDeque;

use shoal_map::{VNODES, Vnode};
use shoal_resp::{Args, Reply};
use shoal_store::RANKS;

use super::server::{SURVEY, VNODES_AT_ONCE, in_scope};
use super::steps::{elements, into_bytes, keep};
use super::{Command, Error, Flags, cursor, integer, is};
use crate::client::{Caller, Words};
use crate::data::{self, Slot};
use crate::glob;
use crate::routing::{self, Merge};

pub const COMMANDS: &[Command] = &[
    Command::task("scan", -2, Flags::READ, |caller, args, reply| Box::pin(scan(caller, args, reply))),
    Command::task("keys", 2, Flags::READ, |caller, args, reply| Box::pin(keys(caller, args, reply))),
    Command::task("randomkey", 1, Flags::READ, |caller, _, reply| Box::pin(random_key(caller, reply))),
    Command::internal("vnode.scan", 5, SURVEY, vnode_scan),
];

const END: u64 = VNODES as u64 * RANKS as u64;
const LONG_SEARCH_COUNT: usize = 4096;
const DEFAULT_COUNT: usize = 10;
const KEYS_AT_ONCE: usize = 1024;
/// A vnode's answer, and a page of `SCAN`, end once they have this much.
const ANSWER_BYTES: usize = 256 << 10;
const PAGE_BYTES: usize = 1 << 20;
/// Passing this many keys of other databases counts as looking at one.
const PASSED_PER_KEY: usize = 16;
/// A longer pattern is not sent to every vnode, but applied to what they return.
const SENT_PATTERN_BYTES: usize = 256;

struct Walk<'a> {
    cursor: u64,
    pattern: &'a [u8],
    /// `*` for any.
    type_name: &'a [u8],
    /// The vnodes from the cursor up to `surveyed` that have keys, and how many.
    occupied: VecDeque<(Vnode, usize)>,
    surveyed: usize,
    /// How many vnodes the next survey covers. It grows, so that emptiness is crossed in few rounds.
    stride: usize,
}

impl Walk<'_> {
    fn from(cursor: u64) -> Self {
        let surveyed = (cursor.min(END) / u64::from(RANKS)) as usize;
        Self { cursor, pattern: b"*", type_name: b"*", occupied: VecDeque::new(), surveyed, stride: 4 }
    }

    async fn survey(&mut self, caller: &mut Caller) -> Result<(), Error> {
        let (start, end) = (self.surveyed, VNODES.min(self.surveyed + self.stride));
        let vnodes: Vec<Vnode> =
            (start as u16..end as u16).map(Vnode).filter(|vnode| in_scope(caller, *vnode)).collect();
        let words = Words::new(&[b"vnode.size"]);
        let sizes =
            elements(&caller.on_vnodes(vnodes.iter().map(|vnode| (*vnode, &words)), Merge::Array).await)?;
        let sizes = sizes.iter().map(|size| size.integer().unwrap_or(0) as usize);
        self.occupied.extend(vnodes.into_iter().zip(sizes).filter(|(_, size)| *size > 0));
        (self.surveyed, self.stride) = (end, (8 * self.stride).min(VNODES_AT_ONCE));
        Ok(())
    }

    /// Looks at about `count` more keys. Returns how many it did, and those that match.
    async fn advance(&mut self, caller: &mut Caller, count: usize) -> Result<(usize, Vec<Vec<u8>>), Error> {
        while self.occupied.is_empty() && self.surveyed < VNODES {
            self.survey(caller).await?;
            tokio::task::yield_now().await;
        }
        let requests = self.requests(count.min(KEYS_AT_ONCE));
        let mark = caller.executor.lease.mark();
        let answers = elements(&caller.on_each_vnode(&requests, Merge::Array).await)?;
        caller.executor.lease.rewind(mark);
        let (mut seen, mut keys) = (0, Vec::new());
        for ((vnode, _), answer) in requests.into_iter().zip(answers) {
            let mut answer = answer.into_elements().into_iter();
            let [rank, looked_at] =
                [(); 2].map(|()| answer.next().and_then(|number| number.integer()).unwrap_or(0));
            seen += looked_at as usize;
            keys.extend(answer.filter_map(into_bytes));
            self.cursor = start_of(vnode) + rank as u64;
            if rank < RANKS.into() {
                break;
            }
            self.occupied.pop_front();
        }
        if self.occupied.is_empty() {
            self.cursor = self.surveyed as u64 * u64::from(RANKS);
        }
        if self.pattern.len() > SENT_PATTERN_BYTES {
            keys.retain(|key| glob::matches(self.pattern, key));
        }
        keys.retain(|key| caller.session.client.login.allows(|user| user.reads(key)));
        keep(caller, keys.len(), 2 * keys.iter().map(Vec::len).sum::<usize>())?;
        Ok((seen, keys))
    }

    /// For as many vnodes as should have `count` keys between them.
    fn requests(&self, mut count: usize) -> Vec<(Vnode, Words)> {
        let pattern = if self.pattern.len() > SENT_PATTERN_BYTES { b"*" } else { self.pattern };
        let requests = self.occupied.iter().map_while(|(vnode, size)| {
            let [rank, limit] =
                [self.cursor.saturating_sub(start_of(*vnode)), count as u64].map(u64::to_le_bytes);
            let wanted = count > 0;
            count = count.saturating_sub(*size);
            wanted.then(|| (*vnode, Words::new(&[b"vnode.scan", &rank, &limit, pattern, self.type_name])))
        });
        requests.collect()
    }

    /// Goes on until `count` keys have been looked at, `max_bytes` of them match, or none is left.
    async fn take(
        &mut self,
        caller: &mut Caller,
        mut count: usize,
        max_bytes: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let (mut keys, mut bytes) = (Vec::new(), 0);
        while self.cursor < END && count > 0 && bytes < max_bytes {
            let (seen, found) = self.advance(caller, count).await?;
            count = count.saturating_sub(seen);
            bytes += found.iter().map(|key| key.len() + size_of::<Vec<u8>>()).sum::<usize>();
            keys.extend(found);
            if seen >= KEYS_AT_ONCE / 2 {
                tokio::task::yield_now().await;
            }
        }
        Ok(keys)
    }
}

fn start_of(vnode: Vnode) -> u64 {
    u64::from(vnode.0) * u64::from(RANKS)
}

/// `vnode.scan RANK COUNT PATTERN TYPE` gives the next rank, how many keys it looked at, and the
/// keys that match.
fn vnode_scan(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (rank, count) =
        (routing::number(&args[1])?.min(RANKS.into()) as u32, routing::number(&args[2])? as usize);
    let (mut keys, mut bytes, mut own, mut passed) = (Vec::new(), 0, 0, 0);
    let next = slot.table.walk(rank..RANKS, |entry| {
        if entry.db() != slot.key.db {
            passed += 1;
        } else {
            own += 1;
            if entry.expires_at_ms().is_none_or(|at_ms| at_ms > slot.now_ms)
                && (&args[4] == b"*" || is(&args[4], data::type_name(&entry)))
                && glob::matches(&args[3], entry.key())
            {
                bytes += entry.key().len() + 16;
                keys.push(entry.key().to_vec());
            }
        }
        own + passed / PASSED_PER_KEY < count && bytes < ANSWER_BYTES
    });
    slot.lease.reserve(bytes)?;
    reply.array(2 + keys.len());
    reply.integer(next.into());
    reply.count(own + passed / PASSED_PER_KEY);
    keys.iter().for_each(|key| reply.bulk(key));
    Ok(())
}

async fn write_keys(keys: Vec<Vec<u8>>, reply: &mut Reply<'_>) {
    reply.array(keys.len());
    for (index, key) in keys.into_iter().enumerate() {
        reply.bulk(&key);
        super::steps::pause(index).await;
    }
}

async fn scan(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut walk, mut count) = (Walk::from(cursor(&args[1])?), DEFAULT_COUNT);
    for at in (2..args.len()).step_by(2) {
        match (&args[at], args.get(at + 1)) {
            (word, Some(pattern)) if is(word, "match") => walk.pattern = pattern,
            (word, Some(name)) if is(word, "type") => {
                walk.type_name = if name == b"*" || name.len() > SENT_PATTERN_BYTES { b"" } else { name };
            }
            (word, Some(number)) if is(word, "count") => {
                count =
                    usize::try_from(integer(number)?).ok().filter(|count| *count > 0).ok_or(Error::SYNTAX)?;
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let max_bytes = PAGE_BYTES.min(caller.session.node.limits.client_bytes / 16);
    let keys = walk.take(caller, count, max_bytes).await?;
    reply.array(2);
    reply.text(&if walk.cursor < END { walk.cursor } else { 0 }.to_string());
    write_keys(keys, reply).await;
    Ok(())
}

async fn keys(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let keys = Walk { pattern: &args[1], ..Walk::from(0) }.take(caller, usize::MAX, usize::MAX).await?;
    write_keys(keys, reply).await;
    Ok(())
}

/// One of the first few keys after a random cursor, going round at the end. A user may be allowed to see
/// only one key in millions, so the steps grow, and a long search ends with its first find.
async fn random_key(caller: &mut Caller, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut keys, mut count) = (Vec::new(), DEFAULT_COUNT);
    for cursor in [fastrand::u64(..END), 0] {
        let mut walk = Walk::from(cursor);
        while keys.len() < if count < LONG_SEARCH_COUNT { DEFAULT_COUNT } else { 1 }
            && walk.cursor < END
            && !caller.session.client.is_closing()
        {
            keys.extend(walk.take(caller, count, PAGE_BYTES).await?);
            count = (2 * count).min(LONG_SEARCH_COUNT);
            tokio::task::yield_now().await;
        }
    }
    match fastrand::choice(&keys) {
        Some(key) => reply.bulk(key),
        None => reply.null(),
    }
    Ok(())
}
