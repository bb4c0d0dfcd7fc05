//! `spec.monitoring` before the PodMonitor resource is installed, while it is, and after it has gone.
//! Other tests' clusters are switched with it, so this runs alone.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{eventually, throughout};

use crate::harness::{Cache, Operator, Sandbox, items, scenario_alone};

const DEFINITION: &str = "podmonitors.monitoring.coreos.com";

#[test]
fn nodes_get_a_pod_monitor_or_annotations_and_no_pod_restarts() -> Result<()> {
    scenario_alone("monitoring", |sandbox| {
        let outcome = switch_back_and_forth(sandbox);
        uninstall(sandbox).and(outcome)
    })
}

fn switch_back_and_forth(sandbox: &Sandbox) -> Result<()> {
    let spec = json!({"nodes": 1, "monitoring": {"podMonitorLabels": {"release": "main"}}});
    let cache = Cache::apply(sandbox, "cache", spec)?;
    cache.converge()?;
    let processes = cache.processes()?;
    let switch = |enabled: bool, expected| {
        cache.edit(json!({"monitoring": {"enabled": enabled}}))?;
        wait_for(cache, expected)
    };
    wait_for(cache, Found::Annotations)?;
    verify_node_page(cache)?;
    switch(false, Found::Nothing)?;
    switch(true, Found::Annotations)?;

    sandbox.apply(&definition())?;
    wait_for(cache, Found::PodMonitor)?;
    verify_pod_monitor(cache)?;
    sandbox.kubectl(&["delete", DEFINITION, "cache"])?;
    wait_for(cache, Found::PodMonitor)?;
    switch(false, Found::Nothing)?;
    switch(true, Found::PodMonitor)?;
    cache.converge()?;
    verify_idle(cache)?;

    uninstall(sandbox)?;
    wait_for(cache, Found::Annotations)?;
    cache.converge()?;
    verify_idle(cache)?;
    ensure!(cache.processes()? == processes, "a pod restarted");

    ensure!(has_series(sandbox)?, "the operator has no series for the cluster");
    sandbox.kubectl(&["delete", "cachecluster", "cache"])?;
    eventually(|| {
        ensure!(!has_series(sandbox)?, "the deleted cluster still has series");
        Ok(())
    })
}

/// Enough for the API server to store PodMonitors.
fn definition() -> Value {
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": DEFINITION},
        "spec": {
            "group": "monitoring.coreos.com",
            "scope": "Namespaced",
            "names": {"kind": "PodMonitor", "plural": "podmonitors"},
            "versions": [{"name": "v1", "served": true, "storage": true, "schema": schema}],
        },
    })
}

fn uninstall(sandbox: &Sandbox) -> Result<()> {
    sandbox.kubectl(&["delete", "customresourcedefinition", DEFINITION, "--ignore-not-found"]).map(drop)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Found {
    Nothing,
    Annotations,
    PodMonitor,
}

fn wait_for(cache: Cache, expected: Found) -> Result<()> {
    eventually(|| {
        let pod = cache.sandbox.get("pods/cache-0")?;
        let annotations = &pod["metadata"]["annotations"];
        if expected == Found::Annotations {
            let scraped = annotations["prometheus.io/scrape"] == "true";
            ensure!(scraped && annotations["prometheus.io/port"] == "6382", "not annotated: {annotations}");
        } else {
            let text = annotations.to_string();
            ensure!(!text.contains("prometheus.io") && !text.contains("scrape"), "annotated: {text}");
        }
        let monitor = pod_monitor(cache.sandbox)?;
        ensure!(monitor.is_null() != (expected == Found::PodMonitor), "not {expected:?}: {monitor}");
        Ok(())
    })
}

/// Null if there is none, or no such resource.
fn pod_monitor(sandbox: &Sandbox) -> Result<Value> {
    let path = format!("/apis/monitoring.coreos.com/v1/namespaces/{}/podmonitors/cache", sandbox.namespace);
    let (code, body) = sandbox.api.request(&path)?;
    ensure!(code == 200 || code == 404, "GET {path} answered {code}: {body}");
    Ok(if code == 200 { serde_json::from_str(&body)? } else { Value::Null })
}

fn verify_pod_monitor(cache: Cache) -> Result<()> {
    let (monitor, pod) = (pod_monitor(cache.sandbox)?, cache.sandbox.get("pods/cache-0")?);
    ensure!(monitor["metadata"]["labels"]["release"] == "main", "{monitor}");
    ensure!(monitor["metadata"]["ownerReferences"][0]["uid"] == cache.get()?["metadata"]["uid"], "{monitor}");
    ensure!(
        monitor["spec"]["selector"] == json!({"matchLabels": {"shoalcache.io/cluster": "cache"}}),
        "{monitor}"
    );
    let name = &monitor["spec"]["podMetricsEndpoints"][0]["port"];
    let is_scraped = |port: &Value| port["name"] == *name && port["containerPort"] == 6382;
    ensure!(items(&pod["spec"]["containers"][0]["ports"]).iter().any(is_scraped), "{monitor}");
    Ok(())
}

/// Neither a write, nor a pass of the reconcile loop that could have tried one.
fn verify_idle(cache: Cache) -> Result<()> {
    let state = || {
        let objects = [pod_monitor(cache.sandbox)?, cache.sandbox.get("pods/cache-0")?, cache.get()?];
        let mut series = operator_series(cache.sandbox)?;
        series.retain(|line| line.starts_with("shoal_operator_reconciles_total"));
        Ok::<_, anyhow::Error>((objects.map(|object| object["metadata"]["resourceVersion"].clone()), series))
    };
    eventually(|| {
        let before = state()?;
        throughout(Duration::from_secs(2), || {
            ensure!(state()? == before, "an idle cluster is being worked on");
            Ok(())
        })
    })
}

fn verify_node_page(cache: Cache) -> Result<()> {
    let namespace = &cache.sandbox.namespace;
    let page = cache.sandbox.api.metrics(namespace, "cache-0", 6382)?;
    let labels = format!(r#"shoal_namespace="{namespace}",shoal_cluster="cache",shoal_node="cache-0""#);
    ensure!(page.contains(&format!("shoal_cpu_requested_cores{{{labels}}} 0.05\n")), "{page}");
    Ok(())
}

/// The leader's, for this test's namespace.
fn operator_series(sandbox: &Sandbox) -> Result<Vec<String>> {
    let page = Operator(sandbox).metrics()?;
    ensure!(page.contains("\nshoal_operator_leader 1\n"), "{page}");
    Ok(page.lines().filter(|line| line.contains(&sandbox.namespace)).map(str::to_owned).collect())
}

fn has_series(sandbox: &Sandbox) -> Result<bool> {
    Ok(!operator_series(sandbox)?.is_empty())
}
