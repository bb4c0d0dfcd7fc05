//! What the autoscaler is told about a cluster, and whether a reading of it can be trusted.

use std::time::Duration;

use crate::{Hold, Policy, Reason, Signals};

#[derive(Clone, Debug, PartialEq)]
pub struct Cluster {
    /// `spec.nodes`.
    pub spec_nodes: usize,
    /// Copies of each key, where there are that many nodes.
    pub factor: usize,
    pub evicts: Evicts,
    pub activity: Activity,
}

/// The keys that a full node may give up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evicts {
    Any,
    OnlyWithTtl,
    Nothing,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Activity {
    /// Whole and at its size, with the same map for `lasted`.
    Calm {
        lasted: Duration,
        reading: Result<Reading, Hold>,
    },
    /// It starts, moves data, fails over, rolls out or lacks a node.
    Changing,
    Paused,
    /// A move has stalled because the data does not fit on fewer nodes.
    DoesNotFit,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    pub signals: Signals,
    /// The nodes whose samples span the window.
    pub nodes: f64,
    /// Of the latest sample of the node that was scraped longest ago.
    pub age_seconds: f64,
}

impl Activity {
    pub(crate) fn signals(&self, policy: &Policy, nodes: usize) -> Result<&Signals, Hold> {
        let (lasted, reading) = match self {
            Self::Calm { lasted, reading } => (*lasted, reading),
            Self::Paused => return Err(Hold::new(Reason::Paused, "The cluster is paused")),
            Self::Changing | Self::DoesNotFit => {
                let message = "No decision is made until the cluster is ready and no data moves";
                return Err(Hold::new(Reason::ClusterChanging, message));
            }
        };
        let signals = reading.as_ref().map_err(Hold::clone).and_then(|it| it.trusted(policy, nodes));
        // A reading must not reach back into a move, or to a process that has been replaced. New
        // nodes get a second window, since Prometheus takes a while to find them.
        let wait = match signals.as_ref().map_err(|hold| hold.reason) {
            Err(Reason::SecretUnreadable | Reason::QueryFailed) => Duration::ZERO,
            Err(Reason::NoData | Reason::PartialData) => 2 * policy.window,
            _ => policy.window,
        };
        if lasted < wait {
            let message = "Waiting for a whole window of samples of the cluster as it is now";
            return Err(Hold::new(Reason::Settling, message));
        }
        signals
    }
}

impl Reading {
    fn trusted(&self, policy: &Policy, nodes: usize) -> Result<&Signals, Hold> {
        let oldest = policy.window.mul_f64(0.75);
        let own = [("nodes", self.nodes), ("sampleAge", self.age_seconds)];
        let absurdity = own.into_iter().find(|(_, value)| !value.is_finite()).or(self.signals.absurdity());
        if let Some((query, value)) = absurdity {
            Err(Hold::new(
                Reason::InvalidData,
                format!("The query {query} gave {value}, which is out of range"),
            ))
        } else if self.age_seconds > oldest.as_secs_f64() {
            let message = format!(
                "A node's latest sample is over {oldest:?} old: scrape more often, or lengthen prometheus.window"
            );
            Err(Hold::new(Reason::StaleData, message))
        } else if self.nodes != nodes as f64 {
            let message =
                format!("Prometheus has samples of {} nodes, and the cluster has {nodes}", self.nodes);
            Err(Hold::new(Reason::PartialData, message))
        } else {
            Ok(&self.signals)
        }
    }
}
