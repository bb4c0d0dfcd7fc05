//! The changes that a copy repeats, and their encoding.
//!
//! What an edit does to one member of a hash, set or sorted set never depends on the others, and
//! an edit of a list names places, not values. So edits can be applied to a collection that has
//! only partly arrived.

use crate::{Element, Record};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edit<'a> {
    Put(Record<'a>),
    Remove(Element<'a>),
    /// Of a sorted set, with both ends.
    RemoveBetween(Record<'a>, Record<'a>),
    Insert(usize, Element<'a>),
    Replace(usize, Element<'a>),
    /// Without the end.
    RemoveRange(usize, usize),
    RemoveEach(Indexes<'a>),
}

/// Ascending indexes, as the gaps between them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Indexes<'a>(&'a [u8]);

impl<'a> Indexes<'a> {
    pub fn encode(ascending: impl Iterator<Item = usize>, buffer: &'a mut Vec<u8>) -> Self {
        let mut next = 0;
        for index in ascending {
            put_index(index - next, buffer);
            next = index + 1;
        }
        Self(buffer)
    }

    pub fn iter(mut self) -> impl Iterator<Item = usize> + Clone {
        let mut next = 0usize;
        std::iter::from_fn(move || {
            next = next.checked_add(take_index(&mut self.0)? + 1)?;
            Some(next - 1)
        })
    }
}

const PUT: u8 = 0;
const REMOVE: u8 = 1;
const REMOVE_BETWEEN: u8 = 2;
const INSERT: u8 = 3;
const REPLACE: u8 = 4;
const REMOVE_RANGE: u8 = 5;
const REMOVE_EACH: u8 = 6;

impl<'a> Edit<'a> {
    pub fn encode(self, out: &mut Vec<u8>) {
        let number = |index: usize| Element::Integer(index as i64);
        let (tag, elements): (_, &[Element<'_>]) = match self {
            Self::Put(record) => (PUT, &[record.member, record.value]),
            Self::Remove(member) => (REMOVE, &[member]),
            Self::RemoveBetween(first, last) => {
                (REMOVE_BETWEEN, &[first.member, first.value, last.member, last.value])
            }
            Self::Insert(index, element) => (INSERT, &[number(index), element]),
            Self::Replace(index, element) => (REPLACE, &[number(index), element]),
            Self::RemoveRange(start, end) => (REMOVE_RANGE, &[number(start), number(end)]),
            Self::RemoveEach(Indexes(gaps)) => (REMOVE_EACH, &[Element::Bytes(gaps)]),
        };
        out.push(tag);
        elements.iter().for_each(|element| element.append(out));
    }

    fn take(input: &mut &'a [u8]) -> Option<Self> {
        Some(match *input.split_off_first()? {
            PUT => Self::Put(Record::take(input, true)?),
            REMOVE => Self::Remove(Element::take(input)?),
            REMOVE_BETWEEN => Self::RemoveBetween(Record::take(input, true)?, Record::take(input, true)?),
            INSERT => Self::Insert(take_index(input)?, Element::take(input)?),
            REPLACE => Self::Replace(take_index(input)?, Element::take(input)?),
            REMOVE_RANGE => Self::RemoveRange(take_index(input)?, take_index(input)?),
            REMOVE_EACH => match Element::take(input)? {
                Element::Bytes(gaps) => Self::RemoveEach(Indexes(gaps)),
                _ => return None,
            },
            _ => return None,
        })
    }

    /// Hands over each edit of `log`. False if one cannot be read.
    pub fn replay(mut log: &'a [u8], mut apply: impl FnMut(Self)) -> bool {
        while !log.is_empty() {
            let Some(edit) = Self::take(&mut log) else { return false };
            apply(edit);
        }
        true
    }
}

pub fn put_index(index: usize, out: &mut Vec<u8>) {
    Element::Integer(index as i64).append(out);
}

pub fn take_index(input: &mut &[u8]) -> Option<usize> {
    match Element::take(input)? {
        Element::Integer(index) => index.try_into().ok(),
        _ => None,
    }
}
