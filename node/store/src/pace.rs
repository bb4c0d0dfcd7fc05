//! The store's logical clock, by which policies tell recent from old.
//!
//! It ticks about a thousand times for as many accesses as the store has room for entries, so ages
//! mean the same at any size and under any load. Each access ticks it by chance: counting them
//! would have all threads write to one cache line.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

const TICKS_PER_FILL: u64 = 1024;

#[derive(Clone, Copy)]
pub struct Moment {
    pub tick: u32,
    /// The ticks that pass in as many accesses as there is room for entries.
    pub ticks_per_fill: u32,
}

#[repr(align(64))]
pub struct Pace {
    tick: AtomicU32,
    ticks_per_fill: AtomicU32,
    /// An access whose luck is at most this ticks the clock.
    chance: AtomicU32,
    accessed: AtomicBool,
}

impl Pace {
    pub fn new() -> Self {
        Self {
            tick: AtomicU32::new(0),
            ticks_per_fill: AtomicU32::new(1),
            chance: AtomicU32::new(u32::MAX),
            accessed: AtomicBool::new(false),
        }
    }

    pub fn fit(&self, capacity_keys: u64) {
        let ticks_per_fill = capacity_keys.clamp(1, TICKS_PER_FILL);
        self.ticks_per_fill.store(ticks_per_fill as u32, Relaxed);
        self.chance.store((u64::from(u32::MAX) * ticks_per_fill / capacity_keys.max(1)) as u32, Relaxed);
    }

    #[inline]
    pub fn chance(&self) -> u32 {
        self.chance.load(Relaxed)
    }

    #[inline]
    pub fn note_access(&self) {
        if !self.was_accessed() {
            self.accessed.store(true, Relaxed);
        }
    }

    /// Since `take_accessed`.
    #[inline]
    pub fn was_accessed(&self) -> bool {
        self.accessed.load(Relaxed)
    }

    pub fn take_accessed(&self) -> bool {
        self.accessed.swap(false, Relaxed)
    }

    pub fn advance(&self) -> u32 {
        self.tick.fetch_add(1, Relaxed)
    }

    #[inline]
    pub fn now(&self) -> Moment {
        Moment { tick: self.tick.load(Relaxed), ticks_per_fill: self.ticks_per_fill.load(Relaxed) }
    }
}

/// A cheap source of chance, one for each vnode. Its high bits are the good ones.
pub struct Luck(u32);

impl Luck {
    pub fn new(seed: u32) -> Self {
        let mixed = seed.wrapping_add(1).wrapping_mul(0x9e37_79b9);
        Self((mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b))
    }

    #[inline]
    pub fn draw(&mut self) -> u32 {
        self.0 = self.0.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        self.0
    }
}
