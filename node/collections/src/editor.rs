//! Changes a collection, and logs what a copy needs to do the same.

use std::ops::Range;

use crate::collection::Form;
use crate::edit::{Edit, Indexes};
use crate::{Collection, Draw, Element, Kind, Outcome, Record, View};

/// Makes a packed collection large when it must. A replay never does, so that the limits need not
/// be the same everywhere: copies are then to be sent the whole collection instead of the log.
pub struct Editor<'a> {
    pub(crate) collection: &'a mut Collection,
    seed: u64,
    log: Option<&'a mut Vec<u8>>,
    changed: bool,
}

impl<'a> Editor<'a> {
    #[inline]
    pub fn new(collection: &'a mut Collection, seed: u64, log: Option<&'a mut Vec<u8>>) -> Self {
        Self { collection, seed, log, changed: false }
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        self.collection.view()
    }

    #[inline]
    pub fn has_changed(&self) -> bool {
        self.changed
    }

    /// For a hash, set or sorted set.
    #[inline]
    pub fn put(&mut self, member: Element<'_>, value: Element<'_>) -> Outcome {
        self.apply(Edit::Put(Record { member, value }))
    }

    /// For a hash, set or sorted set. Returns whether the member was there.
    pub fn remove(&mut self, member: Element<'_>) -> bool {
        self.apply(Edit::Remove(member)) == Outcome::Changed
    }

    /// For a list.
    #[inline]
    pub fn insert(&mut self, index: usize, element: Element<'_>) {
        self.apply(Edit::Insert(index, element));
    }

    /// For a list.
    pub fn replace(&mut self, index: usize, element: Element<'_>) {
        self.apply(Edit::Replace(index, element));
    }

    /// For a list.
    pub fn remove_each(&mut self, ascending_indexes: impl Iterator<Item = usize>) {
        self.apply(Edit::RemoveEach(Indexes::encode(ascending_indexes, &mut Vec::new())));
    }

    /// For a list or a sorted set. The log has only the ends.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if ranks.is_empty() {
            return;
        }
        if self.collection.kind == Kind::List {
            self.apply(Edit::RemoveRange(ranks.start, ranks.end));
            return;
        }
        let mut ends = Vec::with_capacity(128);
        for rank in [ranks.start, ranks.end - 1].into_iter().take(ranks.len()) {
            self.view().at(rank).inspect(|record| record.append(true, &mut ends));
        }
        let mut ends = Record::all(&ends, true);
        match (ends.next(), ends.next()) {
            (Some(first), Some(last)) => _ = self.apply(Edit::RemoveBetween(first, last)),
            (Some(only), None) => _ = self.remove(only.member),
            (None, _) => {}
        }
    }

    /// For a hash, set or sorted set. The log names the members.
    pub fn remove_drawn(&mut self, draw: Draw) {
        let mut members = Vec::new();
        draw.each(self.view(), |record| {
            record.member.append(&mut members);
            true
        });
        Record::all(&members, false).for_each(|record| _ = self.remove(record.member));
    }

    /// Adds what [`View::copy_out`] gave for another collection of this kind.
    pub fn extend(&mut self, records: &[u8]) {
        for record in Record::all(records, self.collection.kind.is_paired()) {
            self.apply(self.collection.addition(record));
        }
    }

    #[inline]
    pub(crate) fn apply(&mut self, edit: Edit<'_>) -> Outcome {
        // Looking ahead spares a huge element a detour through the packed form.
        match edit {
            Edit::Put(record) => self.make_room(|| record.width(true)),
            Edit::Insert(_, element) | Edit::Replace(_, element) => self.make_room(|| element.width()),
            _ => {}
        }
        let outcome = self.collection.apply(edit);
        if outcome != Outcome::Unchanged {
            self.changed = true;
            self.make_room(|| 0);
            if let Some(log) = &mut self.log {
                edit.encode(log);
            }
        }
        outcome
    }

    #[inline]
    fn make_room(&mut self, bytes: impl FnOnce() -> usize) {
        if let Form::Packed(packed) = &self.collection.form
            && !packed.fits(bytes())
        {
            *self.collection = Collection::large(self.collection.kind, self.seed, packed.run().bytes);
            self.log = None;
        }
    }
}
