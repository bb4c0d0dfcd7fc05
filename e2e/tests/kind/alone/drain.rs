//! Evictions and drains, which the disruption budget paces.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{eventually, throughout};
use shoal_map::NodeId;

use crate::harness::{Cache, Sandbox, Undo, items, scenario_alone, text};

#[test]
fn evictions_wait_for_whole_copies_and_drains_finish() -> Result<()> {
    scenario_alone("drain", |sandbox| {
        let single = Cache::apply(sandbox, "single", json!({"nodes": 1}))?;
        let (cache, load) = Cache::start(sandbox, json!({}))?;
        second_eviction_waits(cache)?;
        drain_a_crashing_pod(cache)?;

        single.converge()?;
        single.replace(NodeId(0), || drain(sandbox, &single.pod(NodeId(0))?))?;
        single.converge()?;
        cache.converge()?;
        load.verify().map(drop)
    })
}

fn second_eviction_waits(cache: Cache) -> Result<()> {
    let sandbox = cache.sandbox;
    cache.edit(json!({"rebalance": {"bytesPerSecond": "1Ki"}}))?;
    cache.converge()?;
    let is_refused = || {
        let outcome = evict(sandbox, "cache-1");
        ensure!(
            outcome.as_ref().is_err_and(|error| error.to_string().contains("disruption budget")),
            "{outcome:?}"
        );
        Ok(())
    };
    cache.replace(NodeId(0), || eventually(|| evict(sandbox, "cache-0")).and_then(|()| is_refused()))?;
    throughout(Duration::from_secs(2), is_refused)?;

    cache.edit(json!({"rebalance": {"bytesPerSecond": null}}))?;
    cache.replace(NodeId(1), || eventually(|| evict(sandbox, "cache-1")))?;
    cache.converge().map(drop)
}

fn drain_a_crashing_pod(cache: Cache) -> Result<()> {
    // The image's own user is root, with which the container would not even be tried.
    cache.run_as(65532)?;
    cache.edit(json!({"image": image_without_a_node(cache.sandbox)?}))?;
    cache.wait_for("Stalled", "NodeCannotStart")?;
    let has_restarted =
        |pod: &Value| pod["status"]["containerStatuses"][0]["restartCount"].as_u64() > Some(0);
    let crashing =
        eventually(|| cache.pods()?.into_iter().find(has_restarted).context("no pod is crashing"))?;
    drain(cache.sandbox, &crashing)?;
    cache.edit(json!({"image": null}))?;
    cache.converge().map(drop)
}

fn evict(sandbox: &Sandbox, pod: &str) -> Result<()> {
    let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", sandbox.namespace);
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
    sandbox.kubectl_with(&["create", "--raw", &path], &eviction).map(drop)
}

/// Drains the pod's host of every cache's pods, and then opens it again.
fn drain(sandbox: &Sandbox, pod: &Value) -> Result<()> {
    let host = text(&pod["spec"]["nodeName"]);
    let _uncordon = Undo(|| sandbox.kubectl(&["uncordon", host]).map(drop));
    sandbox.kubectl(&["drain", host, "--pod-selector", "shoalcache.io/cluster", "--timeout", "2m"]).map(drop)
}

/// An image that every host has, and in which `shoal-node` cannot be started.
fn image_without_a_node(sandbox: &Sandbox) -> Result<String> {
    let (_, body) = sandbox.api.request("/apis/apps/v1/namespaces/kube-system/daemonsets/kube-proxy")?;
    let proxy: Value = serde_json::from_str(&body)?;
    let container =
        items(&proxy["spec"]["template"]["spec"]["containers"]).first().context("no kube-proxy")?;
    Ok(text(&container["image"]).to_owned())
}
