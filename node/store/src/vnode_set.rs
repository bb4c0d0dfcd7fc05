//! A set of vnodes that can be searched without a lock. A member changes under its vnode's lock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use shoal_map::{VNODES, Vnode};

const WORDS: usize = VNODES / 64;

pub struct VnodeSet([AtomicU64; WORDS]);

impl Default for VnodeSet {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; WORDS])
    }
}

impl VnodeSet {
    pub fn contains(&self, vnode: Vnode) -> bool {
        self.0[vnode.index() / 64].load(Relaxed) >> (vnode.0 % 64) & 1 == 1
    }

    pub fn set(&self, vnode: Vnode, member: bool) {
        if self.contains(vnode) != member {
            self.0[vnode.index() / 64].fetch_xor(1 << (vnode.0 % 64), Relaxed);
        }
    }

    /// The first member from `start` on, going round at the end.
    pub fn next_from(&self, start: usize) -> Option<Vnode> {
        let mut wanted = u64::MAX << (start % 64);
        for word in (start / 64..=start / 64 + WORDS).map(|word| word % WORDS) {
            let members = self.0[word].load(Relaxed) & wanted;
            if members != 0 {
                return Some(Vnode(word as u16 * 64 + members.trailing_zeros() as u16));
            }
            wanted = u64::MAX;
        }
        None
    }
}
