//! The miss-ratio curve: what the hit rate would be with less memory, or more.
//!
//! A few thousand keys, chosen by hash, are fed to five miniature caches that run the store's own
//! policy at five sizes. Only the differences between them are used, added to the store's real miss
//! rate, which cancels most of the luck in which keys were chosen.

mod miniature;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use parking_lot::Mutex;
use shoal_map::{Eviction, VNODES, Vnode};

use crate::entry::Entry;
use crate::key::{DATABASES, Key, KeyId};
use crate::pace::Moment;
use crate::policy::Details;
use crate::slab::Words;
use miniature::{Miniature, Origin, Present, Record};

const FACTORS: [f64; 5] = [0.5, 0.75, 1.0, 1.5, 2.0];
const ACTUAL: usize = 2;
/// The miniature of the actual size holds between a quarter of this many keys and all of them.
const MAX_SAMPLED_KEYS: u64 = 4096;
/// At least one read in 64 is counted towards the real miss rate.
const MIN_COUNT_CHANCE: u32 = u32::MAX / 64;
const MIN_READS: f64 = 1000.0;
/// Counts fade by half in this time, so that the curve follows the traffic.
const HALF_LIFE_MS: f64 = 300_000.0;

pub struct Curve {
    /// A key is sampled if it has none of these bits.
    mask: AtomicU64,
    /// The bytes of primary entries that the budget has room for.
    capacity_bytes: AtomicU64,
    /// For each database of each vnode, how often it was emptied or changed role. Records from before
    /// that are dropped when they are next seen.
    generations: Words<AtomicU32>,
    state: Apart<Mutex<State>>,
}

/// Keeps what is written often off the cache line that every access reads.
#[repr(align(64))]
struct Apart<T>(T);

struct State {
    miniatures: [Miniature; FACTORS.len()],
    /// Estimates for all keys: real ones, and for each miniature.
    reads: f64,
    misses: f64,
    modelled_misses: [f64; FACTORS.len()],
    aged_at_ms: Option<u64>,
}

impl Curve {
    pub fn new() -> Self {
        let state = State {
            miniatures: FACTORS.map(|factor| Miniature::new((2.0 * factor * MAX_SAMPLED_KEYS as f64) as u64)),
            reads: 0.0,
            misses: 0.0,
            modelled_misses: [0.0; FACTORS.len()],
            aged_at_ms: None,
        };
        Self {
            mask: AtomicU64::new(0),
            capacity_bytes: AtomicU64::new(0),
            generations: Words::new(VNODES * DATABASES),
            state: Apart(Mutex::new(state)),
        }
    }

    pub fn configure(&self, eviction: Eviction) {
        self.state.0.lock().miniatures.iter().for_each(|miniature| miniature.configure(eviction));
    }

    /// Sets the sampling rate for a store with room for this much.
    pub fn fit(&self, capacity_keys: u64, capacity_bytes: u64) {
        self.capacity_bytes.store(capacity_bytes, Relaxed);
        let mask = self.mask.load(Relaxed);
        let sampled_keys = capacity_keys / (mask + 1);
        if sampled_keys > MAX_SAMPLED_KEYS || (sampled_keys < MAX_SAMPLED_KEYS / 4 && mask > 0) {
            self.mask.store(capacity_keys.div_ceil(MAX_SAMPLED_KEYS).next_power_of_two() - 1, Relaxed);
        }
    }

    #[inline]
    pub fn samples(&self, id: KeyId) -> bool {
        id.0 & self.mask.load(Relaxed) == 0
    }

    /// Counts some reads, by their luck, towards the real miss rate.
    #[inline]
    pub fn count_read(&self, luck: u32, tick_chance: u32, is_hit: impl FnOnce() -> bool) {
        let chance = tick_chance.max(MIN_COUNT_CHANCE);
        if luck <= chance {
            let (weight, missed) = (f64::from(u32::MAX) / f64::from(chance), !is_hit());
            let mut state = self.state.0.lock();
            state.reads += weight;
            state.misses += if missed { weight } else { 0.0 };
        }
    }

