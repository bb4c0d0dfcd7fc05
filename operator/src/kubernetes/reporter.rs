//! Writes one cluster's status, whenever it differs from what the API server has.

use std::time::Duration;

use kube::Resource as _;
use kube::api::{Patch, PatchParams};
use shoal_crds::CacheClusterStatus;
use tokio::sync::watch;
use tokio::time::sleep;

use super::caches::Guarded;
use super::children::Applied;
use super::cluster::Cluster;
use super::{OPERATOR, call, cause};
use crate::autoscaling::Report;
use crate::status::{Obstacle, describe, keep_transition_times, stall};
use crate::supervisor::Status;

/// A move changes its progress and the epoch with every batch.
const SPACING: Duration = Duration::from_millis(500);

pub async fn report(cluster: &Cluster, mut changes: watch::Receiver<()>) {
    let (mut supervised, mut applied, mut unfed) =
        (cluster.supervised.subscribe(), cluster.applied.subscribe(), cluster.unfed.subscribe());
    let mut unread = cluster.unread.subscribe();
    let mut verdict = cluster.verdict.subscribe();
    let mut written = CacheClusterStatus::default();
    loop {
        changes.mark_unchanged();
        // What was wrong with an earlier spec must not be said of the edit that mends it.
        let own =
            unfed.borrow_and_update().clone().filter(|(_, generation)| *generation == cluster.generation());
        let findings = Findings {
            supervised: supervised.borrow_and_update().clone(),
            applied: applied.borrow_and_update().clone(),
            unfed: own.map(|(obstacle, _)| obstacle).or(unread.borrow_and_update().clone()),
        };
        if let Some(status) = next(cluster, &findings, &written) {
            match write(cluster, &status).await {
                Ok(()) => written = status,
                Err(error) => {
                    tracing::warn!(error = cause(&error), "cannot write the status");
                    changes.mark_changed();
                }
            }
            sleep(SPACING).await;
        }
        tokio::select! {
            Ok(()) = changes.changed() => {}
            _ = supervised.changed() => {}
            _ = applied.changed() => {}
            _ = unfed.changed() => {}
            _ = unread.changed() => {}
            _ = verdict.changed() => {}
        }
    }
}

struct Findings {
    supervised: Option<Status>,
    applied: Applied,
    unfed: Option<Obstacle>,
}

fn next(cluster: &Cluster, findings: &Findings, written: &CacheClusterStatus) -> Option<CacheClusterStatus> {
    let (caches, owner) = (&cluster.context.caches, &cluster.owner);
    let object = caches.cluster(owner)?;
    let mut stored = object.0.as_ref().ok().and_then(|object| object.status.clone());
    // The autoscaler writes its own part.
    let autoscaled = stored.as_mut().and_then(Report::take_from);
    let previous = stored.as_ref().unwrap_or(written);
    let mut status = compose(findings, object.meta().generation?, caches.pods(owner).len(), previous)?;
    status.selector = owner.selector();
    cluster.verdict.borrow().iter().for_each(|verdict| verdict.add_to(&mut status));
    keep_transition_times(&mut status, previous);
    let mut whole = status.clone();
    if let Some(report) = autoscaled {
        report.add_to(&mut whole);
    }
    cluster.meter.figures().status = Some(whole);
    (status != *previous).then_some(status)
}

/// `None` until both the supervisor and the children have caught up with `generation`. The status
/// then keeps its older `observedGeneration`, which tells readers not to trust it.
fn compose(
    findings: &Findings,
    generation: i64,
    pods: usize,
    previous: &CacheClusterStatus,
) -> Option<CacheClusterStatus> {
    let mut status =
        findings.supervised.as_ref().map_or_else(|| previous.clone(), |status| describe(status, pods));
    if let Some(obstacle) = findings.unfed.as_ref().or(findings.applied.obstacle.as_ref()) {
        stall(&mut status, generation, obstacle);
        return Some(status);
    }
    let caught_up =
        findings.supervised.as_ref()?.generation == generation && findings.applied.generation == generation;
    caught_up.then_some(status)
}

async fn write(cluster: &Cluster, status: &CacheClusterStatus) -> kube::Result<()> {
    let owner = &cluster.owner;
    let object = serde_json::json!({
        "apiVersion": Guarded::api_version(&()),
        "kind": Guarded::kind(&()),
        "metadata": {"uid": owner.uid},
        "status": status,
    });
    let (api, params) = (cluster.api::<Guarded>(), PatchParams::apply(OPERATOR).force());
    let applied = call(api.patch_status(&owner.name, &params, &Patch::Apply(&object))).await.map(drop);
    // Nothing can be applied to an object that does not fit the installed schema.
    if applied.is_err() && cluster.context.caches.cluster(owner).is_some_and(|object| object.0.is_err()) {
        return call(api.patch_status(&owner.name, &PatchParams::default(), &Patch::Merge(object)))
            .await
            .map(drop);
    }
    applied
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ready_at(supervised: i64, applied: i64, obstacle: Option<Obstacle>) -> Option<(i64, String)> {
        let mut status = Status { generation: supervised, ..Status::default() };
        status.summary.ready.holds = true;
        let findings = Findings {
            supervised: Some(status),
            applied: Applied { generation: applied, obstacle },
            unfed: None,
        };
        let status = compose(&findings, 2, 3, &CacheClusterStatus::default())?;
        Some((status.observed_generation, status.conditions[0].status.clone()))
    }

    #[test]
    fn a_generation_is_ready_only_once_it_has_been_both_planned_and_applied() {
        assert_eq!(ready_at(1, 2, None), None);
        assert_eq!(ready_at(2, 1, None), None);
        assert_eq!(ready_at(2, 2, None), Some((2, "True".into())));
        let obstacle = Obstacle { reason: "ApplyFailed", message: String::new() };
        assert_eq!(ready_at(2, 2, Some(obstacle)), Some((2, "False".into())));
    }
}
