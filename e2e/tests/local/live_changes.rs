//! Settings change in the running processes.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{eventually, throughout};

use crate::support::{Dev, Load};

#[test]
fn factor_policy_and_consistency_change_without_a_restart() -> Result<()> {
    let mut dev = Dev::start(json!({}))?;
    let load = Load::start(&[dev.node(0)])?;
    let pids = dev.status()?.pids;
    for (factor, policy, consistency) in
        [(2, "lru", "strong"), (3, "cost-aware", "weak"), (3, "none", "eventual")]
    {
        dev.apply(json!({"replication": {"factor": factor, "consistency": consistency}, "eviction": {"policy": policy}}))?;
        dev.ports.verify_placement(3, factor)?;
        for index in 0..3 {
            let mut client = dev.node(index).client()?;
            eventually(|| {
                let settings = [client.info("shoal_eviction_policy")?, client.info("shoal_consistency")?];
                ensure!(settings == [policy, consistency], "node {index} has {settings:?}");
                Ok(())
            })?;
        }
        load.advance()?;
    }
    assert_eq!(dev.status()?.pids, pids);
    load.verify_unnoticed(dev.node(1))
}

#[test]
fn a_pause_holds_changes_back_but_not_failover() -> Result<()> {
    let mut dev = Dev::start(json!({}))?;
    let load = Load::start(&[dev.node(0)])?;
    let pids = dev.status()?.pids;
    dev.edit(json!({"paused": true, "nodes": 4}))?;
    dev.wait_for(|_| Ok(()))?;
    throughout(Duration::from_secs(1), || {
        ensure!(dev.status()?.pids == pids, "the processes changed");
        Ok(())
    })?;
    dev.signal_node(rustix::process::Signal::KILL, 2)?;
    load.advance()?;

    dev.apply(json!({"paused": false}))?;
    dev.ports.verify_placement(4, 3)?;
    load.verify_nothing_lost(dev.node(3)).map(drop)
}
