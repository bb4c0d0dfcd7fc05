//! What the store keeps for one vnode, under that vnode's lock.

use std::marker::PhantomData;

use shoal_map::Vnode;

use crate::entry::Object;
use crate::index::{Index, NEVER, Segment};
use crate::key::ALL_DATABASES;
use crate::pace::Luck;
use crate::slab::Tenant;
use crate::tally::Tally;

/// Only primaries expire, and are evicted by policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Replica,
}

/// In this order, what every lookup reads is together at the end.
#[repr(C)]
pub(crate) struct Contents {
    pub tally: Tally,
    pub rarities: Option<Box<Rarities>>,
    /// No entry here expires before this.
    pub due_ms: u64,
    pub index: Index,
    /// No value here is longer, which spares the cooling sweep most vnodes.
    pub longest_value: u32,
    pub luck: Luck,
    pub tenant: Tenant,
    pub role: Role,
    /// Entries own objects, which threads may not share.
    objects: PhantomData<Box<dyn Object>>,
}

const _: () = assert!(size_of::<Contents>() <= 160, "there are 16384 of these");

/// What few vnodes ever need.
#[derive(Default)]
pub(crate) struct Rarities {
    /// Database 0 is not counted: it has the rest.
    pub keys_by_db: [u64; ALL_DATABASES],
    /// Cleared, and waiting to be freed a little at a time.
    pub discarded: Vec<Segment>,
}

impl Contents {
    pub fn new(vnode: Vnode) -> Self {
        Self {
            tally: Tally::default(),
            rarities: None,
            due_ms: NEVER,
            index: Index::default(),
            longest_value: 0,
            luck: Luck::new(vnode.0.into()),
            tenant: Tenant::new(vnode),
            role: Role::Replica,
            objects: PhantomData,
        }
    }

    #[inline]
    pub fn count_in_db(&mut self, db: u8, change: i64) {
        if db != 0 {
            let keys = &mut self.rarities.get_or_insert_default().keys_by_db[usize::from(db)];
            *keys = keys.wrapping_add_signed(change);
        }
    }

    pub fn keys_in_db(&self, db: u8) -> u64 {
        let counted = self.rarities.as_ref().map_or(&[0; ALL_DATABASES], |rarities| &rarities.keys_by_db);
        if db == 0 { self.tally.all().keys - counted.iter().sum::<u64>() } else { counted[usize::from(db)] }
    }
}
