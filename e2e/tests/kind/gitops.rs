//! What Argo CD and Flux do to a cluster, and what they make of its status.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{eventually, eventually_within, throughout};

use crate::harness::{
    Cache, Operator, RENAMED_IMAGE, Sandbox, argo_health, items, kstatus, kubectl, scenario, text,
};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../manifests/gitops/caches/sessions.yaml");
const CHILDREN: &str = "statefulsets,services,poddisruptionbudgets,secrets,configmaps";
const TRACKING_LABEL: &str = "app.kubernetes.io/instance";

/// Waits for a status that is not ready for `reason`, and has both tools judge that very status.
fn expect(cache: Cache, reason: &str, argo: &str, flux: &str) -> Result<()> {
    eventually(|| {
        let object = cache.get()?;
        let status = &object["status"];
        let ready = items(&status["conditions"]).iter().find(|it| it["type"] == "Ready");
        let is_current = status["observedGeneration"] == object["metadata"]["generation"];
        ensure!(is_current && ready.is_some_and(|it| it["reason"] == reason), "not {reason}: {status}");
        let read = (argo_health(&object)?, kstatus(&object));
        ensure!(read == (argo.to_owned(), flux), "{read:?} from {status}");
        Ok(())
    })
}

#[test]
fn a_move_and_a_rollout_are_progress_and_a_pause_is_a_suspension() -> Result<()> {
    scenario("health", |sandbox| {
        // Neither a slow node nor the slow batches may give the status another reason.
        let spec =
            json!({"nodes": 2, "replication": {"failureTimeout": "1m"}, "rebalance": {"batchTimeout": "1h"}});
        let (cache, _load) = Cache::start(sandbox, spec)?;
        expect(cache, "AsExpected", "Healthy", "Current")?;
        cache.edit(json!({"paused": true}))?;
        expect(cache, "AsExpected", "Suspended", "Current")?;
        cache.edit(json!({"image": RENAMED_IMAGE, "rebalance": {"bytesPerSecond": "1Ki"}}))?;
        expect(cache, "Paused", "Suspended", "InProgress")?;

        cache.edit(json!({"paused": false}))?;
        expect(cache, "RollingOut", "Progressing", "InProgress")?;
        cache.edit(json!({"image": null, "rebalance": {"bytesPerSecond": null}}))?;
        cache.converge()?;

        cache.edit(json!({"nodes": 3, "rebalance": {"bytesPerSecond": "1Ki"}}))?;
        expect(cache, "Moving", "Progressing", "InProgress")
    })
}

#[test]
fn a_cluster_whose_pods_cannot_be_scheduled_is_never_healthy() -> Result<()> {
    scenario("unscheduled", |sandbox| {
        let cache = Cache::apply(sandbox, "cache", json!({"nodes": 1}))?;
        cache.converge()?;
        let nowhere = json!({"spec": {"template": {"spec": {"nodeSelector": {"example.com/pool": "none"}}}}});
        sandbox.kubectl(&["patch", "statefulset/cache", "--patch", &nowhere.to_string()])?;
        eventually(|| {
            let set = sandbox.get("statefulsets/cache")?;
            ensure!(set["status"]["observedGeneration"] == set["metadata"]["generation"]);
            Ok(())
        })?;
        sandbox.kubectl(&["delete", "pods", "--all"])?;
        expect(cache, "NodeCannotStart", "Degraded", "Failed")?;

        cache.edit(json!({"eviction": {"policy": "lru"}}))?;
        throughout(Duration::from_secs(3), || {
            let object = cache.get()?;
            ensure!(argo_health(&object)? != "Healthy" && kstatus(&object) != "Current", "{object}");
            Ok(())
        })?;
        expect(cache, "NodeCannotStart", "Degraded", "Failed")
    })
}