    /// A read of a sampled key, and the entry that the store answered it with.
    #[cold]
    pub fn read(&self, vnode: Vnode, key: Key<'_>, found: Option<Entry<'_>>, moment: Moment, now_ms: u64) {
        let (present, record) =
            (self.present(moment, now_ms), found.map(|entry| self.record(vnode, key, entry)));
        let State { miniatures, modelled_misses, .. } = &mut *self.state.0.lock();
        for ((miniature, misses), factor) in miniatures.iter_mut().zip(modelled_misses).zip(FACTORS) {
            if !miniature.read(key.id(), &present) {
                *misses += (present.mask + 1) as f64;
                // After a miss the client would have written the value. It will not, having had a hit.
                if let Some(record) = record {
                    miniature.write(record, self.capacity_of(factor, &present), &present);
                }
            }
        }
    }

    #[cold]
    pub fn write(&self, vnode: Vnode, key: Key<'_>, entry: Entry<'_>, moment: Moment, now_ms: u64) {
        let (present, record) = (self.present(moment, now_ms), self.record(vnode, key, entry));
        for (miniature, factor) in self.state.0.lock().miniatures.iter_mut().zip(FACTORS) {
            miniature.write(record, self.capacity_of(factor, &present), &present);
        }
    }

    #[cold]
    pub fn set_expiry(&self, id: KeyId, expires_at_ms: Option<u64>) {
        self.state
            .0
            .lock()
            .miniatures
            .iter_mut()
            .for_each(|miniature| miniature.set_expiry(id, expires_at_ms));
    }

    #[cold]
    pub fn remove(&self, id: KeyId) {
        self.state.0.lock().miniatures.iter_mut().for_each(|miniature| miniature.remove(id));
    }

    /// The vnode's keys in one database, or in all, are gone.
    pub fn forget(&self, vnode: Vnode, db: Option<u8>) {
        for db in db.map_or(0..DATABASES as u8, |db| db..(db + 1).min(DATABASES as u8)) {
            let generation = &self.generations[Origin::group(vnode, db)];
            // Zero until a record is made, so that the pages of unused databases stay untouched.
            if generation.load(Relaxed) != 0 {
                generation.fetch_add(2, Relaxed);
            }
        }
    }

    pub fn age(&self, now_ms: u64) {
        let state = &mut *self.state.0.lock();
        let elapsed_ms = state.aged_at_ms.replace(now_ms).map_or(0, |at| now_ms.saturating_sub(at));
        let kept = 0.5f64.powf(elapsed_ms as f64 / HALF_LIFE_MS);
        [&mut state.reads, &mut state.misses]
            .into_iter()
            .chain(&mut state.modelled_misses)
            .for_each(|sum| *sum *= kept);
    }

    pub fn estimate(&self) -> Option<[(f64, f64); 5]> {
        let state = self.state.0.lock();
        let point = |size: usize| {
            let misses = state.misses + state.modelled_misses[size] - state.modelled_misses[ACTUAL];
            (FACTORS[size], (1.0 - misses / state.reads).clamp(0.0, 1.0))
        };
        (state.reads >= MIN_READS).then(|| std::array::from_fn(point))
    }

    fn capacity_of(&self, factor: f64, present: &Present<'_>) -> u64 {
        (self.capacity_bytes.load(Relaxed) as f64 * factor) as u64 / (present.mask + 1)
    }

    fn present(&self, moment: Moment, now_ms: u64) -> Present<'_> {
        Present { moment, now_ms, mask: self.mask.load(Relaxed), generations: &self.generations }
    }

    fn record(&self, vnode: Vnode, key: Key<'_>, entry: Entry<'_>) -> Record {
        let group = Origin::group(vnode, key.db);
        let generation = self.generations[group].fetch_or(1, Relaxed) | 1;
        Record::new(
            key.id(),
            Origin::new(group, generation),
            Details::of(entry),
            entry.expires_at_ms().is_some(),
        )
    }
}
