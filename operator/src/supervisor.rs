//! Runs the planner for one cluster: listens to its nodes, stores each new map and then pushes it.
//! The same on every platform, and apart from any reconcile loop, so that nothing but the store
//! stands between a failure and its failover.

mod actions;
mod clock;
mod heartbeat;
mod history;
mod ledger;
mod nodes;
mod planning;
mod platform;
mod push;

use std::collections::BTreeMap;
use std::sync::Arc;

use shoal_api::Identity;
use shoal_api::tls::{Credentials, Serving};
use shoal_map::{NodeId, SecretValues};
use shoal_planner::{Process, Spec};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::metrics::Meter;

pub use platform::{Platform, Record, Status, StoreError, Version};

/// The platform's view of a cluster's processes, those that are stopping included.
pub type Processes = BTreeMap<NodeId, Process>;

#[derive(Clone, Debug, PartialEq)]
pub struct Desired {
    pub spec: Spec,
    /// Comes back in each [`Status`] that was planned from this spec.
    pub generation: i64,
}

pub struct Inputs {
    /// The UID that nodes were given as `--cluster-id`.
    pub cluster: String,
    /// Issued for [`crate::pki::Role::Operator`].
    pub credentials: Credentials,
    pub desired: watch::Receiver<Desired>,
    /// Must be complete from the start: a process that is left out is taken not to exist.
    pub processes: watch::Receiver<Processes>,
    /// Those that the settings name. They go to the nodes, and never into the map or the status.
    pub secrets: watch::Receiver<SecretValues>,
    /// For the nodes' client ports.
    pub serving: watch::Receiver<Option<Serving>>,
    pub meter: Arc<Meter>,
}

/// Stops when dropped, and leaves the nodes running. Two for one cluster do no harm.
pub struct Supervisor {
    _tasks: JoinSet<()>,
}

impl Supervisor {
    /// Logs in the tracing span that is current.
    pub fn start<P: Platform>(platform: Arc<P>, inputs: Inputs) -> Self {
        let mut tasks = JoinSet::new();
        let actions = actions::Actions::start(&platform, inputs.meter.clone(), &mut tasks);
        let nodes = nodes::Nodes::new(
            Identity::operator(&inputs.cluster),
            inputs.credentials,
            inputs.secrets,
            inputs.serving,
        );
        spawn(&mut tasks, history::keep(platform.clone(), nodes.history(), inputs.desired.clone()));
        let ledger = ledger::Ledger::new(platform);
        let planning =
            planning::Planning::new(inputs.desired, inputs.processes, nodes, ledger, actions, inputs.meter);
        spawn(&mut tasks, planning.run());
        Self { _tasks: tasks }
    }
}

fn spawn(tasks: &mut JoinSet<()>, task: impl Future<Output = ()> + Send + 'static) {
    tasks.spawn(tracing::Instrument::in_current_span(task));
}
