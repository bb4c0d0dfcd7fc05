//! Memory mapped from the system, and the hints that the kernel and the processor take about it.

use std::alloc::{Layout, handle_alloc_error};
use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::ptr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, AtomicU64};

pub const CACHE_LINE_BYTES: usize = 64;

pub fn page_bytes() -> usize {
    // SAFETY: sysconf only reads a constant of the system.
    static PAGE_BYTES: LazyLock<usize> =
        LazyLock::new(|| unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize);
    *PAGE_BYTES
}

/// Starts loading the cache line at `address`, which need not be mapped.
#[inline(always)]
pub fn prefetch(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults and changes nothing that a program can see.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(ptr::without_provenance(
            address,
        ));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

#[inline(always)]
pub fn prefetch_span(address: usize, bytes: usize) {
    let mut line = address & !(CACHE_LINE_BYTES - 1);
    while line < address + bytes {
        prefetch(line);
        line += CACHE_LINE_BYTES;
    }
}

/// Asks for the span to be moved into huge pages now. The kernel may decline; no contents change.
pub fn collapse(span: Range<usize>) {
    #[cfg(target_os = "linux")]
    // SAFETY: this advice changes how memory is backed and never what it holds.
    unsafe {
        /// Linux 6.1 and later. Older kernels follow the earlier advice in their own time.
        const MADV_COLLAPSE: libc::c_int = 25;
        libc::madvise(ptr::without_provenance_mut(span.start), span.len(), MADV_COLLAPSE);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = span;
}

/// Zeroed pages that cost nothing until they are touched. Unmapped on drop.
pub struct Region {
    base: usize,
    bytes: usize,
}

impl Region {
    pub fn map(bytes: usize) -> Self {
        let bytes = bytes.next_multiple_of(page_bytes());
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping, at an address that the kernel picks, overlaps nothing.
        let base =
            unsafe { libc::mmap(ptr::null_mut(), bytes, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) };
        if base == libc::MAP_FAILED {
            handle_alloc_error(
                Layout::array::<u8>(bytes).expect("a mapping is smaller than the address space"),
            );
        }
        let region = Self { base: base.expose_provenance(), bytes };
        // Where huge pages are the default, one touched byte would otherwise cost two megabytes.
        region.allow_huge_pages(false);
        region
    }

    /// Maps `bytes`, a power of two, at a multiple of itself.
    pub fn map_aligned(bytes: usize) -> Self {
        let whole = std::mem::ManuallyDrop::new(Self::map(2 * bytes));
        // The highest fit adjoins the previous mapping, so the kernel counts the two as one.
        let base = (whole.base + bytes) & !(bytes - 1);
        drop(Self { base: whole.base, bytes: base - whole.base });
        drop(Self { base: base + bytes, bytes: whole.base + bytes - base });
        Self { base, bytes }
    }

    pub fn span(&self) -> Range<usize> {
        self.base..self.base + self.bytes
    }

    pub fn allow_huge_pages(&self, allow: bool) {
        #[cfg(target_os = "linux")]
        // SAFETY: this advice changes how memory is backed and never what it holds.
        unsafe {
            let advice = if allow { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
            libc::madvise(ptr::without_provenance_mut(self.base), self.bytes, advice);
        }
        #[cfg(not(target_os = "linux"))]
        let _ = allow;
    }

    /// Gives the whole pages from `offset` on back to the system.
    ///
    /// # Safety
    /// Their contents are lost, so only references to atomics may point into them.
    pub unsafe fn release_from(&self, offset: usize) {
        let offset = offset.next_multiple_of(page_bytes());
        if offset < self.bytes {
            let start = ptr::with_exposed_provenance_mut(self.base + offset);
            // SAFETY: the range lies in this mapping, and the caller has given up its contents.
            unsafe { libc::madvise(start, self.bytes - offset, libc::MADV_DONTNEED) };
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.bytes > 0 {
            // SAFETY: the region owns these pages, and whatever pointed into them borrowed its owner.
            unsafe { libc::munmap(ptr::with_exposed_provenance_mut(self.base), self.bytes) };
        }
    }
}

/// # Safety
/// Only for atomic integers: all zeroes is a value, and it may change under a shared reference.
pub unsafe trait Word: Sync {}
// SAFETY: an atomic integer.
unsafe impl Word for AtomicU32 {}
// SAFETY: an atomic integer.
unsafe impl Word for AtomicU64 {}

/// A long array of zeroed atomics, of which only the part in use is resident.
pub struct Words<T> {
    region: Region,
    len: usize,
    word: PhantomData<T>,
}

impl<T: Word> Words<T> {
    pub fn new(len: usize) -> Self {
        Self { region: Region::map(len * size_of::<T>()), len, word: PhantomData }
    }

    /// Gives up the memory of the words from `index` on, which may then read as zero.
    pub fn release_from(&self, index: usize) {
        // SAFETY: the region holds only atomics.
        unsafe { self.region.release_from(index * size_of::<T>()) }
    }
}

impl<T: Word> Deref for Words<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the region is page-aligned, holds `len` words and started zeroed.
        unsafe { std::slice::from_raw_parts(ptr::with_exposed_provenance(self.region.base), self.len) }
    }
}
