//! Arrays of index slots. They live in chunks, so they are counted, compacted and given back as
//! entries are.
//!
//! ```text
//! the array:  | owner: 2 | unused: 2 | slot | slot | ...
//! a slot:     | chunk, with the key's rank: 8 | standing: 4 |
//! ```

use std::slice;

use super::sizes::{ALIGN_BYTES, MAX_CHUNK_BYTES};
use super::{Chunk, Holds, Slab, Tenant};
use crate::policy::Standing;

const HEADER_BYTES: usize = ALIGN_BYTES;

/// All zeroes, the default, is a vacant slot.
#[derive(Default)]
#[repr(C)]
pub struct Slot {
    pub chunk: Chunk,
    pub standing: Standing,
}

const _: () = assert!(size_of::<Slot>() == 12 && align_of::<Slot>() == ALIGN_BYTES);

impl Slot {
    #[inline]
    pub fn is_vacant(&self) -> bool {
        self.chunk.is_none()
    }
}

/// The default has no slots and no memory.
#[derive(Default)]
pub struct Slots {
    chunk: Chunk,
    capacity: u32,
}

impl Slots {
    pub fn vacant(slab: &Slab, tenant: &Tenant, capacity: usize) -> Self {
        if capacity == 0 {
            return Self::default();
        }
        let bytes = HEADER_BYTES + capacity * size_of::<Slot>();
        assert!(bytes <= MAX_CHUNK_BYTES, "a segment is split long before it is this large");
        let mut chunk = Chunk::new(0, slab.allocate_bytes(tenant.owner(Holds::Slots), bytes));
        slab.body_mut(&mut chunk).fill(0);
        Self { chunk, capacity: capacity as u32 }
    }

    /// Frees the array, but not the chunks that its slots hold.
    pub fn free(self, slab: &Slab) {
        if self.capacity > 0 {
            slab.free(self.chunk);
        }
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.capacity as usize
    }

    pub fn bytes(&self, slab: &Slab) -> usize {
        if self.capacity > 0 { slab.chunk_bytes(&self.chunk) } else { 0 }
    }

    pub fn address(&self) -> super::Address {
        self.chunk.address()
    }

    pub fn relocate(&mut self, slab: &Slab) {
        slab.relocate(&mut self.chunk);
    }

    /// Without a chunk this is the address 4, which is aligned and not null, as an empty slice needs.
    #[inline]
    fn first(&self, slab: &Slab) -> *mut Slot {
        slab.directory.pointer(self.chunk.address()).wrapping_add(HEADER_BYTES).cast()
    }

    #[inline]
    pub fn get<'a>(&'a self, slab: &'a Slab) -> &'a [Slot] {
        // SAFETY: the chunk holds `capacity` aligned slots, which started as zeroes and have only
        // been written as slots since.
        unsafe { slice::from_raw_parts(self.first(slab), self.capacity()) }
    }

    #[inline]
    pub fn get_mut<'a>(&'a mut self, slab: &'a Slab) -> &'a mut [Slot] {
        // SAFETY: as in `get`, and the one handle is borrowed alone.
        unsafe { slice::from_raw_parts_mut(self.first(slab), self.capacity()) }
    }
}
