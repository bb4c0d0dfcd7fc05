//! Reading a collection, whatever its encoding.

use std::ops::Range;

use crate::keyed::Keyed;
use crate::list::List;
use crate::run::Run;
use crate::{Element, Kind, Record, packed};

/// Records have ranks: a list's by place, a sorted set's by score, the others' in no useful order.
#[derive(Clone, Copy, Debug)]
pub struct View<'a> {
    pub kind: Kind,
    pub(crate) shape: Shape<'a>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Shape<'a> {
    Packed { run: Run<'a>, mixed: bool },
    Keyed(&'a Keyed),
    List(&'a List),
}

impl<'a> View<'a> {
    /// `stored` is from [`Collection::into_packed`](crate::Collection::into_packed), or is empty.
    #[inline]
    pub fn packed(kind: Kind, stored: &'a [u8]) -> Self {
        let (run, mixed) = packed::read(kind, stored);
        Self { kind, shape: Shape::Packed { run, mixed } }
    }

    #[inline]
    pub fn len(self) -> usize {
        match self.shape {
            Shape::Packed { run, .. } => run.len,
            Shape::Keyed(keyed) => keyed.len(),
            Shape::List(list) => list.len(),
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// What Redis calls the encoding that it would use.
    pub fn encoding(self) -> &'static str {
        match (self.shape, self.kind) {
            (Shape::Packed { mixed: false, .. }, Kind::Set) => "intset",
            (Shape::Packed { .. }, _) => "listpack",
            (_, Kind::List) => "quicklist",
            (_, Kind::SortedSet) => "skiplist",
            (_, Kind::Hash | Kind::Set) => "hashtable",
        }
    }

    /// For a hash, set or sorted set.
    #[inline]
    pub fn get(self, member: Element<'_>) -> Option<Record<'a>> {
        match self.shape {
            Shape::Packed { run, .. } => run.records().find(|record| record.member == member),
            Shape::Keyed(keyed) => keyed.get(member),
            Shape::List(_) => None,
        }
    }

    #[inline]
    pub fn at(self, rank: usize) -> Option<Record<'a>> {
        let mut found = None;
        self.each(rank..rank.saturating_add(1), false, |record| found.replace(record).is_none());
        found
    }

    /// Visits the records of `ranks` until `visit` returns false.
    #[inline]
    pub fn each(self, ranks: Range<usize>, reverse: bool, mut visit: impl FnMut(Record<'a>) -> bool) {
        match self.shape {
            Shape::Packed { run, .. } => {
                _ = run.each(ranks.start..ranks.end.min(run.len), reverse, &mut visit)
            }
            Shape::Keyed(keyed) => keyed.each(ranks, reverse, visit),
            Shape::List(list) => list.each(ranks, reverse, visit),
        }
    }

    /// For a sorted set: how many records from the start are `before` something. It is quicker
    /// with a `score`, if lower ones are all before and higher ones are not.
    pub fn rank(self, score: Option<f64>, before: impl Fn(Record<'_>) -> bool) -> usize {
        match self.shape {
            Shape::Packed { run, .. } => run.records().take_while(|record| before(*record)).count(),
            Shape::Keyed(keyed) => keyed.rank(score, before),
            Shape::List(_) => 0,
        }
    }

    /// Visits records from `cursor` on, and stops soon after `visit` returns false; a packed
    /// collection is always visited whole. Returns the next cursor. Zero is the start and the end.
    ///
    /// A member that is there from the first call to the last is visited, even if the calls go to
    /// different copies. For a list, the cursor is only an index.
    pub fn scan(self, cursor: u64, mut visit: impl FnMut(Record<'a>) -> bool) -> u64 {
        match self.shape {
            Shape::Packed { run, .. } => {
                run.records().for_each(|record| _ = visit(record));
                0
            }
            Shape::Keyed(keyed) => keyed.scan(cursor, visit),
            Shape::List(list) => {
                let mut next = usize::try_from(cursor).unwrap_or(usize::MAX);
                list.each(next..list.len(), false, |record| {
                    next += 1;
                    visit(record)
                });
                if next < list.len() { next as u64 } else { 0 }
            }
        }
    }

    /// As [`View::scan`], appending about `max_bytes` of records to `out`.
    pub fn copy_out(self, cursor: u64, max_bytes: usize, out: &mut Vec<u8>) -> u64 {
        let end = out.len().saturating_add(max_bytes);
        self.scan(cursor, |record| {
            record.append(self.kind.is_paired(), out);
            out.len() < end
        })
    }
}
