//! Failover does not go through the reconcile loop.

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Dataset, eventually};
use shoal_map::NodeId;

use crate::harness::{Cache, scenario, text};

#[test]
fn a_node_fails_over_while_a_child_cannot_be_applied() -> Result<()> {
    scenario("failing-apply", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({}))?;
        sandbox.forbid("count/poddisruptionbudgets.policy")?;
        sandbox.kubectl(&["delete", "poddisruptionbudget/cache"])?;
        let stalled = cache.wait_for("Stalled", "ApplyFailed")?;
        ensure!(text(&stalled["message"]).contains("quota"), "{stalled}");

        cache.kill(NodeId(1))?;
        eventually(|| Dataset::SMALL.verify(&mut load.endpoint.connect()?))?;
        load.writer.advance()?;
        cache.wait_for("Stalled", "ApplyFailed")?;

        sandbox.kubectl(&["delete", "quota/none"])?;
        cache.converge()?;
        load.verify().map(drop)
    })
}
