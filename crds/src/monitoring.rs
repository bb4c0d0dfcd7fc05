//! `spec.monitoring`. The comments on fields are the text of `kubectl explain`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct MonitoringSpec {
    /// Keep a PodMonitor for the nodes, or where that resource is not installed, put `prometheus.io`
    /// annotations on their pods. Nodes serve /metrics either way.
    pub enabled: bool,
    /// Further labels for the PodMonitor, such as the `release` that a Prometheus selects it by.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub pod_monitor_labels: BTreeMap<String, String>,
}

impl Default for MonitoringSpec {
    fn default() -> Self {
        Self { enabled: true, pod_monitor_labels: BTreeMap::new() }
    }
}
