//! What the copies of a vnode say to each other, and its encoding.

use std::ops::Range;

use shoal_map::{Epoch, Position, Vnode};

use crate::RANKS;
use crate::wire::{Malformed, Reader, put_bytes, put_number, put_position};

/// A range of ranks, and the digest of the entries in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
    pub digest: u64,
}

impl Span {
    pub fn ranks(&self) -> Range<u32> {
        self.start..self.end
    }
}

/// `at` is always the primary's term and an offset in it. A `round` ties an answer to its question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// Primary: my writes go on from here; are you level? So is a copy at `base`, where the
    /// primary stood before its term, and any copy once emptied if the vnode is `empty`.
    Follow { at: Position, round: u32, base: Option<Position>, empty: bool },
    /// Primary: the next write. With no effect, it only confirms who the primary is.
    Write { at: Position, effect: &'a [u8] },
    /// Primary: the next part of a snapshot, which begins at rank zero.
    Chunk { at: Position, round: u32, span: Span, entries: &'a [u8] },
    /// Primary: a part of the chunk that will begin at `rank`, which is too large to go at once.
    Ahead { at: Position, round: u32, rank: u32, part: &'a [u8] },
    /// Primary: compare this digest with yours.
    Audit { at: Position, span: Span },
    /// Primary: replace this range, which differed.
    Repair { at: Position, span: Span, entries: &'a [u8] },
    /// Old primary: I stopped at `at`, so begin `term`.
    Handover { at: Position, term: Epoch },
    /// Follower: I hold every write up to here.
    Ack { at: Position },
    /// Follower: the same, in answer to `Follow` or to the last `Chunk`.
    Level { at: Position, round: u32 },
    /// Follower: I need a snapshot.
    Behind { at: Position, round: u32 },
    /// Follower: my digest of this range is another.
    Differs { at: Position, span: Span },
}

const FOLLOW: u8 = 1;
const WRITE: u8 = 2;
const CHUNK: u8 = 3;
const AUDIT: u8 = 4;
const REPAIR: u8 = 5;
const HANDOVER: u8 = 6;
const ACK: u8 = 7;
const LEVEL: u8 = 8;
const BEHIND: u8 = 9;
const DIFFERS: u8 = 10;
const AHEAD: u8 = 11;

impl<'a> Message<'a> {
    /// An encoded message begins with a byte below this. The rest are free for others on the link.
    pub const TAGS: u8 = 64;

    #[inline]
    fn head(&self) -> (u8, Position) {
        match *self {
            Self::Follow { at, .. } => (FOLLOW, at),
            Self::Write { at, .. } => (WRITE, at),
            Self::Chunk { at, .. } => (CHUNK, at),
            Self::Ahead { at, .. } => (AHEAD, at),
            Self::Audit { at, .. } => (AUDIT, at),
            Self::Repair { at, .. } => (REPAIR, at),
            Self::Handover { at, .. } => (HANDOVER, at),
            Self::Ack { at } => (ACK, at),
            Self::Level { at, .. } => (LEVEL, at),
            Self::Behind { at, .. } => (BEHIND, at),
            Self::Differs { at, .. } => (DIFFERS, at),
        }
    }

    #[inline]
    pub fn at(&self) -> Position {
        self.head().1
    }

    #[inline]
    pub fn encode(&self, vnode: Vnode, out: &mut Vec<u8>) {
        let (tag, at) = self.head();
        out.push(tag);
        put_number(out, vnode.0.into());
        put_position(out, at);
        match *self {
            Self::Follow { round, base, empty, .. } => {
                put_number(out, round.into());
                out.push(u8::from(empty) | u8::from(base.is_some()) << 1);
                if let Some(base) = base {
                    put_position(out, base);
                }
            }
            Self::Write { effect, .. } => put_bytes(out, effect),
            Self::Chunk { round, span, entries, .. } => {
                put_number(out, round.into());
                put_span(out, span);
                put_bytes(out, entries);
            }
            Self::Ahead { round, rank, part, .. } => {
                put_number(out, round.into());
                put_number(out, rank.into());
                put_bytes(out, part);
            }
            Self::Repair { span, entries, .. } => {
                put_span(out, span);
                put_bytes(out, entries);
            }
            Self::Audit { span, .. } | Self::Differs { span, .. } => put_span(out, span),
            Self::Handover { term, .. } => put_number(out, term.0),
            Self::Ack { .. } => {}
            Self::Level { round, .. } | Self::Behind { round, .. } => put_number(out, round.into()),
        }
    }

    #[inline]
    pub fn decode(input: &mut Reader<'a>) -> Result<(Vnode, Self), Malformed> {
        let tag = input.byte()?;
        let vnode = Vnode(input.number()?);
        let at = input.position()?;
        let message = match tag {
            FOLLOW => {
                let (round, flags) = (input.number()?, input.byte()?);
                let base = (flags & 2 != 0).then(|| input.position()).transpose()?;
                Self::Follow { at, round, base, empty: flags & 1 != 0 }
            }
            WRITE => Self::Write { at, effect: input.bytes()? },
            CHUNK => Self::Chunk { at, round: input.number()?, span: span(input)?, entries: input.bytes()? },
            AHEAD => Self::Ahead { at, round: input.number()?, rank: input.number()?, part: input.bytes()? },
            AUDIT => Self::Audit { at, span: span(input)? },
            REPAIR => Self::Repair { at, span: span(input)?, entries: input.bytes()? },
            HANDOVER => Self::Handover { at, term: Epoch(input.number()?) },
            ACK => Self::Ack { at },
            LEVEL => Self::Level { at, round: input.number()? },
            BEHIND => Self::Behind { at, round: input.number()? },
            DIFFERS => Self::Differs { at, span: span(input)? },
            _ => return Err(Malformed),
        };
        Ok((vnode, message))
    }
}

fn put_span(out: &mut Vec<u8>, span: Span) {
    put_number(out, span.start.into());
    put_number(out, span.end.into());
    put_number(out, span.digest);
}

fn span(input: &mut Reader<'_>) -> Result<Span, Malformed> {
    let span = Span { start: input.number()?, end: input.number()?, digest: input.number()? };
    if span.start < span.end && span.end <= RANKS { Ok(span) } else { Err(Malformed) }
}
