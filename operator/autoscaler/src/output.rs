//! What the autoscaler answers.

use crate::{Signals, State};

#[derive(Clone, Debug, PartialEq)]
pub struct Decision {
    /// To store, and only then to act on. If storing fails, drop the whole decision.
    pub state: State,
    pub reason: Reason,
    /// Has no figures from the reading unless it tells of a step, so that it seldom changes.
    pub message: String,
    /// Where the next step would lead, were there no cooldown. `None` on a hold, as are the next two.
    pub recommended: Option<usize>,
    pub score: Option<f64>,
    pub signals: Option<Signals>,
    pub events: Vec<Event>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub reason: Reason,
    pub message: String,
}

/// Why nothing can be decided now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hold {
    pub reason: Reason,
    pub message: String,
}

impl Hold {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

/// Of a decision or an event. A variant prints in the form that Kubernetes wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Steady,
    CoolingDown,
    AtMaximum,
    ScaledUp,
    ScaledDown,
    Recommended,

    Paused,
    ClusterChanging,
    Settling,
    SizeKept,

    SecretUnreadable,
    QueryFailed,
    NoData,
    PartialData,
    StaleData,
    InvalidData,

    ModelTuned,
    NodesIgnored,
}

impl Reason {
    /// A hold that will not end by itself.
    pub fn is_fault(self) -> bool {
        use Reason::*;
        matches!(self, SecretUnreadable | QueryFailed | NoData | PartialData | StaleData | InvalidData)
    }

    pub fn is_hold(self) -> bool {
        self.is_fault()
            || matches!(self, Self::Paused | Self::ClusterChanging | Self::Settling | Self::SizeKept)
    }

    pub fn is_warning(self) -> bool {
        self.is_fault() || matches!(self, Self::AtMaximum | Self::NodesIgnored)
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Debug::fmt(self, f)
    }
}