#[test]
fn a_synced_cluster_has_no_diff_and_its_children_are_neither_rewritten_nor_claimed() -> Result<()> {
    scenario("sync", |sandbox| {
        let cache = Cache { sandbox, name: "sessions" };
        let mut object = shoal_crds::yaml::read(&std::fs::read_to_string(EXAMPLE)?)?.remove(0);
        object["metadata"]["labels"] = json!({TRACKING_LABEL: "from-git"});
        object["metadata"]["annotations"]["argocd.argoproj.io/tracking-id"] = "from-git".into();
        object["spec"]["nodes"] = 1.into();
        object["spec"]["keyspaces"] = json!([{"prefix": "page:", "ttl": "1m"}]);
        object["spec"]["podTemplate"] =
            json!({"spec": {"tolerations": [{"key": "a", "operator": "Exists"}]}});
        apply_without_warning(sandbox, &object, "created")?;
        cache.converge()?;
        apply_without_warning(sandbox, &object, "unchanged")?;
        sandbox.kubectl_with(&["diff"], &object)?;
        // It reads twice, and a new status in between would show.
        eventually(|| sandbox.kubectl_with(&["diff", "--server-side"], &object))?;

        let selectors = || each(sandbox, CHILDREN, "/spec/selector");
        let before = selectors()?;
        object["metadata"]["labels"] = json!({TRACKING_LABEL: "from-git-too", "team": "shop"});
        apply_without_warning(sandbox, &object, "configured")?;
        reconciles_write_nothing(cache)?;
        ensure!(selectors()? == before, "a selector changed");
        let all = json!(each(sandbox, &format!("{CHILDREN},pods,persistentvolumeclaims"), "")?).to_string();
        ensure!(!all.contains("from-git"), "a child carries the tracking label or annotation");

        let stored = cache.get()?;
        let writes_spec = |manager: &&Value| !manager["fieldsV1"]["f:spec"].is_null();
        let mut writers = items(&stored["metadata"]["managedFields"]).iter().filter(writes_spec);
        ensure!(writers.all(|it| text(&it["manager"]).starts_with("kubectl")), "{stored}");
        ensure!(stored["metadata"]["generation"] == 1, "the spec was changed");
        Ok(())
    })
}

fn apply_without_warning(sandbox: &Sandbox, object: &Value, outcome: &str) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, object.to_string())?;
    let output = kubectl(&sandbox.namespace, &["apply", "--filename"]).arg(file.path()).output()?;
    let said = String::from_utf8_lossy(&output.stdout);
    ensure!(said.trim().ends_with(outcome) && output.stderr.is_empty(), "{output:?}");
    Ok(())
}

/// One part of each of the cluster's objects of these kinds.
fn each(sandbox: &Sandbox, kinds: &str, pointer: &str) -> Result<Vec<Option<Value>>> {
    let list = sandbox.kubectl(&["get", kinds, "--selector", "shoalcache.io/cluster", "--output", "json"])?;
    let list: Value = serde_json::from_str(&list)?;
    Ok(items(&list["items"]).iter().map(|item| item.pointer(pointer).cloned()).collect())
}

fn reconciles_write_nothing(cache: Cache) -> Result<()> {
    let sandbox = cache.sandbox;
    sandbox.kubectl(&[
        "annotate",
        CHILDREN,
        "--selector",
        "shoalcache.io/cluster",
        "example.com/note=kept",
    ])?;
    let path =
        format!("/apis/shoalcache.io/v1alpha1/namespaces/{}/cacheclusters/{}", sandbox.namespace, cache.name);
    // Again, if Kubernetes' own controllers were still updating a child's status.
    eventually_within(Duration::from_secs(180), || {
        let versions = || each(sandbox, CHILDREN, "/metadata/resourceVersion");
        let (before, goal) = (versions()?, reconciles(cache)? + 100);
        eventually(|| {
            sandbox.api.patch(
                &path,
                &json!({"metadata": {"annotations": {"nudge": fastrand::u64(..).to_string()}}}),
            )?;
            ensure!(reconciles(cache)? >= goal, "there have not been 100 reconciles");
            Ok(())
        })?;
        ensure!(versions()? == before, "a child was written");
        Ok(())
    })?;
    let notes = each(sandbox, CHILDREN, "/metadata/annotations/example.com~1note")?;
    ensure!(!notes.is_empty() && notes.iter().all(|note| *note == Some(json!("kept"))), "{notes:?}");
    Ok(())
}

fn reconciles(cache: Cache) -> Result<u64> {
    let (sandbox, page) = (cache.sandbox, Operator(cache.sandbox).metrics()?);
    let series = ["shoal_operator_reconciles_total{", &sandbox.namespace, "success"];
    let line = page.lines().find(|line| series.iter().all(|part| line.contains(part)));
    Ok(line
        .and_then(|line| line.rsplit(' ').next())
        .context("the leader does not count reconciles")?
        .parse()?)
}
