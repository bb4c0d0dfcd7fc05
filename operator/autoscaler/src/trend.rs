//! The recent course of one figure.

use std::collections::VecDeque;
use std::time::Duration;

/// Samples closer together than this share of the window are passed over.
const MOST_SAMPLES: u32 = 120;
/// A sudden jump lifts at most two of the three slopes between this many parts.
const PARTS: usize = 4;

#[derive(Clone, Debug, Default)]
pub(crate) struct Trend(VecDeque<(Duration, f64)>);

impl Trend {
    pub fn note(&mut self, now: Duration, value: f64, window: Duration) {
        self.0.retain(|(at, _)| *at <= now && now - *at <= window);
        if self.0.back().is_none_or(|(at, _)| now - *at >= window / MOST_SAMPLES) {
            self.0.push_back((now, value));
        }
    }

    /// The rise in a second that has held all through the window. Noise and jumps give none.
    pub fn steady_rise(&self) -> f64 {
        self.slopes().into_iter().reduce(f64::min).map_or(0.0, |slope| slope.max(0.0))
    }

    /// The rise in a second at the end of the window.
    pub fn latest_rise(&self) -> f64 {
        self.slopes().last().map_or(0.0, |slope| slope.max(0.0))
    }

    /// Between the means of equal parts of the samples. None unless each part has two.
    fn slopes(&self) -> Vec<f64> {
        let size = self.0.len() / PARTS;
        if size < 2 {
            return Vec::new();
        }
        let (first, origin) = (self.0.len() % PARTS, self.0[0].0);
        let means: [_; PARTS] = std::array::from_fn(|part| {
            let samples = self.0.range(first + part * size..).take(size);
            let add = |sum: (f64, f64), (at, value): &(Duration, f64)| {
                (sum.0 + (*at - origin).as_secs_f64(), sum.1 + value)
            };
            let (seconds, value) = samples.fold((0.0, 0.0), add);
            (seconds / size as f64, value / size as f64)
        });
        means.windows(2).map(|pair| (pair[1].1 - pair[0].1) / (pair[1].0 - pair[0].0)).collect()
    }
}
