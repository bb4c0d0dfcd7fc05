//! Short addresses, and the directory of extents that turns them into pointers.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::region::{HUGE_PAGE_BYTES, Region, Words};
use super::sizes::ALIGN_BYTES;

pub const EXTENT_BYTES: usize = HUGE_PAGE_BYTES;
pub const ADDRESS_BITS: u32 = 40;
const OFFSET_BITS: u32 = (EXTENT_BYTES / ALIGN_BYTES).ilog2();
const EXTENTS: usize = 1 << (ADDRESS_BITS - OFFSET_BITS);

/// Where a chunk is. It grants no access: it serves to compare and to prefetch.
///
/// ```text
/// | extent: 21 bits | offset in units of 4 bytes: 19 bits |
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address(pub(super) u64);

impl Address {
    /// No extent has the number zero.
    pub(super) const NONE: Self = Self(0);

    pub(super) fn at(self, offset_bytes: usize) -> Self {
        Self(self.0 + (offset_bytes / ALIGN_BYTES) as u64)
    }

    #[inline]
    pub(super) fn extent(self) -> usize {
        (self.0 >> OFFSET_BITS) as usize % EXTENTS
    }
}

pub struct Directory {
    /// For each extent, its base and the size of its chunks. Whoever holds a chunk got it through a
    /// lock that was taken after these were written, so relaxed loads are enough.
    rows: Words<AtomicU64>,
    numbers: Mutex<Numbers>,
}

#[derive(Default)]
struct Numbers {
    highest: usize,
    vacant: Vec<usize>,
}

impl Directory {
    pub fn new() -> Self {
        Self { rows: Words::new(2 * EXTENTS), numbers: Mutex::default() }
    }

    /// Returns the address of the region's first byte.
    pub fn register(&self, region: &Region, chunk_bytes: usize) -> Address {
        let mut numbers = self.numbers.lock();
        let extent = numbers.vacant.pop().unwrap_or(numbers.highest + 1);
        assert!(extent < EXTENTS, "the store has outgrown its {EXTENTS} extents");
        numbers.highest = numbers.highest.max(extent);
        self.rows[2 * extent].store(region.span().start as u64, Relaxed);
        self.rows[2 * extent + 1].store(chunk_bytes as u64, Relaxed);
        Address((extent as u64) << OFFSET_BITS)
    }

    pub fn unregister(&self, first: Address) {
        self.numbers.lock().vacant.push(first.extent());
    }

    #[inline]
    pub fn pointer(&self, address: Address) -> *mut u8 {
        let offset = (address.0 as usize % (1 << OFFSET_BITS)) * ALIGN_BYTES;
        std::ptr::with_exposed_provenance_mut(self.rows[2 * address.extent()].load(Relaxed) as usize + offset)
    }

    #[inline]
    pub fn chunk_bytes(&self, address: Address) -> usize {
        self.rows[2 * address.extent() + 1].load(Relaxed) as usize
    }
}
