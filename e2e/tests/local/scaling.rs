//! Changing the number of nodes loses nothing, and clients do not notice.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;
use shoal_e2e::{Dataset, throughout};

use crate::support::{Dev, Load};

#[test]
fn growing_and_shrinking_under_load_goes_unnoticed() -> Result<()> {
    let mut dev = Dev::start(json!({"rebalance": {"batchKeys": 1000}}))?;
    let load = Load::start(&[dev.node(0)])?;
    let first = dev.status()?.pids;
    for nodes in [6, 4, 3] {
        dev.apply(json!({"nodes": nodes}))?;
        dev.ports.verify_placement(nodes, 3)?;
        Dataset::SMALL.verify(&mut dev.node(nodes - 1).client()?)?;
    }
    assert_eq!(dev.status()?.pids, first);
    assert!(!dev.output()?.contains("Warning"));
    load.verify_unnoticed(dev.node(1))
}

#[test]
fn nodes_and_factor_change_in_one_edit() -> Result<()> {
    let mut dev = Dev::start(json!({}))?;
    let load = Load::start(&[dev.node(0)])?;
    for (nodes, factor) in [(5, 2), (4, 4), (2, 1)] {
        dev.apply(json!({"nodes": nodes, "replication": {"factor": factor}}))?;
        dev.ports.verify_placement(nodes, factor)?;
    }
    load.verify_unnoticed(dev.node(1))
}

#[test]
fn a_single_copy_survives_an_upgrade_growing_and_shrinking() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 1, "replication": {"factor": 1}}))?;
    let load = Load::start(&[dev.node(0)])?;
    let first = dev.node_pid(0)?;
    assert_ne!(dev.apply(json!({"image": "shoal:next"}))?.pids["demo-0"], first);
    for nodes in [3, 1] {
        assert_eq!(dev.apply(json!({"nodes": nodes}))?.cluster.last_data_loss, None);
        dev.ports.verify_placement(nodes, 1)?;
    }
    load.verify_nothing_lost(dev.node(0)).map(drop)
}

#[test]
fn shrinking_is_held_while_the_data_would_not_fit() -> Result<()> {
    let spec = json!({"memory": "64Mi", "replication": {"factor": 1}, "eviction": {"policy": "none"}});
    let mut dev = Dev::start(spec)?;
    let budget = dev.node(0).count("maxmemory")? as usize;
    let data = Dataset { prefix: "large", keys: budget * 3 / 2 / 8000, value_bytes: 8000 };
    let mut client = dev.node(0).client()?;
    data.write(&mut client)?;

    dev.edit(json!({"nodes": 1}))?;
    assert_eq!(dev.wait_for_condition("Stalled")?, "DataDoesNotFit");
    throughout(Duration::from_secs(1), || dev.node_pid(2).map(drop))?;
    data.verify(&mut client)?;

    dev.apply(json!({"nodes": 3}))?;
    data.verify(&mut client)
}

#[test]
fn a_move_keeps_to_its_throttle_and_shows_its_progress() -> Result<()> {
    const BYTES_PER_SECOND: usize = 500_000;
    let spec = json!({"nodes": 1, "rebalance": {"bytesPerSecond": BYTES_PER_SECOND, "batchKeys": 200}});
    let mut dev = Dev::start(spec)?;
    let data = Dataset { prefix: "large", keys: 1000, value_bytes: 2500 };
    data.write(&mut dev.node(0).client()?)?;
    let bytes = data.keys * data.value_bytes;

    let started = Instant::now();
    dev.edit(json!({"nodes": 2}))?;
    dev.wait_for(|status| {
        let progress = status.cluster.move_progress.as_ref();
        let is_partway =
            progress.filter(|left| left.vnodes_left > 0 && (1..bytes as i64).contains(&left.bytes_left));
        is_partway.map(drop).with_context(|| format!("not partway: {status:#?}"))
    })?;
    assert_eq!(dev.wait_ready()?.cluster.move_progress, None);
    // A busy machine only makes it slower. The throttle may let a second's worth through at once.
    assert!(started.elapsed().as_secs() as usize >= bytes / BYTES_PER_SECOND - 1);
    data.verify(&mut dev.node(1).client()?)
}
