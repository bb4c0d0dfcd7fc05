//! The operator loses sight of nodes that still see each other.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{eventually, throughout};

use crate::harness::{Cache, Operator, cut, scenario};

/// Longer than the failure timeout and `replaceAfter` together.
const CUT_FOR: Duration = Duration::from_secs(6);

#[test]
fn nothing_fails_over_or_moves_when_only_the_operator_is_cut_off() -> Result<()> {
    scenario("cut-off", |sandbox| {
        let (cache, load) =
            Cache::start(sandbox, json!({"nodes": 4, "replication": {"replaceAfter": "1s"}}))?;
        let (before, operators) = (cache.converge()?, Operator(sandbox).pods()?);
        let unchanged = || {
            let map = cache.map()?;
            ensure!(
                map.vnodes == before.vnodes && map.members == before.members,
                "epoch {} differs",
                map.epoch
            );
            Ok(())
        };

        let pods = cache.pods()?;
        let first = cut(&pods[0], &operators)?;
        throughout(CUT_FOR, unchanged)?;
        let rest = pods[1..].iter().map(|pod| cut(pod, &operators)).collect::<Result<Vec<_>>>()?;
        eventually(|| {
            let ready = cache.condition("Ready")?;
            ensure!(ready["reason"] == "NodesUnreachable", "{ready}");
            Ok(())
        })?;
        throughout(CUT_FOR, unchanged)?;
        load.writer.advance()?;

        drop((first, rest));
        cache.converge()?;
        unchanged()?;
        load.verify()?.verify_no_errors()
    })
}
