//! The memory under entries and their index: chunks in size classes, and large ones mapped alone.
//!
//! A [`Chunk`] owns its memory as a `Box` does, so the borrow checker guards the bytes. A chunk is
//! only ever given to the slab that made it: each store has one, and chunks never leave the crate.

#![allow(unsafe_code)]

mod class;
mod directory;
mod region;
mod sizes;
mod slots;

use std::collections::HashMap;
use std::slice;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use shoal_map::{VNODES, Vnode};

use crate::key::RANK_BITS;
use class::Class;
use directory::{ADDRESS_BITS, Directory};
use region::Region;
use sizes::{MAX_CHUNK_BYTES, class_of};

pub use directory::Address;
pub use region::{HugeArray, Words, prefetch, prefetch_head, prefetch_span, trim_heap};
pub use sizes::CLASSES;
pub use slots::{Slot, Slots};

/// Every chunk opens with its vnode and what it holds, so that compaction can find who points to it.
pub const OWNER_BYTES: usize = size_of::<u16>();

/// ```text
/// | rank of the entry: 24 bits | address: 40 bits |
/// ```
/// The default, all zeroes, is no chunk.
#[derive(Default)]
#[repr(C, packed(4))]
pub struct Chunk(u64);

const _: () = assert!(RANK_BITS + ADDRESS_BITS == u64::BITS && size_of::<Chunk>() == 8);

impl Chunk {
    fn new(rank: u32, address: Address) -> Self {
        Self(u64::from(rank) << ADDRESS_BITS | address.0)
    }

