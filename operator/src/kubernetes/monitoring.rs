//! `spec.monitoring`: a PodMonitor where there are such, and otherwise annotations on the pods.
//!
//! The annotations go on the running pods, since the pod template reaches only new ones.

use std::sync::Arc;

use futures::future::join_all;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt as _;
use kube::api::{Patch, PatchParams};
use serde_json::{Value, json};
use shoal_crds::MonitoringSpec;

use super::apply::{Child, Failure};
use super::cluster::Cluster;
use super::objects::{HTTP_PORT, Owner};
use super::pod_monitors::{PodMonitor, Support};
use super::{OPERATOR, call};

const SCRAPE: &str = "prometheus.io/scrape";
/// Tells the operator's scrape annotations from anyone else's, which it leaves alone.
const MARK: &str = "shoalcache.io/scrape-annotations";

pub struct Monitoring {
    cluster: Arc<Cluster>,
    pod_monitor: Child<PodMonitor>,
}

impl Monitoring {
    pub fn new(cluster: &Arc<Cluster>) -> Self {
        let cache = &cluster.context.caches.pod_monitors.cache;
        Self { cluster: cluster.clone(), pod_monitor: Child::new(cluster, cache, cluster.owner.name.clone()) }
    }

    pub async fn apply(&mut self, spec: Option<&MonitoringSpec>) -> Result<(), Failure> {
        let Some(spec) = spec else { return Ok(()) };
        match self.cluster.context.caches.pod_monitors.support() {
            Support::Unknown => Ok(()),
            Support::NotInstalled | Support::Forbidden => self.annotate(spec.enabled).await,
            Support::Served => {
                // First, so that pods keep their annotations while nothing can take their place.
                if spec.enabled {
                    self.pod_monitor.apply(pod_monitor(&self.cluster.owner, spec)).await?;
                } else {
                    self.pod_monitor.delete().await?;
                }
                self.annotate(false).await
            }
        }
    }

    /// All at once, so that patches which hang hold up the other children for one timeout only.
    async fn annotate(&self, scraped: bool) -> Result<(), Failure> {
        let pods = self.cluster.context.caches.pods(&self.cluster.owner);
        let patches = pods.iter().filter_map(|pod| Some(self.patch(pod, annotation_changes(pod, scraped)?)));
        join_all(patches).await.into_iter().collect()
    }

    async fn patch(&self, pod: &Pod, annotations: Value) -> Result<(), Failure> {
        let params = PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() };
        let metadata = json!({"resourceVersion": pod.resource_version(), "annotations": annotations});
        let (name, patch) = (pod.name_any(), Patch::Merge(json!({"metadata": metadata})));
        let patched = call(self.cluster.api::<Pod>().patch(&name, &params, &patch)).await;
        patched.map(drop).map_err(|error| Failure::of_call("annotate", "Pod", &name, &error))
    }
}

fn pod_monitor(owner: &Owner, spec: &MonitoringSpec) -> Value {
    let mut metadata = owner.metadata(&owner.name);
    for (name, value) in &spec.pod_monitor_labels {
        if metadata["labels"].get(name).is_none() {
            metadata["labels"][name] = value.as_str().into();
        }
    }
    json!({
        "metadata": metadata,
        "spec": {
            "selector": {"matchLabels": owner.match_labels()},
            "podMetricsEndpoints": [{"port": "http", "path": "/metrics"}],
        },
    })
}

/// A merge patch of the pod's annotations, if it needs one.
fn annotation_changes(pod: &Pod, scraped: bool) -> Option<Value> {
    let (found, port) = (pod.annotations(), HTTP_PORT.to_string());
    let is_ours = found.contains_key(MARK) || (scraped && !found.contains_key(SCRAPE));
    let all =
        [(MARK, "true"), (SCRAPE, "true"), ("prometheus.io/port", &port), ("prometheus.io/path", "/metrics")];
    let wanted = all.map(|(name, value)| (name, scraped.then_some(value)));
    let differs = wanted.iter().any(|(name, value)| found.get(*name).map(String::as_str) != *value);
    (is_ours && differs).then(|| wanted.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use super::super::objects::CLUSTER_LABEL;
    use super::super::objects::tests::owner;
    use super::*;

    fn changes(annotations: &Value, scraped: bool) -> Option<Value> {
        let pod = serde_json::from_value(json!({"metadata": {"annotations": annotations}})).unwrap();
        annotation_changes(&pod, scraped)
    }

    #[test]
    fn annotations_are_added_mended_and_removed_and_otherwise_cause_no_write() {
        let added = changes(&json!({"other": "kept"}), true).unwrap();
        assert_eq!((&added[SCRAPE], &added["prometheus.io/port"]), (&json!("true"), &json!("6382")));
        assert_eq!(changes(&added, true), None);
        assert_eq!(changes(&json!({MARK: "true", SCRAPE: "false"}), true).as_ref(), Some(&added));

        let removed = changes(&added, false).unwrap();
        let (added, removed) = (added.as_object().unwrap(), removed.as_object().unwrap());
        assert!(removed.keys().eq(added.keys()) && removed.values().all(Value::is_null));
        assert_eq!(changes(&json!({}), false), None);
    }

    #[test]
    fn scrape_annotations_from_anyone_else_are_left_alone() {
        for scraped in [true, false] {
            assert_eq!(changes(&json!({SCRAPE: "true", "prometheus.io/port": "15020"}), scraped), None);
        }
    }

    #[test]
    fn further_labels_cannot_take_a_pod_monitor_out_of_the_operators_watch() {
        let labels = [("release", "main"), (CLUSTER_LABEL, "other")].map(|(k, v)| (k.into(), v.into()));
        let spec = MonitoringSpec { enabled: true, pod_monitor_labels: labels.into() };
        let labels = pod_monitor(&owner(), &spec)["metadata"]["labels"].take();
        assert_eq!((&labels["release"], &labels[CLUSTER_LABEL]), (&json!("main"), &json!("demo")));
    }
}
