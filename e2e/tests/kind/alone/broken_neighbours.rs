//! One cluster that cannot be decoded and one whose nodes hang, beside a healthy one.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::eventually;
use shoal_map::NodeId;

use crate::harness::{Cache, Sandbox, Undo, scenario_alone, signal, text};

const CRD: &str = "customresourcedefinitions/cacheclusters.shoalcache.io";
const PAUSED: &str = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/paused";

#[test]
fn a_healthy_cluster_scales_while_its_neighbours_report_their_own_errors() -> Result<()> {
    scenario_alone("neighbours", |sandbox| {
        let hung = Cache::apply(sandbox, "hung", json!({"nodes": 1}))?;
        let healthy = Cache::apply(sandbox, "healthy", json!({"nodes": 1}))?;
        let undecodable = apply_undecodable(sandbox)?;
        hung.converge()?;
        let pod = hung.pod(NodeId(0))?;
        signal(&pod, "SIGSTOP")?;
        let _thaw = Undo(|| signal(&pod, "SIGCONT"));
        eventually(|| {
            let ready = hung.condition("Ready")?;
            ensure!(ready["status"] == "False" && ready["reason"] == "NodesUnreachable", "{ready}");
            Ok(())
        })?;
        let stalled = undecodable.wait_for("Stalled", "InvalidSpec")?;
        ensure!(text(&stalled["message"]).contains("maybe"), "{stalled}");

        healthy.scale(2)?;
        healthy.converge().map(drop)
    })
}

/// As if it had been stored under another version of the CRD.
fn apply_undecodable(sandbox: &Sandbox) -> Result<Cache<'_>> {
    let crd: Value = serde_json::from_str(&sandbox.kubectl(&["get", CRD, "--output", "json"])?)?;
    let set_schema = |schema: Option<&Value>| {
        let patch = json!([{"op": "replace", "path": PAUSED, "value": schema}]).to_string();
        sandbox.kubectl(&["patch", CRD, "--type", "json", "--patch", &patch]).map(drop)
    };
    set_schema(Some(&json!({"x-kubernetes-preserve-unknown-fields": true})))?;
    let _restore = Undo(|| set_schema(crd.pointer(PAUSED)));
    eventually(|| Cache::apply(sandbox, "undecodable", json!({"paused": "maybe"})))
}
