//! Replies that quote a collection. Each is measured and paid for before any of it is written.

use std::ops::Range;

use shoal_collections::{Draw, Element, Kind, Record, View};
use shoal_resp::{Protocol, Reply, format_double};

use super::Error;
use crate::data::Reading;

/// The most that a header, a null or a number takes.
const SCALAR_BYTES: usize = 40;
/// The least that an element takes.
const EMPTY_BYTES: usize = 6;

/// Some of a collection's records. Going through it again gives the same ones.
pub trait Selection {
    fn each<'a>(&self, view: View<'a>, visit: impl FnMut(Record<'a>) -> bool);
}

pub struct Ranks {
    pub range: Range<usize>,
    pub reverse: bool,
}

impl Ranks {
    pub const ALL: Self = Self { range: 0..usize::MAX, reverse: false };

    /// Up to `count` from one end of `len`, the outermost first.
    pub fn at_end(len: usize, count: usize, last: bool) -> Self {
        Self { range: if last { len.saturating_sub(count)..len } else { 0..count.min(len) }, reverse: last }
    }
}

impl Selection for Ranks {
    #[inline]
    fn each<'a>(&self, view: View<'a>, visit: impl FnMut(Record<'a>) -> bool) {
        view.each(self.range.clone(), self.reverse, visit);
    }
}

impl Selection for Draw {
    fn each<'a>(&self, view: View<'a>, visit: impl FnMut(Record<'a>) -> bool) {
        Draw::each(*self, view, visit);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Members,
    Set,
    Values,
    Map,
    /// Each member followed by its value.
    Flat,
    /// The same, and in RESP3 each two in an array of their own.
    Pairs,
    /// As `Flat`, with scores as strings in RESP3 too.
    Texts,
}

impl Layout {
    /// Whether it has members, and whether it has values.
    #[inline]
    fn columns(self) -> (bool, bool) {
        (self != Self::Values, !matches!(self, Self::Members | Self::Set))
    }
}

/// About what it takes in a reply, and not less.
#[inline]
fn bytes_of(element: Element<'_>) -> usize {
    match element {
        Element::Bytes(bytes) => bytes.len() + if bytes.len() < 100 { 7 } else { 15 },
        Element::Integer(integer) => 9 + (64 - integer.unsigned_abs().leading_zeros() as usize) / 3,
        Element::Double(_) => SCALAR_BYTES,
    }
}

#[inline]
fn write_text(element: Element<'_>, reply: &mut Reply<'_>) {
    match element {
        Element::Bytes(bytes) => reply.bulk(bytes),
        Element::Integer(integer) => reply.text(itoa::Buffer::new().format(integer)),
        Element::Double(score) => reply.bulk(&format_double(score)),
    }
}

impl Reading<'_> {
    /// Replies with a member or a hash's value, or with null.
    #[inline]
    pub fn reply_element(
        &mut self,
        element: Option<Element<'_>>,
        reply: &mut Reply<'_>,
    ) -> Result<(), Error> {
        self.lease.reserve(element.map_or(0, bytes_of))?;
        match element {
            Some(element) => write_text(element, reply),
            None => reply.null(),
        }
        Ok(())
    }

    /// Replies with the value or score of each of `members`, or null.
    pub fn reply_values<'m>(
        &mut self,
        members: impl ExactSizeIterator<Item = &'m [u8]>,
        reply: &mut Reply<'_>,
    ) -> Result<(), Error> {
        let values: Vec<_> = members.map(|member| Some(self.view.get(Element::of(member))?.value)).collect();
        self.pay(values.iter().map(|value| value.map_or(EMPTY_BYTES, bytes_of)).sum(), reply)?;
        reply.array(values.len());
        for value in values {
            match value {
                Some(value) => self.write_value(value, reply),
                None => reply.null(),
            }
        }
        Ok(())
    }

    #[inline]
    pub fn reply(
        &mut self,
        selection: &impl Selection,
        layout: Layout,
        reply: &mut Reply<'_>,
    ) -> Result<(), Error> {
        let count = self.reserve(selection, layout, reply)?;
        self.write(selection, layout, count, reply);
        Ok(())
    }

    pub fn reply_draw(&mut self, draw: Draw, layout: Layout, reply: &mut Reply<'_>) -> Result<(), Error> {
        let least_bytes = draw.len(self.view).saturating_mul(EMPTY_BYTES);
        if least_bytes > self.limit_bytes {
            return Err(Error::NoRoom(self.limit_bytes + 1));
        }
        self.reply(&draw, layout, reply).map_err(|error| match error {
            // The next attempt draws others, which may be longer.
            Error::NoRoom(bytes) if bytes <= self.limit_bytes => {
                Error::NoRoom(self.limit_bytes.min(2 * bytes))
            }
            error => error,
        })
    }

    /// The first half of [`Reading::reply`]. Returns the number of records.
    #[inline]
    pub fn reserve(
        &mut self,
        selection: &impl Selection,
        layout: Layout,
        reply: &mut Reply<'_>,
    ) -> Result<usize, Error> {
        let (mut count, mut bytes, (members, values)) = (0, 0, layout.columns());
        selection.each(self.view, |record| {
            count += 1;
            bytes += if members { bytes_of(record.member) } else { 0 };
            bytes += if values { bytes_of(record.value) + 4 } else { 0 };
            bytes <= self.limit_bytes
        });
        self.pay(bytes, reply)?;
        Ok(count)
    }

    #[inline]
    pub fn pay(&mut self, bytes: usize, reply: &mut Reply<'_>) -> Result<(), Error> {
        let bytes = bytes + 2 * SCALAR_BYTES;
        if bytes > self.limit_bytes {
            return Err(Error::NoRoom(bytes));
        }
        self.lease.reserve(bytes)?;
        reply.buffer().reserve(bytes);
        Ok(())
    }

    /// The second half of [`Reading::reply`].
    #[inline]
    pub fn write(&self, selection: &impl Selection, layout: Layout, count: usize, reply: &mut Reply<'_>) {
        let (nested, (members, values)) =
            (layout == Layout::Pairs && reply.protocol == Protocol::Resp3, layout.columns());
        match layout {
            Layout::Set => reply.set(count),
            Layout::Map => reply.map(count),
            _ => reply.array(if members && values && !nested { 2 * count } else { count }),
        }
        if !values {
            return selection.each(self.view, |record| {
                write_text(record.member, reply);
                true
            });
        }
        selection.each(self.view, |record| {
            if nested {
                reply.array(2);
            }
            if members {
                write_text(record.member, reply);
            }
            if layout == Layout::Texts {
                write_text(record.value, reply)
            } else {
                self.write_value(record.value, reply)
            }
            true
        });
    }

    #[inline]
    fn write_value(&self, value: Element<'_>, reply: &mut Reply<'_>) {
        if self.view.kind == Kind::SortedSet { reply.double(value.score()) } else { write_text(value, reply) }
    }
}
