//! The ladder of chunk sizes: steps of 4 bytes up to 256, then 32 steps to each doubling.

pub const MIN_CHUNK_BYTES: usize = 16;
/// Anything larger is mapped on its own.
pub const MAX_CHUNK_BYTES: usize = 512 << 10;
pub const ALIGN_BYTES: usize = 4;
pub const CLASSES: usize = class_of(MAX_CHUNK_BYTES) + 1;

const FINE_BYTES: usize = 256;
const FINE_CLASSES: usize = (FINE_BYTES - MIN_CHUNK_BYTES) / ALIGN_BYTES + 1;
const STEP_BITS: u32 = 5;
const STEPS: usize = 1 << STEP_BITS;

/// The smallest class whose chunks hold `bytes`.
#[inline]
pub const fn class_of(bytes: usize) -> usize {
    if bytes <= FINE_BYTES {
        return bytes.saturating_sub(MIN_CHUNK_BYTES).div_ceil(ALIGN_BYTES);
    }
    let power = (bytes - 1).ilog2();
    let step = ((bytes - 1) >> (power - STEP_BITS)) % STEPS;
    FINE_CLASSES + (power - FINE_BYTES.ilog2()) as usize * STEPS + step
}

pub const fn chunk_bytes(class: usize) -> usize {
    if class < FINE_CLASSES {
        return MIN_CHUNK_BYTES + class * ALIGN_BYTES;
    }
    let (doublings, step) = ((class - FINE_CLASSES) / STEPS, (class - FINE_CLASSES) % STEPS);
    (FINE_BYTES << doublings) / STEPS * (STEPS + step + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_class_that_holds_it() {
        for bytes in MIN_CHUNK_BYTES + 1..=MAX_CHUNK_BYTES {
            let class = class_of(bytes);
            assert!(chunk_bytes(class - 1) < bytes && bytes <= chunk_bytes(class), "{bytes}");
            assert!(chunk_bytes(class) - bytes <= (bytes / STEPS).max(ALIGN_BYTES - 1), "{bytes}");
            assert_eq!(chunk_bytes(class) % ALIGN_BYTES, 0);
        }
    }
}
