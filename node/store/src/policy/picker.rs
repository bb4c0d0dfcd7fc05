//! Finds victims without keeping entries in any list.
//!
//! A hand goes round the index. For each batch it scores the next couple of thousand entries and
//! keeps the worst few, so an eviction costs a fixed number of looks. A store no larger than that
//! window is evicted in exact order.

use shoal_map::{Eviction, EvictionPolicy};

use super::adaptive::{Adaptive, Lessons};
use super::{Details, Population, Query, Sighting, Standing, Verdict, scores};
use crate::pace::Moment;
use crate::tally::Census;

const BATCH: usize = 64;
const LOOKS_PER_VICTIM: usize = 32;
/// These looks read the entry and not only its slot.
const DETAILED_LOOKS_PER_VICTIM: usize = 16;
/// Where few entries qualify, the hand gives up on a full window after this many of any kind.
const MAX_LOOKS: usize = 8 * BATCH * LOOKS_PER_VICTIM;
const SLRU_PROBATION_SHARE: f32 = 0.2;
const MAX_DEMOTIONS_IN_A_ROW: u32 = 16;

#[derive(Default)]
struct Queue {
    hand: u64,
    /// The next victim is last.
    batch: Vec<Sighting>,
}

#[derive(Default)]
pub struct Picker {
    eviction: Eviction,
    /// For probation and for protected entries. Policies without segments use the first.
    queues: [Queue; 2],
    lessons: Lessons,
    demotions_in_a_row: u32,
    batches: u64,
    scored: Vec<(f64, Sighting)>,
}

impl Picker {
    pub fn eviction(&self) -> Eviction {
        self.eviction
    }

    pub fn configure(&mut self, eviction: Eviction) {
        if eviction != self.eviction {
            self.eviction = eviction;
            self.queues.iter_mut().for_each(|queue| queue.batch.clear());
        }
    }

    pub fn pick(
        &mut self,
        population: &mut impl Population,
        policy: &super::Policy,
        moment: Moment,
    ) -> Option<(Sighting, Verdict)> {
        let (query, census, verdict) = self.plan(population)?;
        let other = Query { protected: query.protected.map(|protected| !protected), ..query };
        // The counts are a moment old, so the segment that they chose may have emptied since.
        for (query, verdict) in [(query, verdict), (other, Verdict::Evict)] {
            let queue = usize::from(query.protected == Some(true));
            if self.queues[queue].batch.is_empty() {
                self.refill(queue, population, query, census, moment);
                policy.after_refill(&mut self.lessons, census, self.queues[queue].batch.first(), moment);
            }
            if let Some(victim) = self.queues[queue].batch.pop() {
                self.demotions_in_a_row =
                    if verdict == Verdict::Demote { self.demotions_in_a_row + 1 } else { 0 };
                return Some((victim, verdict));
            }
        }
        None
    }

    /// Which entries the next victim is among, and what is to become of it.
    fn plan(&self, population: &impl Population) -> Option<(Query, Census, Verdict)> {
        let policy = self.eviction.policy;
        let only_with_ttl = self.eviction.only_with_ttl
            || (policy == EvictionPolicy::Ttl && population.census(true).keys > 0);
        let census = population.census(only_with_ttl);
        let protected_exceeds =
            |probation: f32| census.protected_bytes as f32 > (1.0 - probation) * census.bytes as f32;
        let (protected, verdict) = match policy {
            EvictionPolicy::None => return None,
            EvictionPolicy::Adaptive => {
                (Some(protected_exceeds(self.lessons.probation_share)), Verdict::Evict)
            }
            EvictionPolicy::Slru => match protected_exceeds(SLRU_PROBATION_SHARE) {
                true if self.demotions_in_a_row < MAX_DEMOTIONS_IN_A_ROW => (Some(true), Verdict::Demote),
                // Far over its share, the protected segment gives up its oldest rather than stall a write.
                over => (Some(over), Verdict::Evict),
            },
            _ => (None, Verdict::Evict),
        };
        let detailed = matches!(policy, EvictionPolicy::CostAware | EvictionPolicy::Ttl);
        (census.keys > 0).then_some((Query { only_with_ttl, protected, detailed }, census, verdict))
    }

    fn refill(
        &mut self,
        queue: usize,
        population: &mut impl Population,
        query: Query,
        census: Census,
        moment: Moment,
    ) {
        self.batches += 1;
        let (weights, salt) = (self.eviction.weights, self.batches.wrapping_mul(0xa076_1d64_78bd_642f));
        let by_standing =
            |score: fn(Standing, Moment) -> f64| move |seen: Sighting, _| score(seen.standing, moment);
        let mut scan =
            Scan { population, query, census, queue: &mut self.queues[queue], scored: &mut self.scored };
        match self.eviction.policy {
            EvictionPolicy::Adaptive => scan.run(|seen, _| Adaptive::score(seen.standing, moment).into()),
            EvictionPolicy::Lfu => scan.run(by_standing(scores::lfu)),
            EvictionPolicy::LruK => scan.run(by_standing(scores::lru_k)),
            EvictionPolicy::CostAware => {
                scan.run(|seen, details| scores::cost_aware(seen.standing, details, &weights, moment))
            }
            EvictionPolicy::Ttl => scan.run(|seen, details| scores::ttl(seen.standing, details, moment)),
            EvictionPolicy::Random => scan.run(|seen, _| scores::random(seen, salt)),
            EvictionPolicy::Lru | EvictionPolicy::Slru | EvictionPolicy::None => {
                scan.run(|seen, _| seen.standing.age(moment).into());
            }
        }
    }
}

/// One move of a hand.
struct Scan<'a, P> {
    population: &'a mut P,
    query: Query,
    census: Census,
    queue: &'a mut Queue,
    scored: &'a mut Vec<(f64, Sighting)>,
}

impl<P: Population> Scan<'_, P> {
    fn run(&mut self, score: impl Fn(Sighting, Details) -> f64) {
        let looks_per_victim = if self.query.detailed { DETAILED_LOOKS_PER_VICTIM } else { LOOKS_PER_VICTIM };
        let everyone = self.population.census(false).keys as usize;
        // Entries that may not be evicted do not count towards the window.
        let dilution = everyone as f64 / self.census.keys.max(1) as f64;
        let window = (((BATCH * looks_per_victim) as f64 * dilution) as usize).min(MAX_LOOKS).min(everyone);
        let (scored, mut looks) = (&mut *self.scored, 0);
        scored.clear();
        while looks < window || (scored.is_empty() && looks < everyone) {
            let visit = |seen, details| scored.push((score(seen, details), seen));
            let Some(looked) = self.population.scan(&mut self.queue.hand, self.query, visit) else { break };
            looks += looked.max(1);
            if self.query.only_with_ttl && scored.len() >= self.census.keys as usize {
                break;
            }
        }
        let eligible =
            if self.query.protected.is_some() { (looks as f64 / dilution) as usize } else { scored.len() };
        // Never more than the worst quarter, which keeps the newest of a small segment safe.
        let victims = (eligible / looks_per_victim).min(scored.len() / 4).clamp(1, BATCH);
        let worst_first = |a: &(f64, Sighting), b: &(f64, Sighting)| b.0.total_cmp(&a.0);
        if scored.len() > victims {
            scored.select_nth_unstable_by(victims, worst_first);
            scored.truncate(victims);
        }
        scored.sort_unstable_by(worst_first);
        self.queue.batch.extend(scored.iter().rev().map(|(_, seen)| *seen));
        self.queue.batch.iter().for_each(|seen| self.population.prefetch(seen));
    }
}
