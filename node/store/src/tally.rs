//! Counts of entries and their bytes, for one vnode and for the whole store.

use std::ops::Add;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::entry::Entry;
use crate::policy::Standing;

/// What one entry adds to a tally.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Weight {
    pub bytes: u64,
    pub saved_bytes: u64,
    pub has_ttl: bool,
    pub protected: bool,
}

impl Weight {
    #[inline]
    pub fn of(entry: Entry<'_>, standing: Standing) -> Self {
        Self { saved_bytes: entry.saved_bytes(), ..Self::plain(entry.bytes(), standing) }
    }

    #[inline]
    pub fn plain(bytes: u64, standing: Standing) -> Self {
        Self { bytes, saved_bytes: 0, has_ttl: standing.has_ttl(), protected: standing.is_protected() }
    }
}

/// Sums over a group of entries. They wrap, so the same type serves for a difference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub keys: u64,
    pub bytes: u64,
    pub protected_bytes: u64,
    pub saved_bytes: u64,
}

impl Census {
    #[inline]
    pub fn of(weight: Weight) -> Self {
        let protected_bytes = if weight.protected { weight.bytes } else { 0 };
        Self { keys: 1, bytes: weight.bytes, protected_bytes, saved_bytes: weight.saved_bytes }
    }

    #[inline]
    pub fn negated(self) -> Self {
        Self::from_array(self.to_array().map(u64::wrapping_neg))
    }

    #[inline]
    fn to_array(self) -> [u64; 4] {
        [self.keys, self.bytes, self.protected_bytes, self.saved_bytes]
    }

    #[inline]
    fn from_array([keys, bytes, protected_bytes, saved_bytes]: [u64; 4]) -> Self {
        Self { keys, bytes, protected_bytes, saved_bytes }
    }
}

impl Add for Census {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        let (ours, theirs) = (self.to_array(), other.to_array());
        Self::from_array(std::array::from_fn(|field| ours[field].wrapping_add(theirs[field])))
    }
}

/// A census of the entries without a TTL, and one of those with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally(pub [Census; 2]);

impl Tally {
    #[inline]
    pub fn add(&mut self, has_ttl: bool, change: Census) {
        let census = &mut self.0[usize::from(has_ttl)];
        *census = *census + change;
    }

    #[inline]
    pub fn all(&self) -> Census {
        self.0[0] + self.0[1]
    }

    #[inline]
    pub fn with_ttl(&self) -> Census {
        self.0[1]
    }

    pub fn evictable(&self, only_with_ttl: bool) -> Census {
        if only_with_ttl { self.with_ttl() } else { self.all() }
    }
}

/// A tally that many threads change, on one cache line.
#[derive(Default)]
#[repr(align(64))]
pub struct SharedTally([[AtomicU64; 4]; 2]);

impl SharedTally {
    #[inline]
    pub fn add(&self, has_ttl: bool, change: Census) {
        for (sum, change) in self.0[usize::from(has_ttl)].iter().zip(change.to_array()) {
            if change != 0 {
                sum.fetch_add(change, Relaxed);
            }
        }
    }

    #[inline]
    pub fn keys(&self) -> u64 {
        self.0.iter().map(|sums| sums[0].load(Relaxed)).sum()
    }

    pub fn load(&self) -> Tally {
        Tally(self.0.each_ref().map(|sums| Census::from_array(sums.each_ref().map(|sum| sum.load(Relaxed)))))
    }
}
