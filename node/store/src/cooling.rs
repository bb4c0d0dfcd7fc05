//! The slow sweep that does what depends on real time: it packs cold values with zstd, and ages the
//! frequencies of `cost-aware`.

use shoal_map::{VNODES, Vnode};

use crate::compression::{self, Codec, MAX_ZSTD_BYTES};
use crate::entry::MAX_WARMTH;
use crate::index::Place;
use crate::key::RANKS;
use crate::maintain::BYTES_PER_WORK;
use crate::store::Store;
use crate::table::Table;

/// A value is cold once a whole round has passed without its being used.
const ROUND_MS: u64 = 120_000;
const HOUR_MS: f64 = 3_600_000.0;
/// zstd takes about this many times as long as copying.
const ZSTD_WORK: usize = 64;

#[derive(Default)]
pub(crate) struct Sweep {
    started_at_ms: Option<u64>,
    /// How long the round before this one took.
    last_round_ms: u64,
    vnode: usize,
    /// Frequencies are aged from here on, and then values cooled from `cooled_rank` on.
    aged_rank: u32,
    cooled_rank: u32,
}

impl<S> Store<S> {
    /// Catches up with the clock, so that a round is spread over its time. Returns the work left.
    pub(crate) fn sweep(&self, sweep: &mut Sweep, now_ms: u64, mut work: usize) -> usize {
        let started_at_ms = sweep.started_at_ms.map_or(now_ms, |at| at.min(now_ms));
        sweep.started_at_ms = Some(started_at_ms);
        let elapsed_ms = now_ms - started_at_ms;
        let reached = (elapsed_ms.min(ROUND_MS) * VNODES as u64 / ROUND_MS) as usize;
        let kept =
            self.shared.policy.decay_per_hour().map(|decay| decay.powf(sweep.last_round_ms as f64 / HOUR_MS));
        while sweep.vnode < reached && work > 0 {
            let mut guard = self.lock(Vnode(sweep.vnode as u16));
            let (mut table, _) = guard.parts();
            work -= 1;
            if let Some(kept) = kept.filter(|_| sweep.aged_rank < RANKS) {
                sweep.aged_rank = table.age_frequencies(sweep.aged_rank, kept, &mut work);
            } else if sweep.cooled_rank < RANKS && table.may_hold_compressible() {
                sweep.cooled_rank = table.cool(sweep.cooled_rank, &mut work);
            } else {
                (sweep.vnode, sweep.aged_rank, sweep.cooled_rank) = (sweep.vnode + 1, 0, 0);
            }
        }
        if sweep.vnode == VNODES {
            *sweep = Sweep { started_at_ms: Some(now_ms), last_round_ms: elapsed_ms, ..Sweep::default() };
        }
        work
    }
}

impl Table<'_> {
    /// Scales the heat of one segment's entries by `kept`. Returns the rank to go on from.
    fn age_frequencies(&mut self, rank: u32, kept: f64, work: &mut usize) -> u32 {
        let contents = &mut *self.contents;
        let segment = contents.index.segment_mut(contents.index.number_of(rank));
        for slot in segment.occupied_mut(&self.shared.slab).filter(|slot| slot.chunk.rank() >= rank) {
            // One round takes far less than a whole count, so chance does the rounding.
            let chance = f64::from(contents.luck.draw()) / (f64::from(u32::MAX) + 1.0);
            slot.standing = slot.standing.with_heat((f64::from(slot.standing.heat()) * kept + chance) as u8);
        }
        *work = work.saturating_sub(segment.len() / 16);
        segment.end()
    }

    fn may_hold_compressible(&self) -> bool {
        self.shared.compresses((self.contents.longest_value as usize).min(MAX_ZSTD_BYTES))
    }

    /// Cools part of one segment. Returns the rank to go on from.
    fn cool(&mut self, rank: u32, work: &mut usize) -> u32 {
        let (slab, number) = (&self.shared.slab, self.contents.index.number_of(rank));
        let segment = self.contents.index.segment(number);
        let (positions, end) = (segment.seek(slab, rank)..segment.slots.capacity(), segment.end());
        let mut last_rank = None;
        for place in positions.map(|at| Place { segment: number, at }) {
            let slot = self.slot(place);
            if slot.is_vacant() {
                continue;
            }
            if *work == 0 && last_rank.is_some_and(|last| last < slot.chunk.rank()) {
                return slot.chunk.rank();
            }
            last_rank = Some(slot.chunk.rank());
            *work = work.saturating_sub(1 + self.cool_entry(place) * ZSTD_WORK / BYTES_PER_WORK);
        }
        end
    }

    /// Returns how many bytes it had to pack or unpack.
    fn cool_entry(&mut self, place: Place) -> usize {
        let entry = self.entry(place);
        let (len, codec, warmth) = (entry.value_len(), entry.codec(), entry.warmth());
        if !self.shared.compresses(len) || len > MAX_ZSTD_BYTES || entry.kind() != 0 {
            return 0;
        }
        let freezes = warmth == 0 && codec != Codec::Zstd && !entry.is_settled();
        let thaws = warmth == MAX_WARMTH && codec == Codec::Zstd && self.has_room_for(len);
        if freezes {
            let packed = compression::pack_zstd(&entry.value());
            if compression::pays(entry.stored_len(), packed.len()) {
                self.recode(place, Codec::Zstd, &packed);
            } else {
                self.entry_mut(place).settle();
            }
        } else if thaws {
            let value = entry.value().into_owned();
            compression::with_packed(&value, |codec, stored| self.recode(place, codec, stored));
        }
        self.entry_mut(place).cool();
        if freezes || thaws { len } else { 0 }
    }

    fn has_room_for(&self, bytes: usize) -> bool {
        self.shared.used_bytes() + bytes as u64 <= self.shared.budget_bytes
    }
}
