//! What the planner answers.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shoal_map::NodeId;

use crate::{State, words};

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// To store by compare-and-swap, and only then to push. Its epoch is always a new one. If
    /// storing fails, drop the whole plan.
    pub state: Option<State>,
    /// The platform runs the ordinals below this, and no others.
    pub processes: usize,
    /// The platform replaces this node's process, if that is still outdated and not terminating.
    /// Repeated in every plan until the observation changes.
    pub restart: Option<NodeId>,
    /// Each comes once.
    pub events: Vec<Event>,
    pub summary: Summary,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub reason: Reason,
    pub message: String,
}

/// The cluster as its status shows it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// Nodes that are alive and serving.
    pub ready_nodes: usize,
    /// Every vnode has a primary and all its copies, on live nodes.
    pub whole: bool,
    /// Vnodes with fewer whole copies on live nodes than they have had.
    pub vnodes_short: usize,
    /// Vnodes without a live primary.
    pub vnodes_unserved: usize,
    /// Any one node may be stopped now. The disruption budget allows one eviction if so, else none.
    pub may_disrupt: bool,
    /// There are just as many zones, or else hosts, as copies, so each of them holds every key.
    pub mirrored: bool,
    /// The cluster is as the spec says, with whole copies and nothing left to do.
    pub ready: Condition,
    /// Work toward the spec is under way.
    pub reconciling: Condition,
    /// That work cannot go on without help.
    pub stalled: Condition,
    /// Copies are missing or lag, or vnodes are not served.
    pub degraded: Condition,
    /// `None` when no move is under way.
    pub progress: Option<Progress>,
    pub last_loss: Option<Loss>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub holds: bool,
    pub reason: Reason,
    pub message: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Vnodes that are not yet where they belong.
    pub vnodes_left: usize,
    /// Still to be copied.
    pub bytes_left: u64,
}

/// More copies were lost than the write quorum covers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loss {
    /// Since the Unix epoch.
    pub at: Duration,
    /// Vnodes that started again empty.
    pub emptied: usize,
    /// Vnodes that went on from a copy that may lack the latest writes.
    pub behind: usize,
}

impl std::fmt::Display for Loss {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("More copies were lost than the write quorum covers.")?;
        for (count, fate) in
            [(self.emptied, "started again empty"), (self.behind, "may lack the latest writes")]
        {
            if count > 0 {
                write!(f, " {} {fate}.", words::vnodes(count))?;
            }
        }
        Ok(())
    }
}

macro_rules! reasons {
    (normal: $($normal:ident)*; warning: $($warning:ident)*;) => {
        /// Why a condition holds or does not, or what an event marks.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum Reason {
            #[default]
            $($normal,)*
            $($warning,)*
        }

        impl Reason {
            /// The variant's name, which is in the form that Kubernetes wants.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$normal => stringify!($normal),)*
                    $(Self::$warning => stringify!($warning),)*
                }
            }

            /// Whether an event with this reason is a warning.
            pub fn is_warning(self) -> bool {
                matches!(self, $(Self::$warning)|*)
            }
        }
    };
}

reasons! {
    normal: AsExpected Paused Created WaitingForNodes NodeJoined NodeReturned NodeDraining NodeReleased
        NodeRemoved Moving MoveStarted MoveFinished Rebalancing RollingOut SettingsChanged Promoted
        NodeRestored;
    warning: NodeDown NodeRestarted NodeReplaced NodeCannotStart NodesUnreachable CopiesMissing VnodesUnavailable
        WritesRefused ReplicaLagging BatchTimedOut DataDoesNotFit DataLost MapRebuilt MapNotStored
        DiskFull DiskFailed DiskKeyMissing DiskOutdated LogTailCut FilesSetAside;
}
