//! Keys and their hashes.

/// Those of clients.
pub const DATABASES: usize = 16;
/// With the hidden ones that follow them, in which the caller keeps what it knows about keys. The
/// miss ratio curve leaves those out.
pub const ALL_DATABASES: usize = DATABASES + 8;
/// The first of five hidden databases whose entries are never evicted. The caller must bound them.
pub const PINNED: u8 = DATABASES as u8 + 2;
pub(crate) const ALL_PINNED: std::ops::Range<u8> = PINNED..PINNED + 5;
pub(crate) const RANK_BITS: u32 = 24;
/// A vnode is kept, and walked, in the order of its keys' ranks.
pub const RANKS: u32 = 1 << RANK_BITS;

/// From [`Store::hash`](crate::Store::hash). Does not depend on the database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyHash(pub(crate) u64);

impl KeyHash {
    #[inline]
    pub fn rank(self) -> u32 {
        (self.0 >> (u64::BITS - RANK_BITS)) as u32
    }

    /// All its bits, as a secret that is the same for this key on every node.
    #[inline]
    pub fn seed(self) -> u64 {
        self.0
    }

    pub(crate) fn first_of_rank(rank: u32) -> Self {
        Self(u64::from(rank) << (u64::BITS - RANK_BITS))
    }

    /// What stands for the key where its bytes are not kept.
    #[inline]
    pub(crate) fn id(self, db: u8) -> KeyId {
        KeyId(self.0 ^ u64::from(db).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    /// Below [`ALL_DATABASES`].
    pub db: u8,
    pub bytes: &'a [u8],
    pub hash: KeyHash,
}

impl Key<'_> {
    #[inline]
    pub(crate) fn id(&self) -> KeyId {
        self.hash.id(self.db)
    }
}

/// Evenly spread bits. The history reads the upper 48, and the curve samples by the lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KeyId(pub u64);
