//! Finds the most frequent keys among samples, in a fixed number of counters.

use parking_lot::Mutex;

use super::{Counts, Name};

/// The counters that a key may take.
const WAYS: usize = 4;
/// What a key keeps of its lead for the next round at most, so that past fame soon wears off.
const KEPT_LEAD: u32 = 64;

pub struct Sketch(Box<[Mutex<[Counter; WAYS]>]>);

#[derive(Default)]
struct Counter {
    id: u64,
    /// The key's samples, less those of the keys that wanted its place.
    lead: u32,
    /// Since the key took the counter, so it is never too high.
    reads: u64,
    /// From the second sample on. Most keys get only one, and cost no allocation.
    name: Option<Name>,
}

impl Sketch {
    pub fn new(counters: usize) -> Self {
        Self((0..counters / WAYS).map(|_| Mutex::default()).collect())
    }

    /// One sample, which stands for `reads`.
    pub fn add(&self, hash: u64, db: u8, key: &[u8], reads: u64) {
        let id = hash ^ u64::from(db);
        let mut bucket = self.0[id as usize % self.0.len()].lock();
        if let Some(own) = bucket.iter_mut().find(|counter| counter.id == id) {
            (own.lead, own.reads) = (own.lead.saturating_add(1), own.reads + reads);
            own.name.get_or_insert_with(|| Name { db, key: key.into() });
        } else if let Some(weakest) = bucket.iter_mut().min_by_key(|counter| counter.lead) {
            match weakest.lead {
                0 | 1 => *weakest = Counter { id, lead: 1, reads, name: None },
                _ => weakest.lead -= 1,
            }
        }
    }

    /// The reads since the last call.
    pub fn harvest(&self) -> Counts {
        let mut counts = Counts::new();
        for bucket in &self.0 {
            for counter in bucket.lock().iter_mut() {
                match std::mem::take(&mut counter.reads) {
                    0 => *counter = Counter::default(),
                    reads => counts.extend(counter.name.clone().map(|name| (name, reads))),
                }
                counter.lead = (counter.lead / 2).min(KEPT_LEAD);
            }
        }
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_with_a_thousandth_of_the_samples_each_stand_out() {
        let (sketch, mut random) = (Sketch::new(4096), fastrand::Rng::with_seed(1));
        let frequent: Vec<u64> = (0..50).map(|_| random.u64(..)).collect();
        for sample in 0..100_000 {
            let hash = if sample % 20 == 0 { frequent[sample / 20 % 50] } else { random.u64(..) };
            sketch.add(hash, 0, &hash.to_le_bytes(), 10);
        }
        let counts = sketch.harvest();
        assert_eq!(counts.len(), frequent.len());
        assert!(counts.iter().all(|(_, reads)| (700..=1000).contains(reads)), "{counts:?}");
        assert!(sketch.harvest().is_empty());
    }
}
