//! What must outlive an operator, and how it combines with `spec.nodes`.

use std::time::Duration;

use crate::{Baseline, Mode, Model, Policy};

#[derive(Clone, Debug, PartialEq)]
pub struct State {
    /// The count that the cluster is held to.
    pub nodes: usize,
    /// `spec.nodes` as it was last seen, by which a change of it is told.
    pub spec_nodes: usize,
    pub last_step: Option<Step>,
    pub model: Model,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    /// Both cooldowns count from here.
    pub at: Duration,
    pub from: usize,
    pub to: usize,
    /// Its cause, and each signal.
    pub message: String,
    /// Present while the model is still to learn from the step.
    pub baseline: Option<Baseline>,
}

impl State {
    /// Of a cluster that has never been autoscaled.
    pub fn new(spec_nodes: usize) -> Self {
        Self { nodes: spec_nodes, spec_nodes, last_step: None, model: Model::default() }
    }

    /// Of a cluster that has `running` nodes and no stored state. The edit that adds autoscaling
    /// often drops `spec.nodes`, whose default must not shrink the cluster.
    pub fn first(policy: Option<&Policy>, spec_nodes: usize, running: usize) -> Self {
        Self {
            nodes: if policy.is_some() { spec_nodes.max(running) } else { spec_nodes },
            ..Self::new(spec_nodes)
        }
    }
}

/// The count that the planner is given. No edit shrinks an autoscaled cluster as a side effect:
/// only a lower `maxNodes` does, or a new `spec.nodes` once the autoscaler has let go.
pub fn nodes_in_force(policy: Option<&Policy>, spec_nodes: usize, state: &State) -> usize {
    let is_edited = spec_nodes != state.spec_nodes;
    match policy.filter(|policy| policy.mode == Mode::Auto) {
        Some(policy) if is_edited => policy.bound(state.nodes.max(spec_nodes)),
        Some(policy) => policy.bound(state.nodes),
        None if is_edited => spec_nodes,
        None => state.nodes.max(spec_nodes),
    }
}
