//! The chunks of one size: one long row laid over extents, with a list of its holes.
//!
//! Compaction moves the row's last chunk into a hole, so it can always close every hole, and what
//! it frees is one run at the end that the system can take back.
//!
//! ```text
//! in use:  | owner: 2 | body ...                       |
//! a hole:  | HOLE: 2  | unused: 2 | next: 6 | prior: 6 |
//! ```

use std::ops::Range;

use super::directory::{Address, Directory, EXTENT_BYTES};
use super::region::{Region, page_bytes, prefetch};
use super::sizes::MIN_CHUNK_BYTES;

const HOLE: u16 = u16::MAX;
const LINK_BYTES: usize = 6;
const NEXT: usize = 4;
const PRIOR: usize = NEXT + LINK_BYTES;
const _: () = assert!(PRIOR + LINK_BYTES <= MIN_CHUNK_BYTES);

struct Extent {
    region: Region,
    first: Address,
}

pub struct Class {
    chunk_bytes: usize,
    chunks_per_extent: usize,
    extents: Vec<Extent>,
    /// The length of the row, holes included.
    len: usize,
    /// How long the row has been since it was last trimmed: that much is resident.
    touched: usize,
    resident_bytes: usize,
    holes: usize,
    first_hole: Address,
    /// The fewest holes there have been since `take_idle_holes`.
    fewest_holes: usize,
    /// This many extents, from the first, have been offered huge pages.
    huge_extents: usize,
}

impl Class {
    pub fn new(chunk_bytes: usize) -> Self {
        Self {
            chunk_bytes,
            chunks_per_extent: EXTENT_BYTES / chunk_bytes,
            extents: Vec::new(),
            len: 0,
            touched: 0,
            resident_bytes: 0,
            holes: 0,
            first_hole: Address::NONE,
            fewest_holes: 0,
            huge_extents: 0,
        }
    }

    pub fn chunk_bytes(&self) -> usize {
        self.chunk_bytes
    }

    pub fn resident_bytes(&self) -> usize {
        self.resident_bytes
    }

    pub fn holes(&self) -> usize {
        self.holes
    }

    /// Resident chunks that are not in use.
    pub fn spare_bytes(&self) -> usize {
        (self.touched - self.len + self.holes) * self.chunk_bytes
    }

    /// How many holes nothing has needed since the last call.
    pub fn take_idle_holes(&mut self) -> usize {
        std::mem::replace(&mut self.fewest_holes, self.holes)
    }

    pub fn allocate(&mut self, directory: &Directory, owner: u16) -> Address {
        debug_assert_ne!(owner, HOLE);
        let address = if self.holes > 0 { self.take_hole(directory) } else { self.extend(directory) };
        // SAFETY: the chunk is this class's, and nobody holds it yet.
        unsafe { directory.pointer(address).cast::<u16>().write(owner) };
        address
    }

    /// # Safety
    /// The address is that of a chunk of this class which is in use, and is never used again.
    pub unsafe fn free(&mut self, directory: &Directory, address: Address) {
        // SAFETY: both chunks are this class's, and nobody holds either.
        unsafe {
            directory.pointer(address).cast::<u16>().write(HOLE);
            set_link(directory, address, NEXT, self.first_hole);
            if self.holes > 0 {
                set_link(directory, self.first_hole, PRIOR, address);
            }
        }
        self.first_hole = address;
        self.holes += 1;
        if self.holes == self.len {
            (self.len, self.holes, self.fewest_holes, self.first_hole) = (0, 0, 0, Address::NONE);
        }
    }

    /// The last chunk and its owner, if it is in use and there is a hole to move it into.
    pub fn movable(&self, directory: &Directory) -> Option<(Address, u16)> {
        let last = (self.holes > 0).then(|| self.address_of(self.len - 1))?;
        // SAFETY: the chunk is in the row, and owners are touched only through the class.
        let owner = unsafe { directory.pointer(last).cast::<u16>().read() };
        (owner != HOLE).then_some((last, owner))
    }

    /// Shortens the row if it ends in a hole.
    pub fn drop_last_hole(&mut self, directory: &Directory) -> bool {
        let ends_in_hole = self.holes > 0 && self.movable(directory).is_none();
        if ends_in_hole {
            // SAFETY: its owner says that the chunk is a hole.
            unsafe { self.unlink(directory, self.address_of(self.len - 1)) };
            self.len -= 1;
        }
        ends_in_hole
    }

