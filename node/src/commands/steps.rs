//! What commands over several keys are made of: sizing up keys, reading a collection in pages,
//! and replacing a key with a result. The keys must be locked.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::ops::Range;

use shoal_resp::{Args, Reply, Value, format_double, parse_double};
use tokio::task::yield_now;

use super::{Command, Error, Flags, find};
use crate::client::{Caller, Words};
use crate::data::{self, Slot};
use crate::messaging::{self, Class};

pub const COMMANDS: &[Command] = &[
    Command::on_key("key.size", 2, Flags::INTERNAL.and(Flags::READ), size),
    Command::on_key("key.fill", -5, Flags::INTERNAL.and(Flags::GROWING_WRITE), fill),
    Command::on_key("key.drop", 2, Flags::INTERNAL.and(Flags::WRITE), drop_quietly),
];

/// Elements are handled this many at a time, with other clients served in between.
pub const PAGE: usize = 512;
const PAGE_BYTES: usize = 256 << 10;
/// What it takes to keep an element, besides its text.
const ELEMENT_BYTES: usize = 96;

const LOST: Error = Error::fixed("OOM the destination was evicted while it was being written");
const SOURCE_LOST: Error = Error::fixed("OOM a source was evicted while it was being read");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Missing,
    List,
    Set,
    SortedSet,
    Other,
}

impl Kind {
    fn named(type_name: &[u8]) -> Self {
        match type_name {
            b"none" => Self::Missing,
            b"list" => Self::List,
            b"set" => Self::Set,
            b"zset" => Self::SortedSet,
            _ => Self::Other,
        }
    }

    pub fn require(self, allowed: &[Self]) -> Result<(), Error> {
        if self == Self::Missing || allowed.contains(&self) { Ok(()) } else { Err(Error::WRONG_TYPE) }
    }
}

/// Ordered as in a sorted set. The score is 1 outside one.
#[derive(PartialEq)]
pub struct Element {
    pub member: Vec<u8>,
    pub score: f64,
}

impl Element {
    pub fn plain(member: Vec<u8>) -> Self {
        Self { member, score: 1.0 }
    }

    /// From a member, or from a pair of a member and its score.
    pub fn of(value: Value) -> Self {
        let Value::Array(mut pair) = value else { return Self::plain(into_bytes(value).unwrap_or_default()) };
        let score = pair.pop().as_ref().and_then(score_of).unwrap_or(1.0);
        Self { member: pair.pop().and_then(into_bytes).unwrap_or_default(), score }
    }
}

impl Eq for Element {}

impl Ord for Element {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_score = self.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| self.member.cmp(&other.member))
    }
}

impl PartialOrd for Element {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Of an encoded array.
pub fn elements(mut reply: &[u8]) -> Result<Vec<Value>, Error> {
    Ok(Error::check(Value::read(&mut reply).unwrap_or(Value::Null))?.into_elements())
}

pub fn into_bytes(value: Value) -> Option<Vec<u8>> {
    if let Value::Bulk(bytes) = value { Some(bytes) } else { None }
}

pub fn score_of(value: &Value) -> Option<f64> {
    value.bytes().and_then(parse_double)
}

pub fn decimal(number: usize) -> Vec<u8> {
    number.to_string().into_bytes()
}

/// Pays for keeping `count` elements until the command ends. As much again must be free, so that
/// the limit is met here, at once, and not by a next page that would wait for room.
pub fn keep(caller: &mut Caller, count: usize, text_bytes: usize) -> Result<(), Error> {
    let bytes = text_bytes.saturating_add(count * ELEMENT_BYTES);
    let (lease, limit) = (&mut caller.executor.lease, caller.session.node.limits.client_bytes);
    let headroom = bytes.min(limit / 8) + PAGE_BYTES.min(lease.held_bytes());
    lease.reserve(bytes.saturating_add(headroom)).map(|()| lease.refund(headroom)).map_err(|_| {
        Error::new(format!(
            "OOM the command needs more than a client's limit of {limit} bytes, or clients' buffers are full"
        ))
    })
}

pub fn keep_elements(caller: &mut Caller, elements: &[Element]) -> Result<(), Error> {
    keep(caller, elements.len(), elements.iter().map(|element| element.member.len()).sum())
}

/// A key that a command reads.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub key: &'a [u8],
    pub kind: Kind,
    pub len: usize,
}

pub async fn sources<'a>(caller: &mut Caller, keys: &[&'a [u8]]) -> Result<Vec<Source<'a>>, Error> {
    keep(caller, keys.len(), 0)?;
    let mut sources = Vec::with_capacity(keys.len());
    for some in keys.chunks(PAGE) {
        let questions: Vec<Words> = some.iter().map(|key| Words::new(&[b"key.size", key])).collect();
        for (key, answer) in some.iter().zip(caller.call_all(&questions).await?) {
            let answer = answer.into_elements();
            let kind = answer.first().and_then(Value::bytes).map_or(Kind::Missing, Kind::named);
            let len = answer.get(1).and_then(Value::integer).unwrap_or(0) as usize;
            sources.push(Source { key, kind, len });
        }
    }
    Ok(sources)
}

pub async fn source<'a>(caller: &mut Caller, key: &'a [u8]) -> Result<Source<'a>, Error> {
    Ok(sources(caller, &[key]).await?[0])
}

fn size(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let type_name = slot.peek().map_or("none", |entry| data::type_name(&entry));
    reply.array(2);
    reply.status(type_name);
    match Kind::named(type_name.as_bytes()) {
        Kind::List => delegate(b"llen", slot, args, reply)?,
        Kind::Set => delegate(b"scard", slot, args, reply)?,
        Kind::SortedSet => delegate(b"zcard", slot, args, reply)?,
        Kind::Missing | Kind::Other => reply.count(0),
    }
    Ok(())
}

