//! The Events of one cluster.

use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use serde_json::json;

use super::cluster::Cluster;
use super::{OPERATOR, call, plain};

/// The API server refuses an Event with a longer note.
const NOTE_BYTES: usize = 1024;

impl Cluster {
    pub async fn warn(&self, reason: &str, message: &str) {
        self.try_event(reason, true, message).await;
    }

    /// Logs, and publishes an Event if it can.
    pub async fn try_event(&self, reason: &str, is_warning: bool, message: &str) {
        if let Err(error) = self.create_event(reason, is_warning, message).await {
            tracing::warn!(%error, "cannot publish an event");
        }
    }

    /// kube's recorder would fold Events with one reason together, and keep only the first note.
    pub async fn create_event(&self, reason: &str, is_warning: bool, message: &str) -> anyhow::Result<()> {
        tracing::info!(reason, note = message, "event");
        let now = Timestamp::now();
        let mut regarding = self.owner.reference();
        regarding["namespace"] = self.owner.namespace.clone().into();
        let event: Event = serde_json::from_value(json!({
            "metadata": {"name": format!("{}.{:x}", self.owner.name, now.as_nanosecond())},
            "eventTime": MicroTime(now),
            "type": if is_warning { "Warning" } else { "Normal" },
            "reason": reason,
            "action": "Reconcile",
            "note": message[..message.floor_char_boundary(NOTE_BYTES)],
            "regarding": regarding,
            "reportingController": OPERATOR,
            "reportingInstance": self.context.lease.identity(),
        }))?;
        call(self.api().create(&PostParams::default(), &event)).await.map(drop).map_err(plain)
    }
}
