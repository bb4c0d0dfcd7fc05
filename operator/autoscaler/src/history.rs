//! What the autoscaler has seen lately. It is not stored: without it the autoscaler only waits
//! longer before it shrinks a cluster, and has no forecast for a while.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Policy;
use crate::trend::Trend;
use crate::tuning::Trial;

#[derive(Clone, Debug, Default)]
pub struct History {
    /// The time that readings have covered. Holds neither count as quiet time nor undo any.
    pub(crate) watched: Duration,
    read_at: Option<Duration>,
    /// Commands a second.
    pub(crate) load: Trend,
    /// The data, in nodes' budgets.
    pub(crate) stored: Trend,
    /// The nodes needed if no key is to be evicted.
    pub(crate) keeping: Peaks,
    /// The nodes needed if keys that reads can do without may go.
    pub(crate) evicting: Peaks,
    /// Since when, in watched time, every reading has given cause to grow.
    pub(crate) pressed_since: Option<Duration>,
    /// The watched time of the last reading without evictions.
    pub(crate) roomy_at: Option<Duration>,
    /// The watched time of the last step up, and what twice the memory promised then.
    pub(crate) outgrown: Option<(Duration, f64)>,
    /// A count of nodes that the data did not fit on, and the data then, in nodes' budgets.
    pub(crate) too_few: Option<(usize, f64)>,
    /// The data at the last reading, in nodes' budgets.
    pub(crate) last_stored: f64,
    pub(crate) trial: Trial,
    /// Under `recommend`, the count that was last announced, and when.
    pub(crate) advice: Option<(usize, Duration)>,
}

impl History {
    pub(crate) fn advance(&mut self, policy: &Policy, nodes: usize, now: Duration) {
        match self.read_at.replace(now) {
            Some(before) => {
                self.watched += now.saturating_sub(before).min(policy.interval + policy.window / 2)
            }
            // Nothing says that the nodes were not needed a moment ago.
            None => self.needed(nodes, nodes),
        }
    }

    pub(crate) fn needed(&mut self, keeping: usize, evicting: usize) {
        self.keeping.0.insert(keeping, self.watched);
        self.evicting.0.insert(evicting, self.watched);
    }
}

/// For each count of nodes, the watched time at which it was last needed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Peaks(BTreeMap<usize, Duration>);

impl Peaks {
    pub fn highest(&self, watched: Duration, period: Duration) -> usize {
        let is_recent = |at: Duration| at == watched || watched - at < period;
        self.0.iter().rfind(|(_, at)| is_recent(**at)).map_or(0, |(nodes, _)| *nodes)
    }
}
