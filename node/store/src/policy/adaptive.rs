//! The `adaptive` policy, in the manner of S3-FIFO.
//!
//! A new entry waits in probation, and is protected once it has been read there, or if the history
//! shows that it was evicted lately. Misses on such keys teach two things: which segment would
//! have gained more from a little more room, and whether one read is enough to earn protection.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use super::Standing;
use super::history::{EXITS, Exit, TURNOVER};
use crate::key::KeyId;
use crate::pace::Moment;

const FIRST_PROBATION_SHARE: f32 = 0.1;
/// What keeps a new entry from being evicted at once.
const MIN_PROBATION_SHARE: f32 = 0.05;
const MAX_PROBATION_SHARE: f32 = 0.9;
/// A return is near if this share of the store, given to the key's segment, would have kept it.
const MARGIN: f32 = 0.1;
/// How far near returns are scaled up when the history is too short to show them all.
const MAX_EXTRAPOLATION: f32 = 4.0;
/// It takes this many returns from further back to say as much as a near one.
const FAR_RETURNS: f32 = 8.0;
/// Each read of a protected entry buys it one more lifetime, up to this many.
const MAX_HEAT: u8 = 3;
/// One key in this many always needs two reads, so that the worth of doing so stays known.
const PROBE_ONE_IN: u64 = 8;
/// Evidence fades over this many turnovers of the store, or this many evictions if that is more.
const MEMORY_TURNOVERS: f32 = 2.0;
const MIN_MEMORY_EVICTIONS: f32 = 1000.0;

/// What reads and writes consult and report to, without a lock. Pairs are for probation and protected.
#[derive(Default)]
pub struct Adaptive {
    settings: Settings,
    exits: [AtomicU32; EXITS.len()],
    returns: [AtomicU32; EXITS.len()],
    near_returns: [AtomicU32; 2],
}

/// Apart from the counts, since every read looks at these.
#[derive(Default)]
#[repr(align(64))]
struct Settings {
    needs_two_reads: AtomicBool,
    /// How long a protected entry lasts without a read.
    lifetime_ticks: AtomicU32,
    /// The greatest age in the history at which a return is near.
    reach: [AtomicU32; 2],
}

/// What has been learnt. The picker keeps it.
pub struct Lessons {
    pub probation_share: f32,
    exits: [f32; EXITS.len()],
    returns: [f32; EXITS.len()],
}

impl Default for Lessons {
    fn default() -> Self {
        Self {
            probation_share: FIRST_PROBATION_SHARE,
            exits: Default::default(),
            returns: Default::default(),
        }
    }
}

impl Lessons {
    fn return_rate(&self, exit: Exit) -> f32 {
        self.returns[exit as usize] / (self.exits[exit as usize] + 1.0)
    }

    /// Each segment's share of the evictions.
    fn flows(&self) -> [f32; 2] {
        let protected = (self.exits[Exit::Protected as usize] + 1.0) / (self.exits.iter().sum::<f32>() + 2.0);
        [1.0 - protected, protected]
    }
}

impl Adaptive {
    /// A key that left by this exit, this long ago, was asked for.
    pub fn count_return(&self, exit: Exit, age: u32) {
        self.returns[exit as usize].fetch_add(1, Relaxed);
        let segment = usize::from(exit == Exit::Protected);
        if age < self.settings.reach[segment].load(Relaxed) {
            self.near_returns[segment].fetch_add(1, Relaxed);
        }
    }

    #[inline]
    pub fn after_read(&self, standing: Standing, id: KeyId, moment: Moment) -> Standing {
        if standing.is_protected() {
            let spent = standing.age(moment) / self.settings.lifetime_ticks.load(Relaxed).max(1);
            let heat = u32::from(standing.heat()).saturating_sub(spent) + 1;
            return standing.with_heat(heat.min(MAX_HEAT.into()) as u8).used_at(moment);
        }
        let needs_two =
            self.settings.needs_two_reads.load(Relaxed) || (id.0 >> 32).is_multiple_of(PROBE_ONE_IN);
        if needs_two && standing.heat() == 0 {
            standing.with_heat(1)
        } else {
            standing.protected().with_heat(0).used_at(moment)
        }
    }

    pub fn after_eviction(&self, standing: Standing) -> Exit {
        let exit = match (standing.is_protected(), standing.heat()) {
            (true, _) => Exit::Protected,
            (false, 0) => Exit::Unread,
            (false, _) => Exit::Refused,
        };
        self.exits[exit as usize].fetch_add(1, Relaxed);
        exit
    }

    /// The highest in a segment goes first.
    #[inline]
    pub fn score(standing: Standing, moment: Moment) -> f32 {
        let lifetimes = 1 + if standing.is_protected() { standing.heat().min(MAX_HEAT) } else { 0 };
        standing.age(moment) as f32 / f32::from(lifetimes)
    }

    /// Takes in what has happened since the last batch of victims. `mildest` is the last of the new one.
    pub fn learn(&self, lessons: &mut Lessons, keys: u64, mildest: Standing, moment: Moment) {
        if mildest.is_protected() {
            self.settings.lifetime_ticks.store(Self::score(mildest, moment) as u32, Relaxed);
        }
        let [exits, returns] = [&self.exits, &self.returns].map(|counts| counts.each_ref().map(take));
        let keys = keys as f32;
        let kept = (-exits.iter().sum::<f32>() / (MEMORY_TURNOVERS * keys).max(MIN_MEMORY_EVICTIONS)).exp();
        for exit in EXITS.map(|exit| exit as usize) {
            lessons.exits[exit] = lessons.exits[exit] * kept + exits[exit];
            lessons.returns[exit] = lessons.returns[exit] * kept + returns[exit];
        }
        // Protecting an entry pushes another out, which pays only if it is the likelier to come back.
        let needs_two_reads = lessons.return_rate(Exit::Refused) < lessons.return_rate(Exit::Protected);
        self.settings.needs_two_reads.store(needs_two_reads, Relaxed);

        // Each near return moves the room for one entry to its segment.
        let flows = lessons.flows();
        let [probation, protected] = [0, 1].map(|segment| {
            let reach_turnovers = MARGIN / flows[segment];
            self.settings.reach[segment].store((reach_turnovers * TURNOVER as f32) as u32, Relaxed);
            take(&self.near_returns[segment]) * reach_turnovers.clamp(1.0, MAX_EXTRAPOLATION)
        });
        // Keys may all come back a little too late to be near. If even those that were never read come
        // back far more often than protected ones, the protected segment holds dead weight.
        let dead_weight =
            lessons.return_rate(Exit::Unread) > FAR_RETURNS * lessons.return_rate(Exit::Protected);
        let far = if dead_weight { returns[Exit::Unread as usize] / FAR_RETURNS } else { 0.0 };
        let share = lessons.probation_share + (probation + far - protected) / keys;
        lessons.probation_share = share.clamp(MIN_PROBATION_SHARE, MAX_PROBATION_SHARE);
    }
}

fn take(count: &AtomicU32) -> f32 {
    count.swap(0, Relaxed) as f32
}
