//! Nodes are replaced one at a time, and hand over first.

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Writer, eventually};

use crate::support::{Dev, Load};

#[test]
fn a_change_of_memory_replaces_one_node_at_a_time_and_no_request_fails() -> Result<()> {
    // The throttle makes each refill last long enough for an overlap to be seen.
    let mut dev = Dev::start(json!({"rebalance": {"bytesPerSecond": "100k"}}))?;
    let load = Load::start(&[dev.node(0), dev.node(1), dev.node(2)])?;
    let (old, budget) = (dev.status()?.pids, dev.node(0).count("maxmemory")?);
    let writer = |index: usize| Writer::start(&format!("on{index}"), vec![dev.node(index).plain()]);
    let writers = [writer(0)?, writer(1)?, writer(2)?];

    dev.edit(json!({"memory": "192Mi"}))?;
    let mut most_unready = 0;
    eventually(|| {
        let replaced = dev.status()?.pids.iter().filter(|(name, pid)| old[*name] != **pid).count();
        let is_ready =
            |index: &usize| dev.node(*index).http_get("/readyz").is_ok_and(|page| page.contains(" 200 "));
        // Each is asked twice, so that one that was ready again before the next stopped does not count.
        let unready: Vec<_> = (0..3).filter(|index| !is_ready(index)).collect();
        most_unready = unready.iter().filter(|index| !is_ready(index)).count().max(most_unready);
        ensure!(replaced == 3, "{replaced} nodes have been replaced");
        Ok(())
    })?;
    assert_eq!(dev.wait_ready()?.cluster.last_data_loss, None);
    assert_eq!(most_unready, 1);
    assert!(dev.node(0).count("maxmemory")? > budget);
    assert!(!dev.output()?.contains("Warning"));

    // Each writer's own node ended under it once. That may close its connection, and nothing else.
    for writer in writers {
        let record = writer.finish()?;
        record.verify_nothing_lost(&mut dev.node(0).client()?)?;
        assert_eq!(record.error_replies, [""; 0]);
        assert!(record.broken_connections.len() <= 1, "{:?}", record.broken_connections);
    }
    load.verify_nothing_lost(dev.node(0)).map(drop)
}

#[test]
fn a_node_that_is_asked_to_stop_hands_over_and_exits() -> Result<()> {
    // With asynchronous replication only a handover keeps the latest writes.
    let dev = Dev::start(json!({"replication": {"writeQuorum": 1}}))?;
    let load = Load::start(&[dev.node(0)])?;
    for index in [1, 2] {
        assert_eq!(dev.replace_node(Signal::TERM, index)?.cluster.last_data_loss, None);
        dev.wait_to_print(&format!("demo-{index} ended (exit status: 0)"))?;
    }
    dev.ports.verify_placement(3, 3)?;
    load.verify_unnoticed(dev.node(2))
}
