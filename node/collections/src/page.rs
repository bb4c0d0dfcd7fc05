//! A leaf of a tree: records in order, behind a directory that finds one without reading the rest.
//!
//! ```text
//! key (4 bytes), start (2) | key, start | ... | record | record | ...
//! ```

use std::cmp::Ordering;
use std::ops::{Range, RangeInclusive};

use crate::{Record, heap};

const SLOT: usize = 6;
const GROUP: usize = 8;
const MAX_RECORDS: usize = 64;
/// A larger page is split. A larger record has a page to itself, which keeps every start small.
const MAX_BYTES: usize = 4 << 10;
const CACHE_LINE_BYTES: usize = 64;
/// A search loads this much of a page at once, rather than wait for memory twice.
const TOUCHED_BYTES: usize = 2 << 10;

#[derive(Debug)]
pub struct Page {
    bytes: Vec<u8>,
    len: u16,
    paired: bool,
}

impl Page {
    pub fn new(paired: bool) -> Self {
        Self { bytes: Vec::new(), len: 0, paired }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        heap::cost::<u8>(self.bytes.capacity())
    }

    #[inline]
    fn slots(&self) -> &[[u8; SLOT]] {
        self.bytes[..SLOT * self.len()].as_chunks().0
    }

    #[inline]
    pub fn key(&self, at: usize) -> u32 {
        key_of(&self.slots()[at])
    }

    /// Where a record begins in `bytes`, or for `len`, their end.
    #[inline]
    fn start(&self, at: usize) -> usize {
        self.slots().get(at).map_or(self.bytes.len(), |slot| SLOT * self.len() + usize::from(start_of(slot)))
    }

