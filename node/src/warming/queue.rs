//! The keys that a primary has yet to warm. Guesses come first, the likeliest ahead, since they are of use
//! for a moment only. Then come the keys that were asked for, and then the operator's lists, by rank.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use shoal_warming::{Guess, Key, Reason};

const GUESSES: usize = 128;
const GUESS_LIFE: Duration = Duration::from_secs(2);
/// What a key that was asked for costs besides its bytes.
const OVERHEAD_BYTES: usize = 48;

pub struct Job {
    pub key: Key,
    pub reason: Reason,
    /// Somebody asked for it, so it needs neither a cold cache nor credit.
    pub is_demanded: bool,
}

#[derive(Default)]
pub struct Queue {
    /// By improbability, and then by arrival.
    guesses: BTreeMap<(u8, Duration, Key), Reason>,
    requested: VecDeque<Key>,
    request_room_bytes: usize,
    listed: VecDeque<Job>,
    /// The latest from the operator, for the whole cluster.
    historical: Vec<Key>,
    predictive: Vec<Key>,
    /// Loads under way.
    pub running: usize,
    /// Patterns are acted on until then, whatever the hit rate.
    pub demanded_until: Duration,
}

impl Queue {
    pub fn new(request_room_bytes: usize) -> Self {
        Self { request_room_bytes, ..Self::default() }
    }

    pub fn waiting(&self) -> usize {
        self.guesses.len() + self.requested.len() + self.listed.len()
    }

    pub fn set_lists(&mut self, historical: Vec<Key>, predictive: Vec<Key>) {
        (self.historical, self.predictive) = (historical, predictive);
    }

    pub fn list_lengths(&self) -> [usize; 2] {
        [self.historical.len(), self.predictive.len()]
    }

    /// Leaves the keys that were asked for.
    pub fn clear(&mut self) {
        self.guesses.clear();
        self.listed.clear();
    }

    pub fn guess(&mut self, guess: Guess, now: Duration) {
        self.guesses.insert(((100.0 * (1.0 - guess.probability)) as u8, now, guess.key), guess.reason);
        if self.guesses.len() > GUESSES {
            self.guesses.pop_last();
        }
    }

    /// False if there is no room.
    pub fn request(&mut self, key: &[u8]) -> bool {
        let Some(left) = self.request_room_bytes.checked_sub(key.len() + OVERHEAD_BYTES) else {
            return false;
        };
        self.request_room_bytes = left;
        self.requested.push_back(key.into());
        true
    }

    pub fn is_listing(&self) -> bool {
        !self.listed.is_empty()
    }

    /// Starts on the lists of `reasons` afresh, and returns how many of their keys are this node's.
    pub fn list(&mut self, reasons: &[Reason], is_demanded: bool, is_own: impl Fn(&[u8]) -> bool) -> usize {
        self.listed.retain(|job| !reasons.contains(&job.reason));
        let before = self.listed.len();
        for rank in 0..self.historical.len().max(self.predictive.len()) {
            for (reason, list) in
                [(Reason::Predictive, &self.predictive), (Reason::Historical, &self.historical)]
            {
                let key = list.get(rank).filter(|key| reasons.contains(&reason) && is_own(key));
                self.listed.extend(key.map(|key| Job { key: key.clone(), reason, is_demanded }));
            }
        }
        self.listed.len() - before
    }

    pub fn next(&mut self, now: Duration) -> Option<Job> {
        while let Some(((_, made, key), reason)) = self.guesses.pop_first() {
            if now < made + GUESS_LIFE {
                return Some(Job { key, reason, is_demanded: false });
            }
        }
        let Some(key) = self.requested.pop_front() else { return self.listed.pop_front() };
        self.request_room_bytes += key.len() + OVERHEAD_BYTES;
        Some(Job { key, reason: Reason::Requested, is_demanded: true })
    }
}
