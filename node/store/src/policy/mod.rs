//! Eviction policies. They know entries only by their standing, so the same code runs the store and
//! the miniatures behind the miss-ratio curve.

mod adaptive;
mod history;
mod picker;
mod scores;
mod standing;

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use shoal_map::{Eviction, EvictionPolicy};

use crate::entry::Entry;
use crate::key::KeyId;
use crate::pace::Moment;
use crate::slab::Address;
use crate::tally::Census;
use adaptive::{Adaptive, Lessons};
use history::{Exit, History};
use picker::Picker;

pub use history::HISTORY_BYTES_PER_KEY;
pub use standing::Standing;

/// The entries that a policy chooses among.
pub trait Population {
    fn census(&self, only_with_ttl: bool) -> Census;

    /// Visits the wanted entries in the short stretch at `hand`, and moves it on. Returns how many
    /// entries the stretch has, wanted or not, or `None` if there are no stretches.
    fn scan(&mut self, hand: &mut u64, query: Query, visit: impl FnMut(Sighting, Details)) -> Option<usize>;

    /// The entry will be evicted shortly.
    fn prefetch(&self, _victim: &Sighting) {}
}

#[derive(Clone, Copy)]
pub struct Query {
    pub only_with_ttl: bool,
    pub protected: Option<bool>,
    /// Whether the visitor looks at [`Details`].
    pub detailed: bool,
}

impl Query {
    #[inline]
    pub fn wants(self, standing: Standing) -> bool {
        (standing.has_ttl() | !self.only_with_ttl) & (self.protected != Some(!standing.is_protected()))
    }
}

/// An entry as a scan saw it. If its standing has changed since, it is no longer the victim.
#[derive(Clone, Copy)]
pub struct Sighting {
    /// Means something to the population alone.
    pub place: u64,
    pub address: Address,
    pub standing: Standing,
}

#[derive(Clone, Copy, Default)]
pub struct Details {
    pub bytes: u32,
    pub cost_ms: u32,
    /// Meaningless unless the standing says that there is a TTL.
    pub expires_at_ms: u64,
}

