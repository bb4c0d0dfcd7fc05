//! What buffers take from the allocator, and keeping that close to what they hold.

use std::ops::Range;

/// The allocator's own bytes in front of a block, and the multiple that blocks come in.
const HEADER: usize = 8;
const ALIGNMENT: usize = 16;
/// Pages grow in steps this large, so that a block which one gives up suits another.
const STEP: usize = 128;

/// For room for `capacity` items.
#[inline]
pub fn cost<T>(capacity: usize) -> usize {
    if capacity == 0 { 0 } else { (capacity * size_of::<T>() + HEADER).next_multiple_of(ALIGNMENT) }
}

#[inline]
fn capacity_for(len: usize) -> usize {
    (len + HEADER).next_multiple_of(STEP) - HEADER
}

/// Makes room for `more` bytes, and if that takes a new block, for `spare` on top.
#[inline]
pub fn reserve(bytes: &mut Vec<u8>, more: usize, spare: usize) {
    if bytes.len() + more > bytes.capacity() {
        bytes.reserve_exact(capacity_for(bytes.len() + more + spare) - bytes.len());
    }
}

/// Gives back spare room, if there is more than a step or two beyond `tolerated`.
#[inline]
pub fn trim(bytes: &mut Vec<u8>, tolerated: usize) {
    if bytes.capacity() - bytes.len() > tolerated + 2 * STEP {
        bytes.shrink_to(capacity_for(bytes.len()));
    }
}

/// Makes `range` `width` bytes long, and returns it to be filled.
#[inline]
pub fn resize_range(bytes: &mut Vec<u8>, range: Range<usize>, width: usize) -> &mut [u8] {
    if width != range.len() {
        let (old_len, new_len) = (bytes.len(), bytes.len() - range.len() + width);
        bytes.resize(old_len.max(new_len), 0);
        bytes.copy_within(range.end..old_len, range.start + width);
        bytes.truncate(new_len);
    }
    &mut bytes[range.start..][..width]
}
