//! Pods that are deleted one at a time, and all at once.

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Dataset, eventually};
use shoal_map::NodeId;

use crate::harness::{Cache, scenario, signal};

#[test]
fn replacing_each_pod_in_turn_keeps_every_key() -> Result<()> {
    scenario("in-turn", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({}))?;
        for node in [0, 1, 2].map(NodeId) {
            // Only the pod's own readiness paces this, as it would a tool that knows nothing of Shoal.
            let pod = format!("pod/{}", cache.pod_name(node));
            sandbox.kubectl(&["delete", &pod])?;
            sandbox.kubectl(&["wait", &pod, "--for", "create", "--timeout", "2m"])?;
            sandbox.kubectl(&["wait", &pod, "--for", "condition=Ready", "--timeout", "2m"])?;
        }
        cache.converge()?;
        ensure!(cache.get()?["status"]["lastDataLoss"].is_null(), "the status reports a loss");
        load.verify().map(drop)
    })
}

#[test]
fn losing_every_pod_at_once_is_reported_and_the_cluster_starts_again() -> Result<()> {
    scenario("all-at-once", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({"replication": {"consistency": "strong"}}))?;
        let pods = cache.pods()?;
        // Stopped first, so that none can hand anything over.
        pods.iter().try_for_each(|pod| signal(pod, "SIGSTOP"))?;
        sandbox.kubectl(&["delete", "pods", "--all", "--grace-period=1"])?;

        cache.wait_for_event("DataLost")?;
        cache.converge()?;
        let loss = cache.get()?["status"]["lastDataLoss"].take();
        ensure!(loss["vnodes"] == shoal_map::VNODES, "{loss}");
        for (old, new) in pods.iter().zip(cache.pods()?) {
            ensure!(old["status"]["podIP"] != new["status"]["podIP"], "a pod kept its address");
        }
        let mut client = eventually(|| load.endpoint.connect())?;
        ensure!(Dataset::SMALL.missing(&mut client)? == Dataset::SMALL.keys);
        Dataset::SMALL.write(&mut client)?;
        Dataset::SMALL.verify(&mut client)
    })
}
