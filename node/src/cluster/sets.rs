//! Bit sets that many threads change.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use shoal_map::{NodeId, NodeSet, VNODES, Vnode};

#[derive(Debug)]
pub struct VnodeSet([AtomicU64; VNODES / 64]);

impl Default for VnodeSet {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; VNODES / 64])
    }
}

impl VnodeSet {
    #[inline]
    pub fn insert(&self, vnode: Vnode) {
        set(&self.0, vnode.index(), true);
    }

    #[inline]
    pub fn contains(&self, vnode: Vnode) -> bool {
        self.0[vnode.index() / 64].load(Acquire) >> (vnode.index() % 64) & 1 == 1
    }

    pub fn remove(&self, vnode: Vnode) {
        set(&self.0, vnode.index(), false);
    }

    pub fn iter(&self) -> impl Iterator<Item = Vnode> + Send {
        (0u16..).zip(&self.0).flat_map(|(index, word)| {
            NodeSet(word.load(Acquire).into()).iter().map(move |bit| Vnode(index * 64 + u16::from(bit.0)))
        })
    }
}

#[derive(Debug, Default)]
pub struct SharedNodeSet([AtomicU64; 2]);

impl SharedNodeSet {
    #[inline]
    pub fn set(&self, node: NodeId, member: bool) {
        set(&self.0, node.index(), member);
    }

    #[inline]
    pub fn get(&self) -> NodeSet {
        NodeSet(u128::from(self.0[1].load(Acquire)) << 64 | u128::from(self.0[0].load(Acquire)))
    }
}

/// Writes only on a change, so that the cache line stays shared.
#[inline]
fn set(words: &[AtomicU64], index: usize, member: bool) {
    let (word, bit) = (&words[index / 64], 1 << (index % 64));
    match (word.load(Acquire) & bit != 0, member) {
        (false, true) => _ = word.fetch_or(bit, AcqRel),
        (true, false) => _ = word.fetch_and(!bit, AcqRel),
        _ => {}
    }
}
