//! The leading operator is frozen, and its successor killed, while data moves.

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::eventually;

use crate::harness::{Cache, Operator, Undo, scenario_alone, signal, text};

#[test]
fn a_move_outlives_a_frozen_leader_and_a_killed_one() -> Result<()> {
    scenario_alone("leader-change", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({}))?;
        let (operator, processes) = (Operator(sandbox), cache.processes()?);
        let resize = |nodes: usize, pace: &str| {
            cache.edit(json!({"nodes": nodes, "rebalance": {"bytesPerSecond": pace}}))
        };
        resize(4, "1Ki")?;
        cache.wait_for_move()?;

        // The frozen one will wake up believing that it leads, and that there should be four pods.
        let first = operator.leader()?;
        signal(&first, "SIGSTOP")?;
        let thaw = Undo(|| signal(&first, "SIGCONT"));
        resize(5, "100Mi")?;
        cache.converge()?;
        let second = operator.leader()?;
        ensure!(second["metadata"]["name"] != first["metadata"]["name"], "the Lease has not changed hands");
        let five = cache.processes()?;
        drop(thaw);
        eventually(|| {
            let log = operator.kubectl(&["logs", text(&first["metadata"]["name"])])?;
            ensure!(log.contains("no longer leading"), "the first leader has not stepped down");
            Ok(())
        })?;
        cache.converge()?;
        ensure!(cache.processes()? == five, "the first leader stopped a pod");

        resize(3, "1Ki")?;
        cache.wait_for_move()?;
        signal(&second, "SIGKILL")?;
        resize(3, "100Mi")?;
        cache.converge()?;
        ensure!(cache.processes()? == processes, "a pod restarted");
        load.verify()?.verify_no_errors()
    })
}