    #[inline]
    pub fn record(&self, at: usize) -> Record<'_> {
        Record::take(&mut &self.bytes[self.start(at)..], self.paired).expect("a page holds whole records")
    }

    /// Finds a record, or where it would be. Records with a key outside `keys` are not read; `cmp` judges the others.
    #[inline]
    pub fn search(
        &self,
        keys: &RangeInclusive<u32>,
        cmp: impl Fn(Record<'_>) -> Ordering,
    ) -> Result<(usize, Record<'_>), usize> {
        // The record is read next, and its line is not known yet.
        let lines = self.bytes[..self.bytes.len().min(TOUCHED_BYTES)].as_chunks::<CACHE_LINE_BYTES>().0;
        std::hint::black_box(lines.iter().fold(0, |all, line| all | line[CACHE_LINE_BYTES - 1]));
        // Each group is about a cache line, and the processor can load all of them at once.
        let (groups, _) = self.slots().as_chunks::<GROUP>();
        let below = |slot: &&[u8; SLOT]| key_of(slot) < *keys.start();
        let mut low = GROUP * groups.iter().map(|group| &group[GROUP - 1]).filter(below).count();
        low += self.slots()[low..].iter().take(GROUP).filter(below).count();
        let mut high =
            low + self.slots()[low..].iter().take_while(|slot| key_of(slot) <= *keys.end()).count();
        while low < high {
            let middle = low.midpoint(high);
            let record = self.record(middle);
            match cmp(record) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok((middle, record)),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// Adds `record` at `at`. Returns the pages that must follow this one, if it could not hold all.
    #[inline]
    pub fn insert(&mut self, at: usize, key: u32, record: Record<'_>) -> [Option<Self>; 2] {
        let width = record.width(self.paired);
        if self.len > 0 && (width > MAX_BYTES || (self.len == 1 && self.bytes.len() > MAX_BYTES)) {
            return self.insert_apart(at, key, record);
        }
        let (place, slot) = (self.start(at), SLOT * at);
        let start = (place - SLOT * self.len()) as u16;
        heap::reserve(&mut self.bytes, SLOT + width, 0);
        heap::resize_range(&mut self.bytes, place..place, SLOT + width);
        self.bytes.copy_within(slot..place, slot + SLOT);
        self.bytes[slot..][..4].copy_from_slice(&key.to_le_bytes());
        self.bytes[slot + 4..][..2].copy_from_slice(&start.to_le_bytes());
        record.write(self.paired, &mut self.bytes[place + SLOT..]);
        self.len += 1;
        self.shift_starts(at + 1..self.len(), width as u16);
        let full = self.len() > MAX_RECORDS || (self.len > 1 && self.bytes.len() > MAX_BYTES);
        [full.then(|| self.split_off(self.len() / 2)), None]
    }

    #[cold]
    fn insert_apart(&mut self, at: usize, key: u32, record: Record<'_>) -> [Option<Self>; 2] {
        let mut own = Self::new(self.paired);
        own.insert(0, key, record);
        match at {
            0 => [Some(std::mem::replace(self, own)), None],
            _ => [Some(own), (at < self.len()).then(|| self.split_off(at))],
        }
    }

    /// As [`Page::insert`], in place of the record that is there.
    #[inline]
    pub fn replace(&mut self, at: usize, record: Record<'_>) -> [Option<Self>; 2] {
        let (key, place) = (self.key(at), self.start(at)..self.start(at + 1));
        if place.len() == record.width(self.paired) {
            record.write(self.paired, &mut self.bytes[place]);
            return [None, None];
        }
        self.remove(at);
        self.insert(at, key, record)
    }

    pub fn remove(&mut self, at: usize) {
        let place = self.start(at)..self.start(at + 1);
        self.shift_starts(at + 1..self.len(), (place.len() as u16).wrapping_neg());
        self.bytes.copy_within(SLOT * (at + 1)..place.start, SLOT * at);
        self.bytes.drain(place.start - SLOT..place.end);
        self.len -= 1;
        heap::trim(&mut self.bytes, 0);
    }

    #[inline]
    fn shift_starts(&mut self, slots: Range<usize>, by: u16) {
        for slot in self.bytes[SLOT * slots.start..SLOT * slots.end].as_chunks_mut().0 {
            [slot[4], slot[5]] = start_of(slot).wrapping_add(by).to_le_bytes();
        }
    }

    fn split_off(&mut self, at: usize) -> Self {
        let mut right = Self::new(self.paired);
        right.append(self, at..self.len());
        self.bytes.truncate(self.start(at));
        self.bytes.drain(SLOT * at..SLOT * self.len());
        self.len = at as u16;
        heap::trim(&mut self.bytes, 0);
        right
    }

    /// Adds `other`'s records of `range` at the end.
    pub fn append(&mut self, other: &Self, range: Range<usize>) {
        let slots = other.slots()[range.clone()].as_flattened();
        let records = &other.bytes[other.start(range.start)..other.start(range.end)];
        let (old_len, directory) = (self.len(), SLOT * self.len());
        let shift =
            (self.bytes.len() - directory).wrapping_sub(other.start(range.start) - SLOT * other.len());
        heap::reserve(&mut self.bytes, slots.len() + records.len(), 0);
        heap::resize_range(&mut self.bytes, directory..directory, slots.len()).copy_from_slice(slots);
        self.bytes.extend_from_slice(records);
        self.len += range.len() as u16;
        self.shift_starts(old_len..self.len(), shift as u16);
    }

    /// Whether the two would make one page, with room left.
    pub fn can_join(&self, other: &Self) -> bool {
        self.len() + other.len() <= MAX_RECORDS * 3 / 4
            && self.bytes.len() + other.bytes.len() <= MAX_BYTES * 3 / 4
    }
}

#[inline]
fn key_of(slot: &[u8; SLOT]) -> u32 {
    u32::from_le_bytes([slot[0], slot[1], slot[2], slot[3]])
}

#[inline]
fn start_of(slot: &[u8; SLOT]) -> u16 {
    u16::from_le_bytes([slot[4], slot[5]])
}
