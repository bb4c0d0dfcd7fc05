//! Nodes crash and freeze, and no acknowledged write is lost.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Dataset, Reply, eventually};
use shoal_map::VNODES;

use crate::support::{Dev, Load, send};

#[test]
fn each_node_is_killed_in_turn_and_every_key_is_still_there() -> Result<()> {
    let dev = Dev::start(json!({}))?;
    let load = Load::start(&[dev.node(0), dev.node(1), dev.node(2)])?;
    for index in 0..3 {
        assert_eq!(dev.replace_node(Signal::KILL, index)?.cluster.last_data_loss, None);
        load.advance()?;
    }
    dev.ports.verify_placement(3, 3)?;
    assert_eq!(dev.map()?.members.len(), 3);
    load.verify_nothing_lost(dev.node(0)).map(drop)
}

#[test]
fn when_every_node_dies_the_cluster_returns_empty_and_says_so() -> Result<()> {
    let dev = Dev::start(json!({"replication": {"consistency": "strong"}}))?;
    Dataset::SMALL.write(&mut dev.node(0).client()?)?;
    let before = dev.status()?;
    // Frozen, dev cannot refill one node from another between the kills.
    send(Signal::STOP, dev.pid())?;
    before.pids.values().try_for_each(|pid| send(Signal::KILL, *pid))?;
    send(Signal::CONT, dev.pid())?;

    let loss = dev.wait_ready_after(before.cluster.epoch)?.cluster.last_data_loss;
    assert_eq!(loss.map(|loss| loss.vnodes as usize), Some(VNODES));
    dev.wait_to_print("DataLost")?;
    dev.ports.verify_placement(3, 3)?;
    assert_eq!(Dataset::SMALL.missing(&mut dev.node(0).client()?)?, Dataset::SMALL.keys);
    Load::start(&[dev.node(1)])?.verify_unnoticed(dev.node(2))
}

#[test]
fn a_frozen_node_is_failed_over_and_acts_on_nothing_old_when_it_thaws() -> Result<()> {
    let dev = Dev::start(json!({"replication": {"consistency": "strong", "failureTimeout": "2s"}}))?;
    let load = Load::start(&[dev.node(0)])?;
    let tag = dev.node(2).own_tag()?;
    let (register, counter) = (format!("{tag}register"), format!("{tag}counter"));
    let (mut survivor, mut reader, mut writer) =
        (dev.node(0).client()?, dev.node(2).client()?, dev.node(2).client()?);
    reader.expect_ok(&["SET", &register, "old"])?;
    assert_eq!(writer.call(&["INCR", &counter])?, Reply::Integer(1));

    let epoch = dev.status()?.cluster.epoch;
    dev.signal_node(Signal::STOP, 2)?;
    dev.wait_for_condition("Degraded")?;
    eventually(|| survivor.expect_ok(&["MSET", &register, "new", &counter, "100"]))?;
    load.advance()?;
    // These wait in its sockets, and are the first thing that it sees.
    reader.send(&[["GET", &register]])?;
    writer.send(&[["INCR", &counter]])?;
    dev.signal_node(Signal::CONT, 2)?;

    let (read, written) = (reader.receive()?, writer.receive()?);
    assert!(read == Reply::text("new") || read.is_error(""), "{read:?}");
    assert!(written == Reply::Integer(101) || written.is_error(""), "{written:?}");
    assert_eq!(dev.wait_ready_after(epoch)?.cluster.last_data_loss, None);
    assert_eq!(survivor.call(&["GET", &register])?, Reply::text("new"));
    load.verify_nothing_lost(dev.node(2)).map(drop)
}

#[test]
fn the_copies_of_a_node_that_stays_dead_are_rebuilt_elsewhere() -> Result<()> {
    let dev = Dev::start(json!({"nodes": 4, "replication": {"failureTimeout": "2s", "replaceAfter": "1s"}}))?;
    let load = Load::start(&[dev.node(0)])?;
    dev.signal_node(Signal::STOP, 3)?;
    dev.ports.verify_placement(3, 3)?;
    dev.replace_node(Signal::KILL, 3)?;
    dev.ports.verify_placement(4, 3)?;
    load.verify_nothing_lost(dev.node(3)).map(drop)
}

#[test]
fn strong_refuses_writes_without_a_quorum_and_eventual_goes_on() -> Result<()> {
    let mut dev =
        Dev::start(json!({"nodes": 2, "replication": {"consistency": "strong", "failureTimeout": "2s"}}))?;
    let key = dev.node(0).own_tag()?;
    let mut client = dev.node(0).client()?;
    client.expect_ok(&["SET", &key, "before"])?;
    dev.signal_node(Signal::STOP, 1)?;
    dev.wait_for_condition("Degraded")?;
    eventually(|| {
        let reply = client.call(&["SET", &format!("{key}probe"), "during"])?;
        ensure!(reply.is_refusal(), "{reply:?}");
        Ok(())
    })?;
    assert!(client.call(&["SET", &key, "refused"])?.is_refusal());

    dev.edit(json!({"replication": {"consistency": "eventual"}}))?;
    eventually(|| {
        dev.node(0).plain().connect_within(Duration::from_secs(5))?.expect_ok(&[
            "SET",
            &format!("{key}probe"),
            "after",
        ])
    })?;
    assert_eq!(dev.node(0).client()?.call(&["GET", &key])?, Reply::text("before"));
    dev.wait_for_condition("Degraded").map(drop)
}

#[test]
fn failover_does_not_depend_on_writing_the_status() -> Result<()> {
    let dev = Dev::start(json!({}))?;
    let load = Load::start(&[dev.node(0)])?;
    let before = dev.status()?;
    let obstacle = dev.path("data/status.json.new");
    eventually(|| Ok(fs::create_dir(&obstacle)?))?;
    dev.signal_node(Signal::KILL, 1)?;
    dev.wait_to_print("cannot write status.json")?;
    eventually(|| Dataset::SMALL.verify(&mut dev.node(1).client()?))?;
    load.advance()?;

    fs::remove_dir(&obstacle)?;
    dev.wait_ready_after(before.cluster.epoch)?;
    load.verify_nothing_lost(dev.node(1)).map(drop)
}