    /// Moves the last chunk into a hole, and returns where it is now.
    ///
    /// # Safety
    /// `movable` has just returned the chunk, the caller holds it alone, and forgets its old address.
    pub unsafe fn move_last(&mut self, directory: &Directory) -> Address {
        let (from, to) = (self.address_of(self.len - 1), self.take_hole(directory));
        // SAFETY: these are two chunks of this size, and nobody else holds either.
        unsafe { directory.pointer(to).copy_from_nonoverlapping(directory.pointer(from), self.chunk_bytes) };
        self.len -= 1;
        to
    }

    /// Gives back memory past the end of the row, one extent at most.
    pub fn trim(&mut self, directory: &Directory) {
        let Some(last) = self.extents.last() else { return };
        let before_last = (self.extents.len() - 1) * self.chunks_per_extent;
        let kept = self.len.max(before_last);
        if kept == before_last {
            directory.unregister(last.first);
            self.extents.pop();
            self.huge_extents = self.huge_extents.min(self.extents.len());
        } else if self.bytes_under(kept) < self.resident_bytes {
            if self.huge_extents == self.extents.len() {
                last.region.allow_huge_pages(false);
                self.huge_extents -= 1;
            }
            // SAFETY: no chunk past the end of the row is in use or on the list of holes.
            unsafe { last.region.release_from((kept - before_last) * self.chunk_bytes) };
        }
        self.touched = kept;
        self.resident_bytes = self.bytes_under(kept);
    }

    /// Picks the next extent that a huge page would back without waste.
    pub fn next_huge_extent(&mut self) -> Option<Range<usize>> {
        // The margin keeps a row that wavers around a boundary from gaining and losing the page.
        let well_past = (self.huge_extents + 1) * self.chunks_per_extent + self.chunks_per_extent / 8;
        if self.len - self.holes < well_past || self.bytes_under(self.chunks_per_extent) < EXTENT_BYTES {
            return None;
        }
        let region = &self.extents[self.huge_extents].region;
        region.allow_huge_pages(true);
        self.huge_extents += 1;
        Some(region.span())
    }

    fn address_of(&self, chunk: usize) -> Address {
        self.extents[chunk / self.chunks_per_extent]
            .first
            .at(chunk % self.chunks_per_extent * self.chunk_bytes)
    }

    /// The size of the pages under the first `chunks` of the row.
    fn bytes_under(&self, chunks: usize) -> usize {
        let below_page = page_bytes() - 1;
        let pages = |chunks: usize| (chunks * self.chunk_bytes + below_page) & !below_page;
        chunks / self.chunks_per_extent * pages(self.chunks_per_extent)
            + pages(chunks % self.chunks_per_extent)
    }

    fn extend(&mut self, directory: &Directory) -> Address {
        if self.len == self.extents.len() * self.chunks_per_extent {
            let region = Region::map_aligned(EXTENT_BYTES);
            self.extents.push(Extent { first: directory.register(&region, self.chunk_bytes), region });
        }
        self.len += 1;
        if self.len > self.touched {
            self.touched = self.len;
            self.resident_bytes = self.bytes_under(self.len);
        }
        self.address_of(self.len - 1)
    }

    fn take_hole(&mut self, directory: &Directory) -> Address {
        let hole = self.first_hole;
        // SAFETY: callers have seen that there is a hole, so the list starts with one.
        unsafe { self.unlink(directory, hole) };
        prefetch(directory.pointer(self.first_hole).addr());
        hole
    }

    /// # Safety
    /// `hole` is on the list.
    unsafe fn unlink(&mut self, directory: &Directory, hole: Address) {
        // SAFETY: the neighbours of a hole are holes. The first hole's prior link is never read.
        unsafe {
            let next = link(directory, hole, NEXT);
            if hole == self.first_hole {
                self.first_hole = next;
            } else {
                let prior = link(directory, hole, PRIOR);
                set_link(directory, prior, NEXT, next);
                if next != Address::NONE {
                    set_link(directory, next, PRIOR, prior);
                }
            }
        }
        self.holes -= 1;
        self.fewest_holes = self.fewest_holes.min(self.holes);
    }
}

/// # Safety
/// `hole` is a hole of a class that the caller has locked.
unsafe fn link(directory: &Directory, hole: Address, field: usize) -> Address {
    let mut bytes = [0; 8];
    // SAFETY: both links lie within the smallest chunk.
    unsafe { directory.pointer(hole).add(field).copy_to_nonoverlapping(bytes.as_mut_ptr(), LINK_BYTES) };
    Address(u64::from_le_bytes(bytes))
}

/// # Safety
/// As for [`link`].
unsafe fn set_link(directory: &Directory, hole: Address, field: usize, to: Address) {
    // SAFETY: both links lie within the smallest chunk.
    unsafe {
        directory.pointer(hole).add(field).copy_from_nonoverlapping(to.0.to_le_bytes().as_ptr(), LINK_BYTES)
    };
}
