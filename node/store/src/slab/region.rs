//! Memory mapped from the system, and the hints that the kernel and the processor take about it.

use std::alloc::{Layout, handle_alloc_error};
use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::ptr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, AtomicU64};

const CACHE_LINE_BYTES: usize = 64;
pub const HUGE_PAGE_BYTES: usize = 2 << 20;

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

/// Prefetches the first `LINES` cache lines of a span, or all if it is shorter, without a branch.
#[inline(always)]
pub fn prefetch_head<const LINES: usize>(address: usize, bytes: usize) {
    (0..LINES).for_each(|line| prefetch(address + (line * CACHE_LINE_BYTES).min(bytes.saturating_sub(1))));
}

#[cfg(target_os = "linux")]
mod huge {
    use std::ops::Range;

    /// Linux 6.1 and later. Older kernels follow `MADV_HUGEPAGE` in their own time.
    const MADV_COLLAPSE: libc::c_int = 25;

    fn advise(span: Range<usize>, advice: libc::c_int) {
        // SAFETY: advice about huge pages changes how memory is backed, and never what it holds.
        unsafe { libc::madvise(std::ptr::without_provenance_mut(span.start), span.len(), advice) };
    }

    pub fn advise_huge_pages(span: Range<usize>, allow: bool) {
        advise(span, if allow { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE });
    }

    /// Asks for the span to be moved into huge pages now. The kernel may decline.
    pub fn collapse(span: Range<usize>) {
        advise(span, MADV_COLLAPSE);
    }
}

#[cfg(not(target_os = "linux"))]
mod huge {
    use std::ops::Range;

    pub fn advise_huge_pages(_: Range<usize>, _: bool) {}

    pub fn collapse(_: Range<usize>) {}
}

use huge::advise_huge_pages;
pub use huge::collapse;

/// Has the C allocator give back its free pages. glibc keeps those below its last allocation otherwise.
pub fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: this touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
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

    /// Maps a whole number of huge pages at the boundary of one.
    pub fn map_aligned(bytes: usize) -> Self {
        let whole = std::mem::ManuallyDrop::new(Self::map(bytes + HUGE_PAGE_BYTES));
        // The highest fit adjoins the previous mapping, so the kernel counts the two as one.
        let base = (whole.base + HUGE_PAGE_BYTES) & !(HUGE_PAGE_BYTES - 1);
        drop(Self { base: whole.base, bytes: base - whole.base });
        drop(Self { base: base + bytes, bytes: whole.base + HUGE_PAGE_BYTES - base });
        Self { base, bytes }
    }

    pub fn span(&self) -> Range<usize> {
        self.base..self.base + self.bytes
    }

    pub fn allow_huge_pages(&self, allow: bool) {
        advise_huge_pages(self.span(), allow);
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

/// An array that every lookup goes through, in huge pages as far as it fills them.
pub struct HugeArray<T> {
    region: Region,
    len: usize,
    items: PhantomData<T>,
}

impl<T> HugeArray<T> {
    pub fn new(len: usize, mut item: impl FnMut(usize) -> T) -> Self {
        assert!(align_of::<T>() <= page_bytes());
        let bytes = len * size_of::<T>();
        let region = Region::map_aligned(bytes.next_multiple_of(HUGE_PAGE_BYTES));
        advise_huge_pages(region.base..region.base + bytes / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES, true);
        let mut array = Self { region, len: 0, items: PhantomData };
        for index in 0..len {
            let item = item(index);
            // SAFETY: the region is aligned, and has room for `len` items.
            unsafe { array.first().add(index).write(item) };
            array.len += 1;
        }
        array
    }

    fn first(&self) -> *mut T {
        ptr::with_exposed_provenance_mut(self.region.base)
    }
}

impl<T> Deref for HugeArray<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `len` items have been written.
        unsafe { std::slice::from_raw_parts(self.first(), self.len) }
    }
}

impl<T> Drop for HugeArray<T> {
    fn drop(&mut self) {
        // SAFETY: `len` items have been written, and nothing uses them after this.
        unsafe { ptr::slice_from_raw_parts_mut(self.first(), self.len).drop_in_place() };
    }
}