    #[inline]
    pub fn is_none(&self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn rank(&self) -> u32 {
        (self.0 >> ADDRESS_BITS) as u32
    }

    #[inline]
    pub fn address(&self) -> Address {
        Address(self.0 % (1 << ADDRESS_BITS))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holds {
    Entry,
    Slots,
}

/// Allocates for one vnode. There is one for each vnode, and it stays under the same lock as all
/// of that vnode's chunks.
pub struct Tenant(Vnode);

impl Tenant {
    pub fn new(vnode: Vnode) -> Self {
        Self(vnode)
    }

    #[inline]
    pub fn vnode(&self) -> Vnode {
        self.0
    }

    fn owner(&self, holds: Holds) -> u16 {
        self.0.0 + holds as u16 * VNODES as u16
    }
}

fn split_owner(owner: u16) -> (Vnode, Holds) {
    let holds = if usize::from(owner) < VNODES { Holds::Entry } else { Holds::Slots };
    (Vnode(owner % VNODES as u16), holds)
}

/// What compacting a class takes next.
pub enum Step {
    /// The class has no hole.
    Done,
    /// It ended in a hole, which is gone now.
    Shortened,
    /// Its last chunk, which belongs to this vnode, must be moved.
    Move(Vnode),
}

#[repr(align(64))]
struct SharedClass {
    class: Mutex<Class>,
    /// A copy that can be read without the lock.
    spare_bytes: AtomicUsize,
}

/// On a cache line of their own, since every allocation writes to them.
#[derive(Default)]
#[repr(align(64))]
struct Meters {
    live_bytes: AtomicU64,
    resident_bytes: AtomicU64,
}

pub struct Slab {
    directory: Directory,
    classes: Box<[SharedClass]>,
    /// The chunks that are mapped alone, by extent.
    large: Mutex<HashMap<usize, Region>>,
    /// Held while a span is made huge or given back, so that the one cannot undo the other.
    reshaping: Mutex<()>,
    meters: Meters,
}

impl Slab {
    pub fn new() -> Self {
        let class = |class| SharedClass {
            class: Mutex::new(Class::new(sizes::chunk_bytes(class))),
            spare_bytes: AtomicUsize::new(0),
        };
        Self {
            directory: Directory::new(),
            classes: (0..CLASSES).map(class).collect(),
            large: Mutex::default(),
            reshaping: Mutex::default(),
            meters: Meters::default(),
        }
    }

    /// The most that stays resident and unused after full compaction: a part of a page for each
    /// class, and for each extent.
    pub fn least_waste_bytes(live_bytes: u64) -> u64 {
        let page_bytes = region::page_bytes() as u64;
        (CLASSES as u64 + live_bytes / (directory::EXTENT_BYTES - MAX_CHUNK_BYTES) as u64) * page_bytes
    }

    /// The size of the chunks in use.
    #[inline]
    pub fn live_bytes(&self) -> u64 {
        self.meters.live_bytes.load(Relaxed)
    }

    /// The size of the pages that have been touched and not given back.
    #[inline]
    pub fn resident_bytes(&self) -> u64 {
        self.meters.resident_bytes.load(Relaxed)
    }

    /// A chunk for an entry, with a body of at least `body_bytes` and unspecified contents.
    #[inline]
    pub fn allocate(&self, tenant: &Tenant, rank: u32, body_bytes: usize) -> Chunk {
        Chunk::new(rank, self.allocate_bytes(tenant.owner(Holds::Entry), OWNER_BYTES + body_bytes))
    }

    fn allocate_bytes(&self, owner: u16, bytes: usize) -> Address {
        let address = if bytes <= MAX_CHUNK_BYTES {
            self.with_class(class_of(bytes), |class| class.allocate(&self.directory, owner))
        } else {
            let region = Region::map(bytes);
            let address = self.directory.register(&region, region.span().len());
            self.meters.resident_bytes.fetch_add(region.span().len() as u64, Relaxed);
            self.large.lock().insert(address.extent(), region);
            address
        };
        self.meters.live_bytes.fetch_add(self.directory.chunk_bytes(address) as u64, Relaxed);
        address
    }

    pub fn free(&self, chunk: Chunk) {
        let (address, bytes) = (chunk.address(), self.chunk_bytes(&chunk));
        self.meters.live_bytes.fetch_sub(bytes as u64, Relaxed);
        if bytes <= MAX_CHUNK_BYTES {
            // SAFETY: the chunk is of this class, and its one handle ends here.
            self.with_class(class_of(bytes), |class| unsafe { class.free(&self.directory, address) });
        } else {
            // Unmapping is slow, so it waits until the lock has been released.
            let region = self.large.lock().remove(&address.extent());
            self.directory.unregister(address);
            drop(region);
            self.meters.resident_bytes.fetch_sub(bytes as u64, Relaxed);
        }
    }

    #[inline]
    pub fn chunk_bytes(&self, chunk: &Chunk) -> usize {
        assert!(!chunk.is_none());
        self.directory.chunk_bytes(chunk.address())
    }

    /// Whether the chunk holds such a body without much to spare.
    #[inline]
    pub fn suits(&self, chunk: &Chunk, body_bytes: usize) -> bool {
        let (has, needs) = (self.chunk_bytes(chunk), OWNER_BYTES + body_bytes);
        needs <= has && has <= (needs + needs / 16 + 3).max(sizes::MIN_CHUNK_BYTES)
    }

    #[inline]
    pub fn body<'a>(&'a self, chunk: &'a Chunk) -> &'a [u8] {
        let len = self.chunk_bytes(chunk) - OWNER_BYTES;
        // SAFETY: the chunk owns these bytes, mapped memory is always initialised, and it stays
        // mapped while the chunk and the slab are borrowed.
        unsafe { slice::from_raw_parts(self.directory.pointer(chunk.address()).add(OWNER_BYTES), len) }
    }

    #[inline]
    pub fn body_mut<'a>(&'a self, chunk: &'a mut Chunk) -> &'a mut [u8] {
        let len = self.chunk_bytes(chunk) - OWNER_BYTES;
        // SAFETY: as in `body`, and the one handle is borrowed alone.
        unsafe { slice::from_raw_parts_mut(self.directory.pointer(chunk.address()).add(OWNER_BYTES), len) }
    }

    /// Starts loading the first `LINES` cache lines of a chunk, which may have been freed.
    #[inline]
    pub fn prefetch<const LINES: usize>(&self, address: Address) {
        prefetch_head::<LINES>(self.directory.pointer(address).addr(), self.directory.chunk_bytes(address));
    }

    #[inline]
    fn with_class<T>(&self, class: usize, change: impl FnOnce(&mut Class) -> T) -> T {
        let shared = &self.classes[class];
        let mut class = shared.class.lock();
        let resident_before = class.resident_bytes();
        let result = change(&mut class);
        shared.spare_bytes.store(class.spare_bytes(), Relaxed);
        if class.resident_bytes() != resident_before {
            let growth = class.resident_bytes().wrapping_sub(resident_before);
            self.meters.resident_bytes.fetch_add(growth as u64, Relaxed);
        }
        result
    }
}

/// Compaction. The store drives it, since only the store can lock a vnode and mend its index.
impl Slab {
    pub fn class_chunk_bytes(class: usize) -> usize {
        sizes::chunk_bytes(class)
    }

    pub fn spare_bytes(&self, class: usize) -> usize {
        self.classes[class].spare_bytes.load(Relaxed)
    }

    /// How many of the class's holes nothing has needed since the last call.
    pub fn take_idle_holes(&self, class: usize) -> usize {
        self.with_class(class, Class::take_idle_holes)
    }

    pub fn step(&self, class: usize) -> Step {
        self.with_class(class, |class| match class.movable(&self.directory) {
            Some((_, owner)) => Step::Move(split_owner(owner).0),
            None if class.drop_last_hole(&self.directory) => Step::Shortened,
            None => Step::Done,
        })
    }

    /// Shows the chunk that the class wants moved, if it is still this tenant's.
    pub fn inspect_last<T>(
        &self,
        class: usize,
        tenant: &mut Tenant,
        inspect: impl FnOnce(Address, Holds, &[u8]) -> T,
    ) -> Option<T> {
        let (address, owner) = self.classes[class].class.lock().movable(&self.directory)?;
        let (vnode, holds) = split_owner(owner);
        // A second handle is sound while the tenant is borrowed: its vnode is locked, so nobody else
        // can write, move or free the chunk.
        (vnode == tenant.vnode()).then(|| inspect(address, holds, self.body(&Chunk::new(0, address))))
    }

    /// Moves the chunk into a hole, if it is the last of its class and there is one.
    pub fn relocate(&self, chunk: &mut Chunk) {
        self.with_class(class_of(self.chunk_bytes(chunk)), |class| {
            if class.movable(&self.directory).is_some_and(|(last, _)| last == chunk.address()) {
                // SAFETY: it is the last chunk, and its one handle is borrowed alone and replaced.
                *chunk = Chunk::new(chunk.rank(), unsafe { class.move_last(&self.directory) });
            }
        });
    }

    /// Gives back some of what compaction has freed. Returns whether any of that is left.
    pub fn trim(&self, class: usize) -> bool {
        let _reshaping = self.reshaping.lock();
        self.with_class(class, |class| {
            class.trim(&self.directory);
            class.spare_bytes() > class.holes() * class.chunk_bytes()
        })
    }

    /// Moves one full extent into a huge page, which saves a walk of the page tables on most
    /// lookups. Returns false when there is none left.
    pub fn promote_extent(&self) -> bool {
        let _reshaping = self.reshaping.lock();
        let span = self.classes.iter().find_map(|shared| shared.class.lock().next_huge_extent());
        span.map(region::collapse).is_some()
    }
}
