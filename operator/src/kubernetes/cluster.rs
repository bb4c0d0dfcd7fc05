//! One CacheCluster's task, and what its loops share. They never wait for each other: one feeds the
//! supervisor, one applies the children, one reads the Secrets that the spec names, one runs the
//! autoscaler, and one writes the status.

use std::sync::Arc;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, Resource};
use shoal_api::tls::{Credentials, Serving};
use shoal_crds::{MonitoringSpec, NetworkPolicySpec, SecretKey, Tls};
use shoal_map::{SecretValues, TlsMode};
use shoal_telemetry::logs::Logs;
use tokio::sync::watch;

use super::caches::Caches;
use super::children::{self, Applied};
use super::feed::Feed;
use super::lease::Lease;
use super::objects::{Evictions, Owner};
use super::revision::Revision;
use super::volumes::Volume;
use super::{call, cause, named_secrets, reporter};
use crate::autoscaling;
use crate::certificates::Verdict;
use crate::metrics::{Meter, Registry};
use crate::status::Obstacle;
use crate::supervisor::Status;

/// What all clusters share.
pub struct Context {
    pub client: Client,
    pub lease: Lease,
    pub caches: Caches,
    pub default_image: String,
    pub node_logs: Logs,
    pub metrics: Arc<Registry>,
    /// The DNS domain of the Kubernetes cluster.
    pub domain: String,
    /// The operator's own.
    pub namespace: String,
}

/// What one cluster's loops and its supervisor tell each other.
pub struct Cluster {
    pub context: Arc<Context>,
    pub owner: Owner,
    pub meter: Arc<Meter>,
    pub wanted: watch::Sender<Wanted>,
    pub applied: watch::Sender<Applied>,
    pub credentials: watch::Sender<Option<Credentials>>,
    pub serving: watch::Sender<Option<Serving>>,
    pub verdict: watch::Sender<Option<Verdict>>,
    pub supervised: watch::Sender<Option<Status>>,
    /// Why the supervisor has not been given the latest spec or pods, and the generation that this is about.
    pub unfed: watch::Sender<Option<(Obstacle, Option<i64>)>>,
    /// Those that the settings name, and why one could not be read.
    pub secrets: watch::Sender<SecretValues>,
    pub unread: watch::Sender<Option<Obstacle>>,
}

/// What the children are made from. A child is left as it is while a part that it needs is unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wanted {
    pub generation: i64,
    pub paused: bool,
    pub service: Option<shoal_crds::ServiceSpec>,
    pub revision: Option<Revision>,
    pub volume: Option<Volume>,
    pub replicas: Option<usize>,
    pub evictions: Option<Evictions>,
    pub monitoring: Option<MonitoringSpec>,
    pub tls: Option<Tls>,
    pub tls_mode: Option<TlsMode>,
    /// The inner `None` is a spec that asks for none.
    pub network_policy: Option<Option<NetworkPolicySpec>>,
    /// The inner `None` is a cluster without regions.
    pub region_service: Option<Option<shoal_crds::RegionServiceSpec>>,
}

impl Cluster {
    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.context.client.clone(), &self.owner.namespace)
    }

    pub fn generation(&self) -> Option<i64> {
        self.context.caches.cluster(&self.owner)?.meta().generation
    }

    pub async fn read_secret(&self, reference: &SecretKey) -> Result<Vec<u8>, String> {
        self.find_secret(reference).await?
    }

    /// The inner error is the API server's word that there is no such value.
    pub async fn find_secret(&self, reference: &SecretKey) -> Result<Result<Vec<u8>, String>, String> {
        Ok(value_of(self.fetch_secret(reference).await?.as_ref(), reference))
    }

    /// The whole Secret. Asks the API server, since the cache has only Secrets with a cluster's label.
    pub async fn fetch_secret(&self, reference: &SecretKey) -> Result<Option<Secret>, String> {
        // Again, so that no field whose own check is missing can lead out of the namespace.
        let SecretKey { name, .. } = reference.read("a Secret").map_err(|invalid| invalid.to_string())?;
        let secret = call(self.api::<Secret>().get_opt(&name)).await;
        secret.map_err(|error| format!("cannot read Secret {name}: {}", cause(&error)))
    }
}

pub fn value_of(secret: Option<&Secret>, SecretKey { name, key }: &SecretKey) -> Result<Vec<u8>, String> {
    let secret = secret.ok_or_else(|| format!("there is no Secret {name} in the cluster's namespace"))?;
    let value = secret.data.as_ref().and_then(|data| data.get(key));
    value.map(|bytes| bytes.0.clone()).ok_or_else(|| format!("Secret {name} has no key {key}"))
}

pub async fn run(context: Arc<Context>, owner: Owner, changes: watch::Receiver<()>) {
    let (wanted, applied, credentials, supervised, unfed, secrets, unread) = Default::default();
    let meter = context.metrics.meter(&owner.namespace, &owner.name);
    let cluster = Arc::new(Cluster {
        context,
        owner,
        meter,
        wanted,
        applied,
        credentials,
        serving: Default::default(),
        verdict: Default::default(),
        supervised,
        unfed,
        secrets,
        unread,
    });
    tokio::join!(
        Feed::new(&cluster).run(changes.clone()),
        children::reconcile(&cluster, changes.clone()),
        named_secrets::follow(&cluster, changes.clone()),
        autoscaling::run(&*cluster, changes.clone(), cluster.supervised.subscribe()),
        reporter::report(&cluster, changes),
    );
}
