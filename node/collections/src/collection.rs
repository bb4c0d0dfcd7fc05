//! A collection of any kind and size, owned.

use crate::edit::Edit;
use crate::keyed::Keyed;
use crate::list::List;
use crate::packed::Packed;
use crate::view::Shape;
use crate::{Record, View};

/// The numbers are stored and sent. Zero is left for strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Hash = 1,
    List = 2,
    Set = 3,
    SortedSet = 4,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Hash, Self::List, Self::Set, Self::SortedSet];

    #[inline]
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number.checked_sub(1)?)).copied()
    }

    #[inline]
    pub(crate) fn is_paired(self) -> bool {
        matches!(self, Self::Hash | Self::SortedSet)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Added,
    Changed,
    Unchanged,
}

#[derive(Debug)]
pub struct Collection {
    pub(crate) kind: Kind,
    pub(crate) form: Form,
}

#[derive(Debug)]
pub(crate) enum Form {
    Packed(Packed),
    Keyed(Keyed),
    List(List),
}

impl Collection {
    /// `stored` is from [`Collection::into_packed`], or is empty.
    #[inline]
    pub fn packed(kind: Kind, stored: Vec<u8>) -> Self {
        Self { kind, form: Form::Packed(Packed::new(kind, stored)) }
    }

    /// `records` are from [`View::copy_out`]. Copies must agree on the `seed`, which keys the hash.
    pub fn large(kind: Kind, seed: u64, records: &[u8]) -> Self {
        let form = if kind == Kind::List {
            Form::List(List::default())
        } else {
            Form::Keyed(Keyed::new(kind, seed))
        };
        let mut collection = Self { kind, form };
        Record::all(records, kind.is_paired())
            .for_each(|record| _ = collection.apply(collection.addition(record)));
        collection
    }

    /// The bytes to store, unless it is large.
    #[inline]
    pub fn into_packed(self) -> Result<Vec<u8>, Box<Self>> {
        match self.form {
            Form::Packed(packed) => Ok(packed.into_stored()),
            _ => Err(Box::new(self)),
        }
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        let shape = match &self.form {
            Form::Packed(packed) => Shape::Packed { run: packed.run(), mixed: packed.is_mixed() },
            Form::Keyed(keyed) => Shape::Keyed(keyed),
            Form::List(list) => Shape::List(list),
        };
        View { kind: self.kind, shape }
    }

    /// What a large collection has from the allocator, with the allocator's overhead.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match &self.form {
            Form::Packed(packed) => packed.run().bytes.len(),
            Form::Keyed(keyed) => keyed.heap_bytes(),
            Form::List(list) => list.heap_bytes(),
        }
    }

    /// The same on all copies with the same contents and encoding. Does not read all of a large one.
    pub fn digest(&self) -> u64 {
        match &self.form {
            Form::Packed(packed) => xxhash_rust::xxh3::xxh3_64(packed.run().bytes),
            Form::Keyed(keyed) => keyed.digest(),
            Form::List(list) => list.digest(),
        }
    }

    /// Repeats what an [`Editor`](crate::Editor) logged. False if the log cannot be read.
    #[inline]
    pub fn replay(&mut self, log: &[u8]) -> bool {
        Edit::replay(log, |edit| _ = self.apply(edit))
    }

    /// Frees about `max_pages`, after which the collection is only good for dropping. True once
    /// that would be quick.
    pub fn release(&mut self, max_pages: usize) -> bool {
        match &mut self.form {
            Form::Packed(_) => true,
            Form::Keyed(keyed) => keyed.release(max_pages),
            Form::List(list) => list.release(max_pages),
        }
    }

    /// For tests: panics if an invariant is broken or a running total is wrong.
    pub fn validate(&self) {
        match &self.form {
            Form::Packed(packed) => assert_eq!(packed.run().records().count(), packed.run().len),
            Form::Keyed(keyed) => keyed.validate(),
            Form::List(list) => list.validate(),
        }
    }

    pub(crate) fn addition<'a>(&self, record: Record<'a>) -> Edit<'a> {
        if self.kind == Kind::List {
            Edit::Insert(self.view().len(), record.member)
        } else {
            Edit::Put(record)
        }
    }

    #[inline]
    pub(crate) fn apply(&mut self, edit: Edit<'_>) -> Outcome {
        match &mut self.form {
            Form::Packed(packed) => packed.apply(edit),
            Form::Keyed(keyed) => keyed.apply(edit),
            Form::List(list) => list.apply(edit),
        }
    }
}
