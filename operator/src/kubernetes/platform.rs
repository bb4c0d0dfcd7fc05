//! Kubernetes as a supervisor's platform: the map in a ConfigMap, pods as processes, and Events.

use std::time::Duration;

use anyhow::{Context as _, ensure};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::ResourceExt as _;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use serde_json::json;
use shoal_map::NodeId;
use shoal_planner::Event;

use super::apply::name_taken;
use super::cluster::Cluster;
use super::objects::Evictions;
use super::revision::Revision;
use super::{is_stale, plain};
use crate::channel;
use crate::supervisor::{Platform, Record, Status, StoreError, Version};

pub const MAP_KEY: &str = "map";
const MEMO_KEY: &str = "memo";

impl Platform for Cluster {
    /// The only request that an idle cluster makes, unless its spec names Secrets.
    const AUDIT_INTERVAL: Duration = Duration::from_secs(30);

    async fn load(&self) -> anyhow::Result<Option<(Record, Version)>> {
        let name = self.owner.map_name();
        let Some(stored) = self.api::<ConfigMap>().get_opt(&name).await.map_err(plain)? else {
            return Ok(None);
        };
        ensure!(self.owner.owns(&stored.metadata), name_taken("ConfigMap", &name));
        let version = version(&stored)?;
        let map = stored.binary_data.and_then(|mut data| data.remove(MAP_KEY)).unwrap_or_default().0;
        let memo = stored.data.and_then(|mut data| data.remove(MEMO_KEY)).unwrap_or_default();
        Ok(Some((Record { map, memo }, version)))
    }

    async fn store(&self, record: &Record, expected: Option<&Version>) -> Result<Version, StoreError> {
        let (api, name) = (self.api::<ConfigMap>(), self.owner.map_name());
        let mut object =
            json!({"binaryData": {MAP_KEY: ByteString(record.map.clone())}, "data": {MEMO_KEY: record.memo}});
        let stored = if let Some(Version(expected)) = expected {
            // A patch keeps the labels and annotations that others have added.
            object["metadata"] = json!({"resourceVersion": expected});
            api.patch(&name, &PatchParams::default(), &Patch::Merge(object)).await
        } else {
            object["metadata"] = self.owner.metadata(&name);
            let object = serde_json::from_value(object).context("cannot build the ConfigMap")?;
            api.create(&PostParams::default(), &object).await
        };
        match stored {
            Ok(stored) => Ok(version(&stored)?),
            Err(error) if is_stale(&error) => Err(StoreError::Conflict),
            Err(error) => Err(plain(error).into()),
        }
    }

    async fn load_history(&self) -> anyhow::Result<Option<Vec<u8>>> {
        super::history::load(self).await
    }

    async fn store_history(&self, history: Vec<u8>) -> anyhow::Result<()> {
        super::history::store(self, history).await
    }

    async fn set_processes(&self, count: usize) -> anyhow::Result<()> {
        channel::update(&self.wanted, |wanted| wanted.replicas = Some(count));
        Ok(())
    }

    async fn restart(&self, node: NodeId) -> anyhow::Result<()> {
        let (caches, owner) = (&self.context.caches, &self.owner);
        let revision = self.wanted.borrow().revision.clone().context("the spec has not been read")?;
        let set = caches.stateful_set(owner).context("the StatefulSet is missing")?;
        let pod = caches.pods(owner).into_iter().find(|pod| owner.ordinal_of(pod) == Some(node));
        let is_due =
            |pod: &Pod| pod.metadata.deletion_timestamp.is_none() && revision.outdates(pod, Some(&set));
        let Some(pod) = pod.filter(|pod| is_due(pod)) else { return Ok(()) };

        // Sooner, the pod would come back as it was.
        let observed = set.status.as_ref().and_then(|status| status.observed_generation);
        let is_current = Revision::of_template(&set) == Some(revision) && observed == set.metadata.generation;
        ensure!(is_current, "the StatefulSet does not have the new pod template yet");

        let preconditions = Some(Preconditions { uid: pod.uid(), resource_version: None });
        let params = DeleteParams { preconditions, ..DeleteParams::default() };
        match self.api::<Pod>().delete(&pod.name_any(), &params).await {
            Err(error) if !is_stale(&error) => Err(plain(error)),
            _ => Ok(()),
        }
    }

    async fn publish_status(&self, status: &Status) -> anyhow::Result<()> {
        let serving = status.summary.ready_nodes;
        let evictions = if status.summary.may_disrupt { Evictions::One { serving } } else { Evictions::None };
        channel::update(&self.wanted, |wanted| wanted.evictions = Some(evictions));
        self.supervised.send_replace(Some(status.clone()));
        Ok(())
    }

    async fn publish_event(&self, event: &Event) -> anyhow::Result<()> {
        self.create_event(event.reason.name(), event.reason.is_warning(), &event.message).await
    }
}

fn version(stored: &ConfigMap) -> anyhow::Result<Version> {
    stored.resource_version().map(Version).context("the ConfigMap has no resourceVersion")
}
