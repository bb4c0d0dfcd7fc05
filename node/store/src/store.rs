//! The store: a lock for each vnode, and what the vnodes share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::{Mutex, MutexGuard};
use shoal_map::{Compression, Eviction, VNODES, Vnode};
use siphasher::sip::SipHasher13;

use crate::compression::MAX_LZ4_BYTES;
use crate::contents::{Contents, Role};
use crate::curve::Curve;
use crate::expiry::Calendar;
use crate::key::{KeyHash, PINNED};
use crate::maintain::Chores;
use crate::objects::Objects;
use crate::pace::Pace;
use crate::policy::{HISTORY_BYTES_PER_KEY, Policy};
use crate::slab::{Chunk, HugeArray, Slab, prefetch};
use crate::table::Table;
use crate::tally::SharedTally;
use crate::vnode_set::VnodeSet;

/// The processor follows on by itself through a longer entry.
const PREFETCHED_ENTRY_LINES: usize = 4;
/// Stands in for the size of an entry until there is one.
const ASSUMED_ENTRY_BYTES: u64 = 128;

#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// What the caller keeps [`Store::used_bytes`] under. The store itself refuses no write.
    pub budget_bytes: u64,
    pub hash_seed: [u8; 16],
    pub eviction: Eviction,
    pub compression: Compression,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Of every copy, as are the other counts that do not say otherwise.
    pub keys: u64,
    pub primary_keys: u64,
    pub used_bytes: u64,
    /// The entries of primary vnodes, without their index.
    pub primary_bytes: u64,
    pub budget_bytes: u64,
    pub compressed_saved_bytes: u64,
    /// The pages that entries and the index hold, with the holes that await compaction, and objects.
    pub resident_bytes: u64,
}

/// `S` is the caller's own state for a vnode, kept under the same lock as its entries.
///
/// While a thread holds a [`Guard`] it may call `hash`, `used_bytes` and `usage`,
/// and lock further vnodes in an order of its own. The other methods lock vnodes themselves.
pub struct Store<S> {
    vnodes: HugeArray<Aligned<S>>,
    pub(crate) shared: Box<Shared>,
    pub(crate) held_since: fn(&S, u64) -> Option<u64>,
}

#[repr(align(64))]
struct Aligned<S>(Mutex<Locked<S>>);

#[repr(C)]
struct Locked<S> {
    state: S,
    contents: Contents,
}

pub struct Guard<'a, S> {
    locked: MutexGuard<'a, Locked<S>>,
    shared: &'a Shared,
}

impl<S> Guard<'_, S> {
    #[inline]
    pub fn parts(&mut self) -> (Table<'_>, &mut S) {
        let Locked { state, contents } = &mut *self.locked;
        (Table { contents, shared: self.shared }, state)
    }
}

pub(crate) struct Shared {
    pub budget_bytes: u64,
    /// Holes up to this size are not charged to the budget, so that freeing an entry counts at once.
    pub allowed_waste_bytes: u64,
    hasher: SipHasher13,
    /// Longer values are compressed.
    pub plain_bytes: AtomicUsize,
    pub slab: Slab,
    pub objects: Objects,
    /// By role.
    pub tallies: [SharedTally; 2],
    /// The vnodes that have entries, by role.
    pub occupied: [VnodeSet; 2],
    pub primaries_with_ttl: VnodeSet,
    pub with_discarded: VnodeSet,
    pub discarded_segments: AtomicU64,
    pub calendar: Calendar,
    pub pace: Pace,
    pub policy: Policy,
    pub curve: Curve,
    /// Where the eviction of replicas goes on from.
    pub replica_hand: AtomicU64,
    pub chores: Mutex<Chores>,
}

impl Shared {
    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash(self.hasher.hash(key))
    }

    #[inline]
    pub fn tally(&self, role: Role) -> &SharedTally {
        &self.tallies[role as usize]
    }

    #[inline]
    fn keys(&self) -> u64 {
        self.tallies.iter().map(SharedTally::keys).sum()
    }

    #[inline]
    pub fn used_bytes(&self) -> u64 {
        let charged_pages = self.slab.resident_bytes().saturating_sub(self.allowed_waste_bytes);
        self.slab.live_bytes().max(charged_pages) + self.objects.bytes() + self.keys() * HISTORY_BYTES_PER_KEY
    }

    #[inline]
    pub fn free_entry(&self, mut chunk: Chunk) {
        self.objects.vacate(&self.slab, &mut chunk);
        self.slab.free(chunk);
    }

    #[inline]
    pub fn compresses(&self, value_len: usize) -> bool {
        value_len > self.plain_bytes.load(Relaxed) && value_len <= MAX_LZ4_BYTES
    }

    /// Fits the clock and the curve to how many entries like today's the budget holds.
    #[cold]
    pub fn fit_to_contents(&self) {
        let (used_bytes, primary) = (self.used_bytes().max(1) as f64, self.tally(Role::Primary).load().all());
        let fills = self.budget_bytes as f64 / used_bytes;
        if primary.keys > 0 {
            self.fit((primary.keys as f64 * fills) as u64, (primary.bytes as f64 * fills) as u64);
        }
    }

    fn fit(&self, capacity_keys: u64, capacity_bytes: u64) {
        self.pace.fit(capacity_keys);
        self.curve.fit(capacity_keys, capacity_bytes);
    }
}

