//! Entries whose value is an object on the heap. After the key, such an entry has:
//!
//! ```text
//! | the box: two words | the bytes that it is charged for: 8 |
//! ```
//!
//! The entry owns the box. Whoever frees or overwrites an entry calls `take_object` first.

#![allow(unsafe_code)]

use std::any::Any;

use super::{Attributes, CODEC_SHIFT, Draft, Entry, EntryMut, LONG, TWO_BITS, field};
use crate::key::Key;

/// A large collection, which the store holds and accounts for without knowing its form.
pub trait Object: Any + Send {
    /// The memory that it holds. Asked after every change, so it must be cheap.
    fn bytes(&self) -> usize;

    /// Frees about `max_work` of its pieces. Returns true once so little is left that it can be dropped.
    fn release(&mut self, max_work: usize) -> bool;
}

pub struct Held {
    pub object: Box<dyn Object>,
    pub charged_bytes: u64,
}

/// The codec that no compression uses.
const OBJECT: u16 = TWO_BITS << CODEC_SHIFT;
const POINTER_BYTES: usize = size_of::<*mut dyn Object>();
const HELD_BYTES: usize = POINTER_BYTES + size_of::<u64>();
const _: () = assert!(HELD_BYTES == 24);

impl<'a> Entry<'a> {
    #[inline]
    pub(crate) fn is_object(&self) -> bool {
        self.flags() & OBJECT == OBJECT
    }

    #[inline]
    fn pointer(&self) -> Option<*mut dyn Object> {
        let bytes = self.is_object().then(|| &self.body[self.value_offset()..][..POINTER_BYTES])?;
        // SAFETY: only `hold` sets the flag, having written a pointer here.
        Some(unsafe { bytes.as_ptr().cast::<*mut dyn Object>().read_unaligned() })
    }

    /// The value of an entry that has one reads as empty.
    #[inline]
    pub fn object(&self) -> Option<&'a dyn Object> {
        // SAFETY: the entry owns the object, which only a mutable borrow of the entry can change or take.
        self.pointer().map(|object| unsafe { &*object })
    }

    #[inline]
    pub(crate) fn object_bytes(&self) -> u64 {
        if self.is_object() {
            u64::from_le_bytes(field(self.body, self.value_offset() + POINTER_BYTES))
        } else {
            0
        }
    }
}

impl<'a> Draft<'a> {
    /// An empty value with room after it for [`EntryMut::hold`]. It is long, so that nothing but
    /// compaction ever has to move it.
    pub fn for_object(key: Key<'a>, attributes: Attributes) -> Self {
        let empty = Self::plain(key, 0, attributes);
        Self { flags: empty.flags | LONG, trailing_bytes: HELD_BYTES, ..empty }
    }
}

impl EntryMut<'_> {
    /// The entry was written from [`Draft::for_object`], and holds nothing.
    pub fn hold(&mut self, held: Held) {
        let (flags, at) = (self.view().flags(), self.view().value_offset());
        assert!(flags & (OBJECT | LONG) == LONG && self.view().stored_len() == 0);
        self.set(at + POINTER_BYTES, &held.charged_bytes.to_le_bytes());
        let bytes = &mut self.body[at..at + POINTER_BYTES];
        // SAFETY: the slice is as long as the pointer.
        unsafe { bytes.as_mut_ptr().cast::<*mut dyn Object>().write_unaligned(Box::into_raw(held.object)) };
        self.set_flags(flags | OBJECT);
    }

    /// Leaves an empty value.
    #[inline]
    pub fn take_object(&mut self) -> Option<Held> {
        let (object, charged_bytes) = (self.view().pointer()?, self.view().object_bytes());
        self.set_flags(self.view().flags() & !OBJECT);
        // SAFETY: the pointer came from a box, and with the flag cleared it is never read again.
        Some(Held { object: unsafe { Box::from_raw(object) }, charged_bytes })
    }
}
