//! Copying a large collection out of the cache while it keeps changing, with no frozen copy of it.
//!
//! The copy is made in steps. Each has the edits that were made since the last to the part that was copied,
//! and then more records. So after the last step the copy is the collection as it was at that moment. Unlike
//! with [`Incoming`](crate::Incoming), the receiver needs nothing but an [`Editor`].

use crate::edit::{Edit, Indexes};
use crate::{Editor, Element, Kind, Record, View};

#[derive(Clone, Debug, Default)]
pub struct Export {
    /// Of a list, the number of elements that the copy has.
    cursor: u64,
    edits: Vec<u8>,
}

impl Export {
    /// Takes in what an [`Editor`] logged.
    pub fn note(&mut self, kind: Kind, log: &[u8]) {
        if kind == Kind::List {
            Edit::replay(log, |edit| self.note_in_list(edit));
        } else {
            self.edits.extend_from_slice(log);
        }
    }

    fn note_in_list(&mut self, edit: Edit<'_>) {
        let copied = self.cursor as usize;
        match edit {
            Edit::Insert(index, _) | Edit::Replace(index, _) if index < copied => {
                self.cursor += u64::from(matches!(edit, Edit::Insert(..)));
                edit.encode(&mut self.edits);
            }
            Edit::RemoveRange(start, end) if start < end.min(copied) => {
                self.cursor -= (end.min(copied) - start) as u64;
                Edit::RemoveRange(start, end.min(copied)).encode(&mut self.edits);
            }
            Edit::RemoveEach(indexes) => {
                let indexes = indexes.iter().take_while(|index| *index < copied);
                self.cursor -= indexes.clone().count() as u64;
                Edit::RemoveEach(Indexes::encode(indexes, &mut Vec::new())).encode(&mut self.edits);
            }
            _ => {}
        }
    }

    /// The first half of the next step.
    pub fn edits(&self) -> &[u8] {
        &self.edits
    }

    pub fn heap_bytes(&self) -> usize {
        self.edits.capacity()
    }

    /// Appends the second half, of about `max_bytes`. Returns what makes the step after, unless this is the last.
    pub fn records(&self, view: View<'_>, max_bytes: usize, out: &mut Vec<u8>) -> Option<Self> {
        let cursor = view.copy_out(self.cursor, max_bytes, out);
        (cursor != 0).then(|| Self { cursor, edits: Vec::new() })
    }
}

impl Editor<'_> {
    /// Applies a step that may come from anywhere. False, perhaps halfway, if it does not suit the collection.
    pub fn import(&mut self, edits: &[u8], mut records: &[u8]) -> bool {
        let (kind, mut is_sound) = (self.view().kind, true);
        let is_readable = Edit::replay(edits, |edit| is_sound = is_sound && self.apply_if_suited(edit));
        while is_sound && is_readable && !records.is_empty() {
            is_sound = Record::take(&mut records, kind.is_paired())
                .is_some_and(|record| self.apply_if_suited(self.collection.addition(record)));
        }
        is_sound && is_readable
    }

    fn apply_if_suited(&mut self, edit: Edit<'_>) -> bool {
        let (kind, len) = (self.view().kind, self.view().len());
        let is_suited = match (edit, kind) {
            (Edit::Insert(index, element), Kind::List) => index <= len && is_text(element),
            (Edit::Replace(index, element), Kind::List) => index < len && is_text(element),
            (Edit::RemoveRange(start, end), Kind::List) => start <= end && end <= len,
            (Edit::RemoveEach(indexes), Kind::List) => indexes.iter().all(|index| index < len),
            (_, Kind::List) => false,
            (Edit::Put(record), _) => suits(kind, record),
            (Edit::Remove(member), _) => is_text(member),
            (Edit::RemoveBetween(first, last), Kind::SortedSet) => suits(kind, first) && suits(kind, last),
            _ => false,
        };
        if is_suited {
            self.apply(edit);
        }
        is_suited
    }
}

/// In the one form that a text has.
fn is_text(element: Element<'_>) -> bool {
    match element {
        Element::Bytes(bytes) => matches!(Element::of(bytes), Element::Bytes(_)),
        Element::Integer(_) => true,
        Element::Double(_) => false,
    }
}

fn suits(kind: Kind, Record { member, value }: Record<'_>) -> bool {
    is_text(member)
        && match kind {
            Kind::Hash => is_text(value),
            Kind::SortedSet => Element::of_score(value.score()) == value,
            Kind::Set | Kind::List => value == Element::EMPTY,
        }
}