impl<S> Store<S> {
    pub fn new(config: Config, mut state: impl FnMut(Vnode) -> S) -> Self {
        let budget_bytes = config.budget_bytes;
        let shared = Box::new(Shared {
            budget_bytes,
            allowed_waste_bytes: Slab::least_waste_bytes(budget_bytes) + budget_bytes / 50 + (1 << 20),
            hasher: SipHasher13::new_with_key(&config.hash_seed),
            plain_bytes: AtomicUsize::new(usize::MAX),
            slab: Slab::new(),
            objects: Objects::default(),
            tallies: Default::default(),
            occupied: Default::default(),
            primaries_with_ttl: VnodeSet::default(),
            with_discarded: VnodeSet::default(),
            discarded_segments: AtomicU64::new(0),
            calendar: Calendar::new(),
            pace: Pace::new(budget_bytes),
            policy: Policy::new(budget_bytes / 32),
            curve: Curve::new(),
            replica_hand: AtomicU64::new(0),
            chores: Mutex::default(),
        });
        shared.fit(budget_bytes / ASSUMED_ENTRY_BYTES, budget_bytes);
        let mut locked =
            |vnode| Aligned(Mutex::new(Locked { state: state(vnode), contents: Contents::new(vnode) }));
        let store = Self {
            vnodes: HugeArray::new(VNODES, |vnode| locked(Vnode(vnode as u16))),
            shared,
            held_since: |_, _| None,
        };
        store.configure(config.eviction, config.compression);
        store
    }

    /// `held_since` tells from a vnode's state and the time since when a transaction has had it. What
    /// came due after that does not expire yet, and eviction takes from other vnodes if it can.
    pub fn sparing(mut self, held_since: fn(&S, u64) -> Option<u64>) -> Self {
        self.held_since = held_since;
        self
    }

    /// Takes effect at once, and drops nothing. Values that are compressed stay so.
    pub fn configure(&self, eviction: Eviction, compression: Compression) {
        let plain_bytes = if compression.enabled { compression.min_bytes } else { u64::MAX };
        self.shared.plain_bytes.store(plain_bytes.try_into().unwrap_or(usize::MAX), Relaxed);
        self.shared.policy.configure(eviction);
        self.shared.curve.configure(eviction);
    }

    /// SipHash-1-3 under the seed: the same on every node, architecture and release.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        self.shared.hash(key)
    }

    #[inline]
    pub fn lock(&self, vnode: Vnode) -> Guard<'_, S> {
        Guard { locked: self.vnodes[vnode.index()].0.lock(), shared: &self.shared }
    }

    /// The first of three passes over a pipeline's keys. Each loads what the next one reads.
    #[inline]
    pub fn prefetch_vnode(&self, vnode: Vnode) {
        let start = std::ptr::from_ref(&self.vnodes[vnode.index()]).addr();
        (0..size_of::<Aligned<S>>())
            .step_by(align_of::<Aligned<S>>())
            .for_each(|line| prefetch(start + line));
    }

    #[inline]
    pub fn prefetch_slot(&self, vnode: Vnode, hash: KeyHash) {
        if let Some(locked) = self.vnodes[vnode.index()].0.try_lock() {
            locked.contents.index.covering(hash.rank()).prefetch_home(&self.shared.slab, hash.rank());
        }
    }

    #[inline]
    pub fn prefetch_entry(&self, vnode: Vnode, hash: KeyHash) {
        let Some(locked) = self.vnodes[vnode.index()].0.try_lock() else { return };
        let (index, slab) = (&locked.contents.index, &self.shared.slab);
        if let Some(rarities) = &locked.contents.rarities {
            // The key may have entries in hidden databases too, which have the same rank.
            prefetch(std::ptr::from_ref(&rarities.keys_by_db[usize::from(PINNED)]).addr());
            index.find(slab, hash.rank(), |slot| {
                slab.prefetch::<2>(slot.chunk.address());
                false
            });
        }
        match index.find(slab, hash.rank(), |_| true) {
            Some(place) => slab.prefetch::<PREFETCHED_ENTRY_LINES>(index.slot(slab, place).chunk.address()),
            // A miss consults the history, as does writing a new key.
            None => self.shared.policy.prefetch(hash.id(0)),
        }
    }

    pub(crate) fn prefetch_first_segment(&self, vnode: Vnode) {
        if let Some(locked) = self.vnodes[vnode.index()].0.try_lock() {
            locked.contents.index.segment(0).prefetch_slots(&self.shared.slab);
        }
    }

    /// Entries, their index, their history, and any holes beyond a small allowance. A few relaxed loads.
    #[inline]
    pub fn used_bytes(&self) -> u64 {
        self.shared.used_bytes()
    }

    pub fn usage(&self) -> Usage {
        let [primary, replica] = [Role::Primary, Role::Replica].map(|role| self.shared.tally(role).load());
        let all = primary.all() + replica.all();
        Usage {
            keys: all.keys,
            primary_keys: primary.all().keys,
            used_bytes: self.used_bytes(),
            primary_bytes: primary.all().bytes,
            budget_bytes: self.shared.budget_bytes,
            compressed_saved_bytes: all.saved_bytes,
            resident_bytes: self.shared.slab.resident_bytes() + self.shared.objects.bytes(),
        }
    }

    /// The hit rate that recent reads of primaries would have had with 0.5, 0.75, 1, 1.5 and 2 times
    /// the budget, as (factor, hit rate). `None` until there have been enough reads.
    pub fn miss_ratio_curve(&self) -> Option<[(f64, f64); 5]> {
        self.shared.curve.estimate()
    }
}
