//! Turns the wall clock into one that timers can trust.

use std::time::Duration;

/// Plans come every 100 ms. A longer step is a stall or a clock being set, and times nothing out.
const LONGEST_STEP: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clock {
    /// Since the Unix epoch. For what is stored.
    pub wall: Duration,
    /// How far the wall clock has moved since the last plan, in either direction.
    pub jump: Duration,
    /// Never goes back, and never leaps.
    pub steady: Duration,
}

impl Clock {
    pub fn advance(&mut self, wall: Duration) -> Self {
        let steady = if self.steady.is_zero() {
            wall
        } else {
            self.steady + wall.saturating_sub(self.wall).min(LONGEST_STEP)
        };
        *self = Self { wall, jump: wall.abs_diff(self.wall), steady };
        *self
    }
}
