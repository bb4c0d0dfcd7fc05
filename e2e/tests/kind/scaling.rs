//! Changes of size under load, finished and abandoned.

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::eventually;
use shoal_map::{MemberState, NodeId};

use crate::harness::{Cache, scenario};

#[test]
fn growing_and_shrinking_loses_nothing_and_removes_only_empty_pods() -> Result<()> {
    scenario("scale", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({}))?;
        cache.scale(6)?;
        cache.converge()?;
        for nodes in [4, 3] {
            cache.scale(nodes)?;
            watch_pods_go(cache, nodes)?;
            cache.converge()?;
        }
        for (nodes, factor) in [(4, 2), (3, 3)] {
            cache.edit(json!({"nodes": nodes, "replication": {"factor": factor}}))?;
            cache.converge()?;
        }
        load.verify()?.verify_no_errors()
    })
}

/// Fails if a pod is told to go while the map still has a copy on it.
fn watch_pods_go(cache: Cache, nodes: usize) -> Result<()> {
    eventually(|| {
        let replicas = replicas(cache)?;
        let holders = cache.map()?.vnodes.into_iter().flat_map(|vnode| vnode.holders().iter().last());
        let highest = holders.max().unwrap_or_default();
        assert!(highest.index() < replicas, "node {highest} holds a copy, and there are {replicas} replicas");
        ensure!(replicas == nodes, "there are still {replicas} replicas");
        Ok(())
    })
}

fn replicas(cache: Cache) -> Result<usize> {
    Ok(serde_json::from_value(cache.sandbox.get("statefulsets/cache")?["spec"]["replicas"].take())?)
}

#[test]
fn a_scale_in_can_be_reverted_at_each_of_its_steps() -> Result<()> {
    const LAST: NodeId = NodeId(3);
    scenario("revert", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({"nodes": 4}))?;
        let revert = |pace: &str, reached: &dyn Fn() -> Result<()>| {
            cache.edit(json!({"nodes": 3, "rebalance": {"bytesPerSecond": pace}}))?;
            eventually(reached)?;
            cache.edit(json!({"nodes": 4, "rebalance": {"bytesPerSecond": null}}))?;
            cache.converge().map(drop)
        };

        let processes = cache.processes()?;
        revert("1Ki", &|| {
            let state = cache.map()?.member(LAST).map(|member| member.state);
            ensure!(state == Some(MemberState::Draining), "the last node is {state:?}");
            Ok(())
        })?;
        revert("1Ki", &|| {
            cache.wait_for_move()?;
            ensure!(
                cache.map()?.vnodes.iter().any(|vnode| !vnode.learners.is_empty()),
                "nothing is being copied"
            );
            Ok(())
        })?;
        ensure!(cache.processes()? == processes, "a pod went although it held copies");
        revert("100Mi", &|| {
            ensure!(replicas(cache)? == 3, "the pod has not been told to go");
            Ok(())
        })?;
        revert("100Mi", &|| {
            ensure!(cache.pods()?.len() == 3, "the pod is still there");
            Ok(())
        })?;
        // The client may have been connected to the pod that went.
        load.verify().map(drop)
    })
}
