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
