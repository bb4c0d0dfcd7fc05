//! The contents of a vnode: a few keys, each a list of the writes that made it.

use std::ops::Range;

use shoal_replication::{Contents, RANKS, Span};

/// Of each vnode. The last is appended to, and the others are set and deleted.
pub const KEYS: usize = 4;
pub const LIST: usize = KEYS - 1;
const RANKS_PER_KEY: u32 = RANKS / KEYS as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    Set,
    Delete,
    /// Not idempotent, so an effect that is applied twice shows.
    Append,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Data(pub [Vec<u32>; KEYS]);

pub fn effect(write: Write, key: usize, id: u32) -> [u8; 6] {
    let [a, b, c, d] = id.to_le_bytes();
    [write as u8, key as u8, a, b, c, d]
}

fn keys(ranks: &Range<u32>) -> Range<usize> {
    ranks.start.div_ceil(RANKS_PER_KEY) as usize..ranks.end.div_ceil(RANKS_PER_KEY) as usize
}

impl Contents for Data {
    fn is_empty(&self) -> bool {
        self.0.iter().all(Vec::is_empty)
    }

    fn clear(&mut self) {
        self.0.iter_mut().for_each(Vec::clear);
    }

    fn apply(&mut self, effect: &[u8], below: u32) {
        let &[write, key, a, b, c, d] = effect else { return };
        if u32::from(key) * RANKS_PER_KEY >= below {
            return;
        }
        let value = &mut self.0[usize::from(key)];
        if write != Write::Append as u8 {
            value.clear();
        }
        if write != Write::Delete as u8 {
            value.push(u32::from_le_bytes([a, b, c, d]));
        }
    }

    /// A chunk ends after the first key with a value, so that small snapshots can be cut short too.
    fn export(&mut self, ranks: Range<u32>, max_bytes: usize, mut out: Option<&mut Vec<u8>>) -> Span {
        let mut span = Span { start: ranks.start, end: ranks.end, digest: 0 };
        for key in keys(&ranks).filter(|&key| !self.0[key].is_empty()) {
            for &id in &self.0[key] {
                span.digest =
                    (span.digest ^ u64::from(id) ^ (key as u64 + 1) << 32).wrapping_mul(0x100_0000_01b3);
                out.iter_mut().for_each(|out| out.extend(effect(Write::Append, key, id)));
            }
            if max_bytes != usize::MAX {
                span.end = ranks.end.min((key as u32 + 1) * RANKS_PER_KEY);
                break;
            }
        }
        span
    }

    fn import(&mut self, ranks: Range<u32>, exported: &[u8]) {
        self.0[keys(&ranks)].iter_mut().for_each(Vec::clear);
        exported.chunks(6).for_each(|effect| self.apply(effect, RANKS));
    }

    fn set_primary(&mut self, _: bool) {}
}
