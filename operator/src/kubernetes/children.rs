//! The reconcile loop of one cluster: keeps its objects as its spec and its supervisor want them.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::apply::{Child, Failure};
use super::certificates::Keeper;
use super::cluster::{Cluster, Wanted};
use super::monitoring::Monitoring;
use super::network_policy::network_policy;
use super::revision::Revision;
use super::secrets::AppSecret;
use super::volumes::Claims;
use super::{objects, pod_template};
use crate::channel;
use crate::metrics::Outcome;
use crate::status::Obstacle;

/// Bounds the rate of passes, whatever keeps changing the children.
const SPACING: Duration = Duration::from_millis(100);
const SHORTEST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(15);

/// How the latest pass went.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    pub generation: i64,
    pub obstacle: Option<Obstacle>,
}

pub async fn reconcile(cluster: &Arc<Cluster>, mut changes: watch::Receiver<()>) {
    let mut children = Children::new(cluster);
    let mut wishes = cluster.wanted.subscribe();
    let mut retry = SHORTEST_RETRY;
    loop {
        changes.mark_unchanged();
        let wanted = wishes.borrow_and_update().clone();
        let failures = children.apply(&wanted).await;
        record(cluster, wanted.generation, &failures).await;
        sleep(SPACING).await;

        let changed = async {
            tokio::select! {
                Ok(()) = changes.changed() => {}
                _ = wishes.changed() => {}
            }
        };
        if failures.is_empty() {
            retry = SHORTEST_RETRY;
            let _changed_or_due = timeout(children.certificates.rest(), changed).await;
        } else if timeout(retry, changed).await.is_err() {
            retry = LONGEST_RETRY.min(retry * 2);
        }
    }
}

async fn record(cluster: &Cluster, generation: i64, failures: &[Failure]) {
    let obstacle = failures.iter().find_map(|failure| match failure {
        Failure::Obstacle(obstacle) => Some(obstacle.clone()),
        Failure::Stale => None,
    });
    if obstacle.is_none() && !failures.is_empty() {
        return cluster.meter.count_reconcile(Outcome::Conflict);
    }
    cluster.meter.count_reconcile(if obstacle.is_some() { Outcome::Error } else { Outcome::Success });
    let is_new = cluster.applied.borrow().obstacle != obstacle;
    channel::set(&cluster.applied, Applied { generation, obstacle: obstacle.clone() });
    if let Some(obstacle) = obstacle.filter(|_| is_new) {
        cluster.warn(obstacle.reason, &obstacle.message).await;
    }
}

/// The user's template comes last, so that it can change whatever the operator has chosen.
pub fn stateful_set(
    cluster: &Cluster,
    wanted: &Wanted,
    revision: &Revision,
    replicas: usize,
    found: Option<&StatefulSet>,
) -> Value {
    let mut set = objects::stateful_set(&cluster.owner, revision, replicas, cluster.context.node_logs);
    wanted.volume.iter().for_each(|volume| volume.add_to(&mut set, &cluster.owner, found));
    // The way to leave the volume's group to an admission controller, as OpenShift wants.
    if revision
        .pod_template
        .spec
        .get("securityContext")
        .is_some_and(|context| *context == serde_json::json!({}))
    {
        let context = set["spec"]["template"]["spec"]["securityContext"].as_object_mut();
        context.into_iter().for_each(|context| context.retain(|field, _| !field.starts_with("fsGroup")));
    }
    pod_template::lay_over(&mut set["spec"]["template"], &revision.pod_template);
    set
}

struct Children {
    cluster: Arc<Cluster>,
    certificates: Keeper,
    app_secret: AppSecret,
    client_service: Child<Service>,
    nodes_service: Child<Service>,
    regions_service: Child<Service>,
    budget: Child<PodDisruptionBudget>,
    stateful_set: Child<StatefulSet>,
    claims: Claims,
    network_policy: Child<NetworkPolicy>,
    monitoring: Monitoring,
}

impl Children {
    fn new(cluster: &Arc<Cluster>) -> Self {
        let (caches, owner) = (&cluster.context.caches, &cluster.owner);
        Self {
            cluster: cluster.clone(),
            certificates: Keeper::new(cluster),
            app_secret: AppSecret::new(cluster),
            client_service: Child::new(cluster, &caches.services, owner.name.clone()),
            nodes_service: Child::new(cluster, &caches.services, owner.nodes_service()),
            regions_service: Child::new(cluster, &caches.services, owner.regions_service()),
            budget: Child::new(cluster, &caches.budgets, owner.name.clone()),
            stateful_set: Child::new(cluster, &caches.stateful_sets, owner.name.clone()),
            network_policy: Child::new(cluster, &caches.network_policies, owner.name.clone()),
            claims: Claims::new(cluster),
            monitoring: Monitoring::new(cluster),
        }
    }

    /// One child that fails keeps no other from being applied.
    async fn apply(&mut self, wanted: &Wanted) -> Vec<Failure> {
        let owner = &self.cluster.owner;
        let budget = async {
            let Some((evictions, replicas)) = wanted.evictions.zip(wanted.replicas) else { return Ok(()) };
            self.budget.apply(objects::disruption_budget(owner, evictions, replicas)).await
        };
        let clients = async {
            let found = self.client_service.read().await?;
            if found.is_some() && (wanted.paused || wanted.service.is_none()) {
                return Ok(());
            }
            let service = objects::client_service(owner, &wanted.service.clone().unwrap_or_default());
            self.client_service.write(found.as_deref(), service).await
        };
        let regions = async {
            match &wanted.region_service {
                Some(Some(spec)) => self.regions_service.apply(objects::regions_service(owner, spec)).await,
                Some(None) => self.regions_service.delete().await,
                None => Ok(()),
            }
        };
        let nodes = async {
            let certificates = self.certificates.apply(wanted.tls.as_ref()).await;
            let secrets =
                certificates.and(self.app_secret.apply(self.certificates.known(), wanted.tls_mode).await);
            let found = self.stateful_set.read().await?;
            // Pods would wait for a missing Secret, or mount someone else's.
            if let (Some(revision), Some(replicas)) = (&wanted.revision, wanted.replicas)
                && (found.is_some() || secrets.is_ok())
            {
                let set = stateful_set(&self.cluster, wanted, revision, replicas, found.as_deref());
                self.stateful_set.write(found.as_deref(), set).await?;
                if let (Some(volume), Some(found)) = (&wanted.volume, &found) {
                    self.claims.expand(volume, found, replicas).await?;
                }
            }
            secrets
        };
        let policy = async {
            let namespace = &self.cluster.context.namespace;
            let has_regions = matches!(wanted.region_service, Some(Some(_)));
            match &wanted.network_policy {
                Some(Some(spec)) => {
                    self.network_policy.apply(network_policy(owner, spec, namespace, has_regions)).await
                }
                Some(None) => self.network_policy.delete().await,
                None => Ok(()),
            }
        };
        let results = tokio::join!(
            nodes,
            policy,
            budget,
            clients,
            regions,
            self.nodes_service.apply(objects::nodes_service(owner)),
            self.monitoring.apply(wanted.monitoring.as_ref()),
        );
        <[_; 7]>::from(results).into_iter().filter_map(Result::err).collect()
    }
}
