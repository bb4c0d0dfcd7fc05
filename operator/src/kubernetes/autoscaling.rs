//! Kubernetes as the autoscaler's host. Its part of the status has a field manager of its own, so
//! that it and the reporter never write over each other.

use kube::Resource as _;
use kube::api::{Patch, PatchParams};
use serde_json::json;
use shoal_autoscaler::Event;
use shoal_crds::SecretKey;

use super::caches::Guarded;
use super::cluster::Cluster;
use super::{call, is_stale, plain};
use crate::autoscaling::{Host, Report, View};
use crate::supervisor::{StoreError, Version};

const MANAGER: &str = "shoal-autoscaler";

impl Host for Cluster {
    fn view(&self) -> Option<View> {
        let object = self.context.caches.cluster(&self.owner)?;
        let object = object.0.as_ref().ok()?;
        Some(View {
            namespace: self.owner.namespace.clone(),
            name: self.owner.name.clone(),
            spec: object.resolve().ok()?,
            generation: object.metadata.generation?,
            report: object.status.clone().and_then(|mut status| Report::take_from(&mut status)),
            running: object.status.as_ref().map_or(0, |status| status.nodes.max(0) as usize),
            version: Version(object.metadata.resource_version.clone()?),
        })
    }

    async fn secret(&self, key: &SecretKey) -> Result<Vec<u8>, String> {
        self.read_secret(key).await
    }

    /// The resourceVersion keeps a former leader that wakes up from undoing its successor's step.
    async fn store(&self, report: Option<&Report>, Version(expected): &Version) -> Result<(), StoreError> {
        let mut object = json!({
            "apiVersion": Guarded::api_version(&()),
            "kind": Guarded::kind(&()),
            "metadata": {"uid": self.owner.uid, "resourceVersion": expected},
            "status": {},
        });
        if let Some(Report { status, condition }) = report {
            object["status"] = json!({"autoscaling": status, "conditions": [condition]});
        }
        let (api, params) = (self.api::<Guarded>(), PatchParams::apply(MANAGER).force());
        match call(api.patch_status(&self.owner.name, &params, &Patch::Apply(object))).await {
            Ok(_) => Ok(()),
            Err(error) if is_stale(&error) => Err(StoreError::Conflict),
            Err(error) => Err(plain(error).into()),
        }
    }

    async fn announce(&self, Event { reason, message }: &Event) {
        self.try_event(&reason.to_string(), reason.is_warning(), message).await;
    }
}
