//! A small collection: its records, then two bytes with their number.
//!
//! Sorted sets, and sets that have only ever held integers, are kept in order. Hashes and other
//! sets stay in the order that they were filled in, as people know them from Redis.

use std::ops::Range;

use crate::edit::Edit;
use crate::run::{self, Run};
use crate::{Element, Kind, Outcome, Record, heap};

const MAX_BYTES: usize = 8 << 10;
const MAX_RECORDS: usize = 128;
/// For hashes and sets of integers.
const MAX_ORDERED_RECORDS: usize = 512;
/// In the trailer: the collection has held a member that is not an integer.
const MIXED: u16 = 1 << 15;

#[derive(Debug)]
pub struct Packed {
    kind: Kind,
    bytes: Vec<u8>,
    len: usize,
    mixed: bool,
}

/// The records of a stored value, and whether it is mixed.
#[inline]
pub fn read(kind: Kind, stored: &[u8]) -> (Run<'_>, bool) {
    let (bytes, trailer) = stored.split_last_chunk().unwrap_or((&[], &[0; 2]));
    let trailer = u16::from_le_bytes(*trailer);
    (Run { bytes, len: usize::from(trailer & !MIXED), paired: kind.is_paired() }, trailer & MIXED != 0)
}

impl Packed {
    #[inline]
    pub fn new(kind: Kind, mut stored: Vec<u8>) -> Self {
        let (Run { len, bytes, .. }, mixed) = read(kind, &stored);
        stored.truncate(bytes.len());
        Self { kind, bytes: stored, len, mixed }
    }

    #[inline]
    pub fn into_stored(mut self) -> Vec<u8> {
        self.bytes.extend((self.len as u16 | if self.mixed { MIXED } else { 0 }).to_le_bytes());
        self.bytes
    }

    #[inline]
    pub fn run(&self) -> Run<'_> {
        Run { bytes: &self.bytes, len: self.len, paired: self.kind.is_paired() }
    }

    pub fn is_mixed(&self) -> bool {
        self.mixed
    }

    /// Whether it may stay packed with `more` bytes.
    #[inline]
    pub fn fits(&self, more: usize) -> bool {
        let ordered = self.kind == Kind::Hash || (self.kind == Kind::Set && !self.mixed);
        self.bytes.len() + more <= MAX_BYTES
            && self.len <= if ordered { MAX_ORDERED_RECORDS } else { MAX_RECORDS }
    }

    #[inline]
    pub fn apply(&mut self, edit: Edit<'_>) -> Outcome {
        let before = self.len;
        match edit {
            Edit::Put(record) => return self.put(record),
            Edit::Remove(member) => {
                if let Some((place, _)) = self.find(member) {
                    self.remove(place, 1);
                }
            }
            Edit::RemoveBetween(first, last) => {
                self.retain(|record| record.cmp_by_score(first).is_lt() || record.cmp_by_score(last).is_gt())
            }
            Edit::Insert(index, element) => {
                self.insert(self.run().span(index..index).start, Record::alone(element));
                return Outcome::Added;
            }
            Edit::Replace(index, _) if index >= self.len => {}
            Edit::Replace(index, element) => {
                self.write(self.run().span(index..index + 1), Record::alone(element));
                return Outcome::Changed;
            }
            Edit::RemoveRange(start, end) => {
                let indexes = start.min(self.len)..end.min(self.len);
                self.remove(self.run().span(indexes.clone()), indexes.len());
            }
            Edit::RemoveEach(indexes) => {
                let (mut doomed, mut index) = (indexes.iter().peekable(), 0..);
                self.retain(|_| index.next().and_then(|index| doomed.next_if_eq(&index)).is_none());
            }
        }
        if self.len == before { Outcome::Unchanged } else { Outcome::Changed }
    }

    #[inline]
    fn find(&self, member: Element<'_>) -> Option<(Range<usize>, Record<'_>)> {
        self.run().places().find(|(_, record)| record.member == member)
    }

    /// Where the first record that is `later` begins, or the end.
    fn offset_of(&self, later: impl Fn(Record<'_>) -> bool) -> usize {
        self.run()
            .places()
            .find(|(_, record)| later(*record))
            .map_or(self.bytes.len(), |(place, _)| place.start)
    }

    #[inline]
    fn put(&mut self, record: Record<'_>) -> Outcome {
        let outcome = match self.find(record.member) {
            None => Outcome::Added,
            Some((_, old)) if old.value == record.value => return Outcome::Unchanged,
            Some((place, _)) if self.kind == Kind::Hash => {
                self.write(place, record);
                return Outcome::Changed;
            }
            Some((place, _)) => {
                self.remove(place, 1);
                Outcome::Changed
            }
        };
        self.mixed |= !matches!(record.member, Element::Integer(_));
        let offset = match (self.kind, record.member) {
            (Kind::SortedSet, _) => self.offset_of(|other| other.cmp_by_score(record).is_gt()),
            (Kind::Set, Element::Integer(new)) if !self.mixed => {
                self.offset_of(|other| matches!(other.member, Element::Integer(old) if old > new))
            }
            _ => self.bytes.len(),
        };
        self.insert(offset, record);
        outcome
    }

    #[inline]
    fn write(&mut self, place: Range<usize>, record: Record<'_>) {
        let paired = self.kind.is_paired();
        record.write(paired, heap::resize_range(&mut self.bytes, place, record.width(paired)));
    }

    #[inline]
    fn insert(&mut self, offset: usize, record: Record<'_>) {
        self.write(offset..offset, record);
        self.len += 1;
    }

    fn remove(&mut self, place: Range<usize>, count: usize) {
        self.bytes.drain(place);
        self.len -= count;
    }

    fn retain(&mut self, keep: impl FnMut(Record<'_>) -> bool) {
        self.len = run::retain(&mut self.bytes, self.kind.is_paired(), keep);
    }
}
