//! The load of a cluster, as one reading shows it.

/// With fewer reads a second than this in the whole cluster, the hit rate says nothing.
const IDLE_READS: f64 = 1.0;
const SATURATED_CPU: f64 = 0.95;
/// With fewer commands a second than this, one slow command is the 99th percentile.
const QUIET_COMMANDS: f64 = 10.0;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Signals {
    pub hit_rate: f64,
    pub p99_seconds: f64,
    /// As a share of the cores requested. It can be above 1.
    pub cpu: f64,
    /// As a share of the budget.
    pub memory: f64,
    pub commands_per_second: f64,
    pub reads_per_second: f64,
    pub evictions_per_second: f64,
    /// `None` while the nodes have seen too few reads.
    pub curve: Option<Curve>,
}

/// The hit rate with each of [`Curve::FACTORS`] times the memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Curve(pub [f64; 5]);

impl Curve {
    pub const FACTORS: [f64; 5] = [0.5, 0.75, 1.0, 1.5, 2.0];
    const ACTUAL: usize = 2;

    /// What `factor` times the memory adds to the hit rate. No memory is taken to mean no hits, and
    /// more than the curve covers to add nothing further.
    fn change(&self, factor: f64) -> f64 {
        let (mut left, mut left_rate) = (0.0, 0.0);
        for (right, rate) in Self::FACTORS.into_iter().zip(self.0) {
            if factor <= right {
                let between = left_rate + (rate - left_rate) * (factor - left) / (right - left);
                return between - self.0[Self::ACTUAL];
            }
            (left, left_rate) = (right, rate);
        }
        left_rate - self.0[Self::ACTUAL]
    }
}

impl Signals {
    pub(crate) fn is_idle(&self) -> bool {
        self.reads_per_second < IDLE_READS
    }

    pub(crate) fn is_quiet(&self) -> bool {
        self.commands_per_second < QUIET_COMMANDS
    }

    /// Clients may want more than they get.
    pub(crate) fn is_saturated(&self) -> bool {
        self.cpu >= SATURATED_CPU
    }

    pub(crate) fn is_evicting(&self) -> bool {
        self.evictions_per_second > 0.0
    }

    /// What `factor` times the memory would add to the hit rate. Only the curve's differences are
    /// used, since it remembers further back than a reading does.
    pub(crate) fn hit_rate_change(&self, factor: f64) -> f64 {
        match &self.curve {
            _ if self.is_idle() => 0.0,
            Some(curve) => curve.change(factor),
            // Every key is taken to be as useful as any other, and more memory to be of no use.
            None => self.hit_rate * (factor.min(1.0) - 1.0),
        }
    }

    /// The first signal that cannot be true, by the name of its query.
    pub(crate) fn absurdity(&self) -> Option<(&'static str, f64)> {
        // Sums of rates can come out a rounding error above 1.
        const WHOLE: f64 = 1.001;
        let ranges = [
            ("hitRate", self.hit_rate, WHOLE),
            ("p99Latency", self.p99_seconds, f64::MAX),
            ("cpu", self.cpu, f64::MAX),
            // A node is over its budget for moments. A percentage is over it by far.
            ("memory", self.memory, 2.0),
            ("commands", self.commands_per_second, f64::MAX),
            ("reads", self.reads_per_second, f64::MAX),
            ("evictions", self.evictions_per_second, f64::MAX),
        ];
        let curve = self.curve.iter().flat_map(|curve| curve.0).map(|rate| ("projectedHitRate", rate, WHOLE));
        let is_absurd = |(_, value, most): &(_, f64, f64)| !(0.0..=*most).contains(value);
        ranges.into_iter().chain(curve).find(is_absurd).map(|(name, value, _)| (name, value))
    }
}
