//! Pods under the limits of a strict platform.

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_map::NodeId;

use crate::harness::{Cache, scenario};

/// Every sandbox enforces the restricted level. This also sets the user, as OpenShift does.
#[test]
fn a_cluster_with_the_longest_name_runs_as_any_user_on_a_read_only_root() -> Result<()> {
    scenario("any-user", |sandbox| {
        let name = "n".repeat(52);
        let cache = Cache::apply(sandbox, &name, json!({"nodes": 2}))?;
        cache.converge()?;
        let load = cache.load()?;
        let set = format!("statefulset/{name}");
        cache.run_as(1_000_620_000)?;
        cache.replace(NodeId(0), || sandbox.kubectl(&["rollout", "restart", &set]).map(drop))?;
        cache.converge()?;

        for node in [0, 1].map(NodeId) {
            let exec = |command: &[&str]| {
                sandbox.kubectl(&[&["exec", &cache.pod_name(node), "--"], command].concat())
            };
            ensure!(exec(&["id", "--user"])? == "1000620000");
            let written = exec(&["touch", "/tmp/file"]);
            ensure!(written.is_err_and(|error| error.to_string().contains("Read-only file system")));
        }
        load.verify().map(drop)
    })
}

/// The user and the label are there from the start, since files and claims are made only once.
#[test]
fn a_cluster_with_volumes_can_leave_its_group_to_the_platform_and_its_claims_are_not_tracked() -> Result<()> {
    scenario("any-group", |sandbox| {
        let node = json!({"name": "node", "securityContext": {"runAsUser": 1_000_620_000}});
        let spec = json!({
            "nodes": 1,
            "memory": "128Mi",
            "cpu": "50m",
            "persistence": {"size": "256Mi"},
            "podTemplate": {"spec": {"securityContext": {}, "containers": [node]}},
        });
        let mut object = Cache::object("cache", spec);
        object["metadata"]["labels"] = json!({"app.kubernetes.io/instance": "from-git"});
        sandbox.apply(&object)?;
        let cache = Cache { sandbox, name: "cache" };
        cache.converge()?;

        let context = cache.pod(NodeId(0))?["spec"]["securityContext"].take();
        ensure!(context["fsGroup"].is_null() && context["runAsNonRoot"] == true, "{context}");
        let claim = sandbox.get("persistentvolumeclaims/data-cache-0")?;
        ensure!(!claim.to_string().contains("from-git"), "the claim carries the tracking label: {claim}");

        let load = cache.load()?;
        cache.replace(NodeId(0), || sandbox.kubectl(&["delete", "pod", "cache-0"]).map(drop))?;
        cache.converge()?;
        load.verify().map(drop)
    })
}
