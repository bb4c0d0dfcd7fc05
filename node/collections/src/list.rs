//! A large list: a queue of pages.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use crate::edit::Edit;
use crate::run::{self, Run};
use crate::{Element, Outcome, Record, heap};

const PAGE_ELEMENTS: usize = 128;
/// Only a page with one element is larger.
const PAGE_BYTES: usize = 8 << 10;

#[derive(Debug, Default)]
pub struct List {
    /// None is empty.
    pages: VecDeque<Page>,
    len: usize,
    page_bytes: usize,
    /// A sum over the elements, so that each change can keep it up.
    sum: u64,
    /// An element's position is its index plus this. Changes keep it so that no position ever
    /// falls, and so a transfer that goes by positions skips nothing.
    pub origin: i64,
    /// No position has risen by more than this has.
    pub drift: i64,
}

#[derive(Debug, Default)]
struct Page {
    bytes: Vec<u8>,
    len: usize,
}

impl Page {
    #[inline]
    fn run(&self) -> Run<'_> {
        Run { bytes: &self.bytes, len: self.len, paired: false }
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        heap::cost::<u8>(self.bytes.capacity())
    }

    #[inline]
    fn has_room(&self, elements: usize, bytes: usize) -> bool {
        self.len + elements <= PAGE_ELEMENTS && self.bytes.len() + bytes <= PAGE_BYTES
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.page_bytes + heap::cost::<Page>(self.pages.capacity())
    }

    /// Covers every element, but of their order only which are at the ends.
    pub fn digest(&self) -> u64 {
        let mut digest = self.sum;
        for reverse in [false, true] {
            self.each(0..self.len, reverse, |record| {
                digest = record.member.hash(digest);
                false
            });
        }
        digest
    }

    /// The page with the element at `index`, which exists, and the index within that page.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let from_front = index < self.len / 2;
        let mut left = if from_front { index } else { self.len - 1 - index };
        let holds = |page: &Page| left.checked_sub(page.len).map(|rest| left = rest).is_none();
        let found =
            if from_front { self.pages.iter().position(holds) } else { self.pages.iter().rposition(holds) };
        let number = found.expect("the index is within the list");
        (number, if from_front { left } else { self.pages[number].len - 1 - left })
    }

    #[inline]
    pub fn each<'a>(
        &'a self,
        indexes: Range<usize>,
        reverse: bool,
        mut visit: impl FnMut(Record<'a>) -> bool,
    ) {
        let indexes = indexes.start..indexes.end.min(self.len);
        if indexes.is_empty() {
            return;
        }
        let (mut number, at) = self.locate(if reverse { indexes.end - 1 } else { indexes.start });
        let (mut left, mut skipped) =
            (indexes.len(), if reverse { self.pages[number].len - 1 - at } else { at });
        while left > 0 {
            let page = &self.pages[number];
            let count = left.min(page.len - skipped);
            let start = if reverse { page.len - skipped - count } else { skipped };
            if !page.run().each(start..start + count, reverse, &mut visit) {
                return;
            }
            (left, skipped) = (left - count, 0);
            number = if reverse { number.wrapping_sub(1) } else { number + 1 };
        }
    }

    #[inline]
    pub fn apply(&mut self, edit: Edit<'_>) -> Outcome {
        let before = self.len;
        match edit {
            Edit::Insert(index, element) => {
                self.origin -= i64::from(index == 0);
                self.drift += i64::from(index > 0 && index < before);
                self.insert(index.min(before), element);
                return Outcome::Added;
            }
            Edit::Replace(index, element) if index < before => {
                self.remove_range(index..index + 1);
                self.insert(index, element);
                return Outcome::Changed;
            }
            Edit::RemoveRange(start, end) => {
                self.remove_range(start..end.min(before));
                if end < before {
                    self.note_removal(before, start > 0);
                }
            }
            Edit::RemoveEach(indexes) => {
                self.remove_each(indexes.iter().take_while(|index| *index < before));
                self.note_removal(before, true);
            }
            _ => {}
        }
        if self.len == before { Outcome::Unchanged } else { Outcome::Changed }
    }

    /// The elements after a gap keep their positions, and those before it, if any, move up.
    fn note_removal(&mut self, len_before: usize, moves_others: bool) {
        let removed = (len_before - self.len) as i64;
        self.origin += removed;
        self.drift += if moves_others { removed } else { 0 };
    }

    #[inline]
    fn change<R>(&mut self, number: usize, change: impl FnOnce(&mut Page, &mut u64) -> R) -> R {
        let page = &mut self.pages[number];
        (self.page_bytes, self.len) = (self.page_bytes - page.heap_bytes(), self.len - page.len);
        let result = change(page, &mut self.sum);
        (self.page_bytes, self.len) = (self.page_bytes + page.heap_bytes(), self.len + page.len);
        result
    }

    #[inline]
    fn insert(&mut self, index: usize, element: Element<'_>) {
        let width = element.width();
        let (mut number, mut at) = match self.pages.back() {
            Some(_) if index < self.len => self.locate(index),
            Some(last) => (self.pages.len() - 1, last.len),
            None => (0, 0),
        };
        if !self.pages.get(number).is_some_and(|page| page.has_room(1, width)) {
            (number, at) = self.open(number, at, width);
        }
        self.change(number, |page, sum| {
            let (place, spare) = (page.run().span(at..at), page.bytes.len() / 2);
            heap::reserve(&mut page.bytes, width, spare);
            element.write(heap::resize_range(&mut page.bytes, place, width));
            page.len += 1;
            *sum = sum.wrapping_add(element.hash(0));
        });
    }

    /// Finds or makes room for an element that does not fit its page, and says where.
    #[cold]
    fn open(&mut self, number: usize, at: usize, width: usize) -> (usize, usize) {
        if !self.pages.is_empty() {
            let rest = self.change(number, |page, _| {
                let rest = (at > 0 && at < page.len).then(|| Page {
                    bytes: page.bytes.split_off(page.run().span(at..at).start),
                    len: mem::replace(&mut page.len, at) - at,
                });
                page.bytes.shrink_to_fit();
                rest
            });
            if let Some(rest) = rest {
                self.pages.insert(number + 1, Page::default());
                self.change(number + 1, |page, _| *page = rest);
            }
        }
        let gap = number + usize::from(at > 0);
        match gap.checked_sub(1) {
            Some(before) if self.pages[before].has_room(1, width) => return (before, self.pages[before].len),
            _ if self.pages.get(gap).is_some_and(|after| after.has_room(1, width)) => {}
            _ => self.pages.insert(gap, Page::default()),
        }
        (gap, 0)
    }

    fn remove_range(&mut self, indexes: Range<usize>) {
        if indexes.is_empty() {
            return;
        }
        let (first, mut at) = self.locate(indexes.start);
        let (mut number, mut left) = (first, indexes.len());
        while left > 0 {
            self.change(number, |page, sum| {
                let count = left.min(page.len - at);
                let place = page.run().span(at..at + count);
                for record in Record::all(&page.bytes[place.clone()], false) {
                    *sum = sum.wrapping_sub(record.member.hash(0));
                }
                page.bytes.drain(place);
                (page.len, left) = (page.len - count, left - count);
            });
            (number, at) = (number + 1, 0);
        }
        self.consolidate(first..number);
    }

    /// `indexes` ascend, and are within the list.
    fn remove_each(&mut self, indexes: impl Iterator<Item = usize>) {
        let mut indexes = indexes.peekable();
        let Some(&start) = indexes.peek() else { return };
        let (first, at) = self.locate(start);
        let (mut number, mut index) = (first, start - at);
        while let Some(&next) = indexes.peek() {
            if next >= index + self.pages[number].len {
                index += self.pages[number].len;
            } else {
                self.change(number, |page, sum| {
                    page.len = run::retain(&mut page.bytes, false, |record| {
                        let doomed = indexes.next_if_eq(&index).is_some();
                        *sum = sum.wrapping_sub(if doomed { record.member.hash(0) } else { 0 });
                        index += 1;
                        !doomed
                    });
                });
            }
            number += 1;
        }
        self.consolidate(first..number);
    }

    /// After the pages of `numbers` have shrunk: drops the empty ones, and joins what fits together.
    fn consolidate(&mut self, numbers: Range<usize>) {
        let (start, end) = (numbers.start.saturating_sub(1), self.pages.len().min(numbers.end + 1));
        let mut kept = start;
        for number in start..end {
            let mut page = self.change(number, |page, _| mem::take(page));
            if page.len == 0 {
                continue;
            }
            if kept > start && self.pages[kept - 1].has_room(page.len, page.bytes.len()) {
                self.change(kept - 1, |before, _| {
                    heap::reserve(&mut before.bytes, page.bytes.len(), 0);
                    before.bytes.append(&mut page.bytes);
                    before.len += page.len;
                });
            } else {
                let tolerated = page.bytes.len();
                heap::trim(&mut page.bytes, tolerated);
                self.change(kept, |place, _| *place = page);
                kept += 1;
            }
        }
        self.pages.drain(kept..end);
        if self.pages.capacity() > 4 * self.pages.len() + 4 {
            self.pages.shrink_to(2 * self.pages.len());
        }
    }

    pub fn append(&mut self, mut other: Self) {
        self.pages.append(&mut other.pages);
        (self.len, self.page_bytes) = (self.len + other.len, self.page_bytes + other.page_bytes);
        self.sum = self.sum.wrapping_add(other.sum);
    }

    pub fn release(&mut self, max_pages: usize) -> bool {
        for page in self.pages.drain(self.pages.len().saturating_sub(max_pages)..) {
            (self.page_bytes, self.len) = (self.page_bytes - page.heap_bytes(), self.len - page.len);
        }
        self.pages.is_empty()
    }

    pub fn validate(&self) {
        for page in &self.pages {
            assert!(page.len == 1 || (page.len > 1 && page.has_room(0, 0)));
            assert_eq!(page.run().records().count(), page.len);
        }
        let records = self.pages.iter().flat_map(|page| page.run().records());
        assert_eq!(records.clone().count(), self.len);
        assert_eq!(records.fold(0u64, |sum, record| sum.wrapping_add(record.member.hash(0))), self.sum);
        assert_eq!(self.pages.iter().map(Page::heap_bytes).sum::<usize>(), self.page_bytes);
    }
}
