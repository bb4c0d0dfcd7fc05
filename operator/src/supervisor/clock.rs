//! Measures silence in the time that this process was there to listen.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// The clock is read on every tick and every report, so a longer gap between two readings means
/// that this process was frozen or starved, with reports perhaps waiting in its sockets.
const LONGEST_STEP: Duration = Duration::from_millis(150);

pub struct AwakeClock(Mutex<Reading>);

struct Reading {
    at: Instant,
    awake: Duration,
}

impl AwakeClock {
    pub fn new() -> Self {
        Self(Mutex::new(Reading { at: Instant::now(), awake: Duration::ZERO }))
    }

    pub fn now(&self) -> Duration {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).advance(Instant::now())
    }
}

impl Reading {
    fn advance(&mut self, to: Instant) -> Duration {
        self.awake += to.saturating_duration_since(self.at).min(LONGEST_STEP);
        self.at = to;
        self.awake
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_count_in_full_and_a_pause_counts_as_one_step() {
        let start = Instant::now();
        let mut reading = Reading { at: start, awake: Duration::ZERO };
        let mut read = |millis| reading.advance(start + Duration::from_millis(millis)).as_millis();
        assert_eq!([read(100), read(200), read(60_200), read(60_300)], [100, 200, 350, 450]);
    }
}