/// Runs another command's handler on the same key.
pub fn delegate(
    name: &[u8],
    slot: &mut Slot<'_>,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let handler = find(name).filter(|command| command.accepts(args.len())).and_then(Command::vnode_handler);
    handler.ok_or(Error::SYNTAX)?(slot, args, reply)
}

pub struct Pages<'a> {
    source: Source<'a>,
    /// Of a list or a sorted set.
    positions: Range<usize>,
    /// Of a set.
    cursor: Option<Vec<u8>>,
    seen: usize,
}

impl<'a> Source<'a> {
    pub fn pages(self) -> Pages<'a> {
        Pages { source: self, positions: 0..self.len, cursor: Some(b"0".to_vec()), seen: 0 }
    }

    /// A set has no positions, and is read whole.
    pub async fn gather(self, caller: &mut Caller, positions: Range<usize>) -> Result<Vec<Element>, Error> {
        let (mut pages, mut elements) = (Pages { positions, ..self.pages() }, Vec::new());
        while let Some(page) = pages.next(caller).await? {
            keep_elements(caller, &page)?;
            elements.extend(page);
        }
        Ok(elements)
    }
}

impl Pages<'_> {
    pub async fn next(&mut self, caller: &mut Caller) -> Result<Option<Vec<Element>>, Error> {
        let (Source { key, kind, len }, Range { start, end }) = (self.source, self.positions.clone());
        let Some(cursor) = self.cursor.as_ref().filter(|_| start < end) else { return Ok(None) };
        if len > PAGE {
            yield_now().await;
        }
        let page = if kind == Kind::Set {
            let mut answer =
                caller.call(&[b"sscan", key, cursor, b"count", &decimal(PAGE)]).await?.into_elements();
            let page = answer.pop().unwrap_or(Value::Null);
            self.cursor = answer.pop().and_then(into_bytes).filter(|cursor| cursor != b"0");
            page
        } else {
            self.positions.start = end.min(start + PAGE);
            let (first, last) = (decimal(start), decimal(self.positions.start - 1));
            match kind {
                Kind::List => caller.call(&[b"lrange", key, &first, &last]).await?,
                _ => caller.call(&[b"zrange", key, &first, &last, b"withscores"]).await?,
            }
        };
        let page = page.into_elements();
        self.seen += page.len();
        let cut_short = match kind {
            Kind::Set => self.cursor.is_none() && self.seen < len,
            _ => page.is_empty() && start < len,
        };
        if cut_short { Err(SOURCE_LOST) } else { Ok(Some(page.into_iter().map(Element::of).collect())) }
    }
}

/// The least `limit` items in order. A heap, unlike a sort, can be left at any point to let other
/// clients in.
pub async fn least<T: Ord>(items: Vec<T>, limit: usize) -> Vec<T> {
    let (mut heap, mut sorted) = (BinaryHeap::with_capacity(items.len()), Vec::new());
    for item in items {
        heap.push(Reverse(item));
        pause(heap.len()).await;
    }
    while let Some(Reverse(item)) = heap.pop().filter(|_| sorted.len() < limit) {
        sorted.push(item);
        pause(sorted.len()).await;
    }
    sorted
}

/// Lets other clients in now and then, in a loop that is `done` cheap steps along.
pub async fn pause(done: usize) {
    if (done + 1).is_multiple_of(2 * PAGE) {
        yield_now().await;
    }
}

/// Replaces whatever `key` holds, and replies with the number of elements.
pub async fn store(
    caller: &mut Caller,
    key: &[u8],
    (kind, event): (Kind, &str),
    elements: Vec<Element>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    reply.count(elements.len());
    if elements.is_empty() {
        return caller.call(&[b"key.clear", key]).await.map(drop);
    }
    let (add, class): (&[u8], _) = match kind {
        Kind::Set => (b"sadd", Class::Set),
        Kind::SortedSet => (b"zadd", Class::SortedSet),
        _ => (b"rpush", Class::List),
    };
    let (mut elements, mut first) = (elements.into_iter(), true);
    while elements.len() > 0 {
        let mut words = Words::new(&[b"key.fill", key, if first { b"replace" } else { b"extend" }, add]);
        for element in elements.by_ref().take(PAGE) {
            if kind == Kind::SortedSet {
                words.push(&*format_double(element.score));
            }
            words.push(element.member);
            if words.capacity_bytes() > PAGE_BYTES {
                break;
            }
        }
        if let Err(error) = caller.call_all(&[words]).await {
            if !first || error.is_uncertain() {
                // A miss is safe, and a part of a value is not.
                let _the_first_error_says_more = caller.call(&[b"key.drop", key]).await;
            }
            return Err(error);
        }
        first = false;
        if elements.len() > 0 {
            yield_now().await;
        }
    }
    messaging::notify(caller.session.node, class, event, caller.session.db, key);
    Ok(())
}

/// `key.fill KEY replace|extend COMMAND ELEMENT...`. The old value goes only once there is room for
/// the first part of the new one.
fn fill(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match (&args[2] == b"replace", slot.peek().is_some()) {
        (true, true) => slot.remove(),
        (false, false) => return Err(LOST),
        _ => {}
    }
    slot.quiet = true;
    let spans = [&[args.spans[3], args.spans[1]], &args.spans[4..]].concat();
    delegate(&args[3], slot, Args { buffer: args.buffer, spans: &spans }, reply)
}

fn drop_quietly(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if slot.peek().is_some() {
        slot.remove();
    }
    reply.ok();
    Ok(())
}
