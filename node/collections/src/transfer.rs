//! Sending a large collection in pieces while it keeps changing, with no frozen copy of it.
//!
//! The receiver gets the pieces and the logs of all changes, in the order that they were made, and
//! applies each change to as much as it has. A piece is always current when it arrives, so when the
//! last has come, both sides are equal.

use std::mem;

use crate::collection::Form;
use crate::edit::{self, Edit, Indexes};
use crate::list::List;
use crate::{Collection, Kind, Record};

/// The sender's place in one collection.
#[derive(Clone, Copy, Debug)]
pub struct Outgoing {
    /// A cursor, or a position in a list. `None` when all has been sent.
    next: Option<i64>,
    /// The position of a list's end at the start, less its drift. What is pushed later arrives as
    /// a change, so a list that grows faster than it is sent is still finished.
    end: i64,
}

impl Outgoing {
    /// The receiver begins with [`Incoming::new`] and the length that the collection has now.
    pub fn new(collection: &Collection) -> Self {
        match &collection.form {
            Form::List(list) => {
                Self { next: Some(list.origin), end: list.origin + list.len() as i64 - list.drift }
            }
            _ => Self { next: Some(0), end: 0 },
        }
    }

    pub fn is_done(&self) -> bool {
        self.next.is_none()
    }

    /// Appends the next piece, of about `max_bytes`.
    pub fn piece(&mut self, collection: &Collection, max_bytes: usize, out: &mut Vec<u8>) {
        let Some(next) = self.next else { return };
        let (origin, end) = match &collection.form {
            Form::List(list) => (list.origin, self.end + list.drift),
            _ => (0, i64::MAX),
        };
        let cursor = (next - origin).max(0);
        edit::put_index(cursor as usize, out);
        let cursor = collection.view().copy_out(cursor as u64, max_bytes, out) as i64;
        self.next = Some(origin + cursor).filter(|next| cursor != 0 && *next < end);
    }
}

/// A collection that has partly arrived.
#[derive(Debug)]
pub struct Incoming {
    arrived: Collection,
    /// Of a list: how many elements are missing after those in `arrived`, and what follows them.
    missing: usize,
    tail: List,
}

impl From<Collection> for Incoming {
    fn from(whole: Collection) -> Self {
        Self { arrived: whole, missing: 0, tail: List::default() }
    }
}

impl Incoming {
    pub fn new(kind: Kind, seed: u64, len: usize) -> Self {
        Self {
            missing: if kind == Kind::List { len } else { 0 },
            ..Collection::large(kind, seed, &[]).into()
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.arrived.heap_bytes() + self.tail.heap_bytes()
    }

    pub fn receive(&mut self, mut piece: &[u8]) {
        let Some(index) = edit::take_index(&mut piece) else { return };
        let (kind, held) = (self.arrived.kind, self.arrived.view().len());
        let (known, wanted) =
            if kind == Kind::List { (held.saturating_sub(index), self.missing) } else { (0, usize::MAX) };
        for record in Record::all(piece, kind.is_paired()).skip(known).take(wanted) {
            self.arrived.apply(self.arrived.addition(record));
            self.missing = self.missing.saturating_sub(1);
        }
    }

    /// As [`Collection::replay`].
    pub fn replay(&mut self, log: &[u8]) -> bool {
        Edit::replay(log, |edit| self.apply(edit))
    }

    fn apply(&mut self, edit: Edit<'_>) {
        let start = self.arrived.view().len();
        let end = start.saturating_add(self.missing);
        match edit {
            Edit::Insert(index, _) if index <= start => _ = self.arrived.apply(edit),
            Edit::Insert(index, _) if index < end => self.missing += 1,
            Edit::Insert(index, element) => _ = self.tail.apply(Edit::Insert(index - end, element)),
            Edit::Replace(index, element) if index >= end => {
                _ = self.tail.apply(Edit::Replace(index - end, element))
            }
            Edit::RemoveRange(from, to) => {
                self.arrived.apply(edit);
                self.missing -= (from.max(start)..to.min(end)).len();
                self.tail.apply(Edit::RemoveRange(from.saturating_sub(end), to.saturating_sub(end)));
            }
            Edit::RemoveEach(indexes) => {
                self.arrived.apply(edit);
                self.missing -= indexes.iter().filter(|index| (start..end).contains(index)).count();
                let in_tail = indexes.iter().filter_map(|index| index.checked_sub(end));
                self.tail.apply(Edit::RemoveEach(Indexes::encode(in_tail, &mut Vec::new())));
            }
            _ => _ = self.arrived.apply(edit),
        }
    }

    /// What has arrived. Only its digest can show that this is all.
    pub fn finish(mut self) -> Collection {
        if let Form::List(list) = &mut self.arrived.form {
            list.append(mem::take(&mut self.tail));
        }
        self.arrived
    }
}
