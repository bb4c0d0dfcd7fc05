//! A large hash, set or sorted set.
//!
//! Members are kept in the order of their hashes. That order is the same on every copy and at every
//! size, so a hash is all that a scan needs for a cursor. A sorted set has them a second time, by score.

use std::cmp::Ordering;
use std::ops::Range;

use crate::edit::Edit;
use crate::tree::{Probe, Tree};
use crate::{Element, Kind, Outcome, Record};

/// A range is removed this many members at a time.
const BATCH: usize = 64;

#[derive(Debug)]
pub struct Keyed {
    seed: u64,
    /// A sum over the records, so that each change can keep it up.
    digest: u64,
    by_hash: Tree,
    by_score: Option<Tree>,
}

#[inline]
fn hash_probe(hash: u64, member: Element<'_>) -> Probe<impl Fn(Record<'_>) -> Ordering> {
    Probe { key: (hash >> 32) as u32, cmp: move |other: Record<'_>| other.member.cmp_text(member) }
}

#[inline]
fn score_probe(record: Record<'_>) -> Probe<impl Fn(Record<'_>) -> Ordering> {
    Probe { key: score_key(record.value.score()), cmp: move |other: Record<'_>| other.cmp_by_score(record) }
}

/// Never smaller for a larger score, and the same for both zeroes.
#[inline]
fn score_key(score: f64) -> u32 {
    let bits = (score as f32 + 0.0).to_bits();
    if bits >> 31 == 0 { bits | 1 << 31 } else { !bits }
}

impl Keyed {
    pub fn new(kind: Kind, seed: u64) -> Self {
        let by_score = (kind == Kind::SortedSet).then(|| Tree::new(true));
        Self { seed, digest: 0, by_hash: Tree::new(kind.is_paired()), by_score }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.by_hash.len()
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.by_hash.heap_bytes() + self.by_score.as_ref().map_or(0, Tree::heap_bytes)
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    #[inline]
    pub fn get(&self, member: Element<'_>) -> Option<Record<'_>> {
        self.by_hash.get(&hash_probe(member.hash(self.seed), member))
    }

    fn in_order(&self) -> &Tree {
        self.by_score.as_ref().unwrap_or(&self.by_hash)
    }

    pub fn each<'a>(&'a self, ranks: Range<usize>, reverse: bool, mut visit: impl FnMut(Record<'a>) -> bool) {
        self.in_order().each(ranks, reverse, |_, record| visit(record));
    }

    pub fn rank(&self, score: Option<f64>, before: impl Fn(Record<'_>) -> bool) -> usize {
        self.in_order().rank(score.map(score_key).map_or(0..=u32::MAX, |key| key..=key), before)
    }

    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Record<'a>) -> bool) -> u64 {
        let Ok(start) = u32::try_from(cursor) else { return 0 };
        let (mut last, mut next) = (None, 0);
        self.by_hash.each(self.by_hash.rank(start..=start, |_| false)..self.len(), false, |key, record| {
            // A cursor cannot point between members with one key.
            if last.is_some_and(|last| key > last) {
                next = key.into();
            } else if !visit(record) {
                last = Some(key);
            }
            next == 0
        });
        next
    }

    #[inline]
    pub fn apply(&mut self, edit: Edit<'_>) -> Outcome {
        match edit {
            Edit::Put(record) => self.set(record.member, Some(record.value)),
            Edit::Remove(member) => self.set(member, None),
            Edit::RemoveBetween(first, last) if self.by_score.is_some() => self.remove_between(first, last),
            _ => Outcome::Unchanged,
        }
    }

    #[inline]
    fn set(&mut self, member: Element<'_>, value: Option<Element<'_>>) -> Outcome {
        let (hash, new) = (member.hash(self.seed), value.map(|value| Record { member, value }));
        let mut outcome = if new.is_some() { Outcome::Added } else { Outcome::Unchanged };
        self.by_hash.set(&hash_probe(hash, member), new, |old| {
            outcome = if value == Some(old.value) { Outcome::Unchanged } else { Outcome::Changed };
            if outcome == Outcome::Changed {
                self.digest = self.digest.wrapping_sub(old.value.hash(hash));
                if let Some(by_score) = &mut self.by_score {
                    by_score.set(&score_probe(old), None, |_| {});
                }
            }
        });
        if let Some(record) = new.filter(|_| outcome != Outcome::Unchanged) {
            self.digest = self.digest.wrapping_add(record.value.hash(hash));
            if let Some(by_score) = &mut self.by_score {
                by_score.set(&score_probe(record), new, |_| {});
            }
        }
        outcome
    }

    fn remove_between(&mut self, first: Record<'_>, last: Record<'_>) -> Outcome {
        let start = self.rank(Some(first.value.score()), |record| record.cmp_by_score(first).is_lt());
        let end = self.rank(Some(last.value.score()), |record| record.cmp_by_score(last).is_le());
        let mut members = Vec::new();
        for done in (start..end).step_by(BATCH) {
            members.clear();
            self.each(start..start + BATCH.min(end - done), false, |record| {
                record.member.append(&mut members);
                true
            });
            Record::all(&members, false).for_each(|record| _ = self.set(record.member, None));
        }
        if start < end { Outcome::Changed } else { Outcome::Unchanged }
    }

    pub fn release(&mut self, max_pages: usize) -> bool {
        self.by_hash.release(max_pages) && self.by_score.as_mut().is_none_or(|tree| tree.release(max_pages))
    }

    pub fn validate(&self) {
        self.by_hash.validate();
        self.in_order().validate();
        let mut digest = 0u64;
        self.each(0..usize::MAX, false, |record| {
            assert_eq!(self.get(record.member), Some(record));
            digest = digest.wrapping_add(record.value.hash(record.member.hash(self.seed)));
            true
        });
        assert_eq!(digest, self.digest);
    }
}