impl Details {
    pub fn of(entry: Entry<'_>) -> Self {
        Self {
            bytes: entry.bytes().try_into().unwrap_or(u32::MAX),
            cost_ms: entry.cost_ms().unwrap_or(0),
            expires_at_ms: entry.expires_at_ms().unwrap_or(0),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Evict,
    /// From the protected segment to probation. The caller then picks again.
    Demote,
}

pub struct Policy {
    /// The picker's policy, as an index into `EvictionPolicy::ALL`, for those who hold a vnode's
    /// lock: the picker locks vnodes, so they must not wait for it.
    kind: AtomicU8,
    history: History,
    adaptive: Adaptive,
    picker: Mutex<Picker>,
}

impl Policy {
    pub fn new(max_keys: u64) -> Self {
        let policy = Self {
            kind: AtomicU8::new(0),
            history: History::new(max_keys),
            adaptive: Adaptive::default(),
            picker: Mutex::default(),
        };
        policy.configure(Eviction::default());
        policy
    }

    pub fn configure(&self, eviction: Eviction) {
        let mut picker = self.picker.lock();
        picker.configure(eviction);
        let kind = EvictionPolicy::ALL.iter().position(|&policy| policy == eviction.policy);
        self.kind.store(kind.expect("ALL lists every policy") as u8, Relaxed);
    }

    #[inline]
    fn kind(&self) -> EvictionPolicy {
        EvictionPolicy::ALL[usize::from(self.kind.load(Relaxed))]
    }

    pub fn frequency(&self, standing: Standing, moment: Moment) -> Option<u8> {
        match self.kind() {
            EvictionPolicy::Lfu => Some(scores::frequency(standing, moment)),
            EvictionPolicy::Adaptive | EvictionPolicy::CostAware => Some(standing.heat()),
            _ => None,
        }
    }

    /// What an hour leaves of a heat, if this policy's heat fades with real time.
    pub fn decay_per_hour(&self) -> Option<f64> {
        (self.kind() == EvictionPolicy::CostAware)
            .then(|| self.picker.lock().eviction().weights.decay_per_hour)
    }

    #[inline]
    pub fn prefetch(&self, id: KeyId) {
        self.history.prefetch(id);
    }

    /// The standing of a new entry. It is unopposed if it takes no other entry's place.
    #[inline]
    pub fn admit(&self, id: KeyId, unopposed: bool, moment: Moment) -> Standing {
        let new = Standing::default().used_at(moment);
        match self.kind() {
            EvictionPolicy::Adaptive if self.history.take(id) || unopposed => new.protected(),
            // The history does not keep the time of the earlier use, only that it was lately.
            EvictionPolicy::LruK if self.history.take(id) => {
                new.with_heat(scores::heat_of_gap(moment.ticks_per_fill))
            }
            _ => new,
        }
    }

    #[inline]
    pub fn after_read(&self, standing: Standing, id: KeyId, moment: Moment) -> Standing {
        let standing = match self.kind() {
            EvictionPolicy::Adaptive => return self.adaptive.after_read(standing, id, moment),
            EvictionPolicy::Slru => standing.protected(),
            EvictionPolicy::Lfu => standing.with_heat(scores::frequency(standing, moment).saturating_add(1)),
            EvictionPolicy::LruK => standing.with_heat(scores::heat_of_gap(standing.age(moment))),
            EvictionPolicy::CostAware => standing.with_heat(standing.heat().saturating_add(1)),
            EvictionPolicy::Lru | EvictionPolicy::Ttl | EvictionPolicy::Random | EvictionPolicy::None => {
                standing
            }
        };
        standing.used_at(moment)
    }

    /// Learning goes by misses and not by writes, since not every client writes back what it missed.
    #[inline]
    pub fn after_miss(&self, id: KeyId) {
        if self.kind() == EvictionPolicy::Adaptive
            && let Some((exit, age)) = self.history.claim(id)
        {
            self.adaptive.count_return(exit, age);
        }
    }

    /// Overwriting makes an entry recent, but says nothing of whether anyone reads it.
    #[inline]
    pub fn after_write(&self, standing: Standing, moment: Moment) -> Standing {
        match self.kind() {
            EvictionPolicy::Lfu => standing.with_heat(scores::frequency(standing, moment)).used_at(moment),
            _ => standing.used_at(moment),
        }
    }

    /// `None` if nothing may be evicted.
    pub fn pick(&self, population: &mut impl Population, moment: Moment) -> Option<(Sighting, Verdict)> {
        self.picker.lock().pick(population, self, moment)
    }

    pub fn after_eviction(&self, standing: Standing, id: impl FnOnce() -> KeyId) {
        match self.kind() {
            EvictionPolicy::Adaptive => self.history.record(id(), self.adaptive.after_eviction(standing)),
            EvictionPolicy::LruK => self.history.record(id(), Exit::Unread),
            _ => {}
        }
    }

    /// Keeps the history within what the entries are charged for it, when they leave by other ways.
    pub fn shrink_history(&self, keys: u64) {
        if self.history.is_in_use() {
            self.history.fit(keys);
        }
    }

    fn after_refill(
        &self,
        lessons: &mut Lessons,
        census: Census,
        last_victim: Option<&Sighting>,
        moment: Moment,
    ) {
        if matches!(self.kind(), EvictionPolicy::Adaptive | EvictionPolicy::LruK) {
            self.history.fit(census.keys);
        }
        if let (EvictionPolicy::Adaptive, Some(victim)) = (self.kind(), last_victim) {
            self.adaptive.learn(lessons, census.keys, victim.standing, moment);
        }
    }
}

/// Whether a cache is still filling, well short of having to evict.
#[inline]
pub fn has_spare_room(used_bytes: u64, capacity_bytes: u64) -> bool {
    used_bytes < capacity_bytes - capacity_bytes / 8
}
