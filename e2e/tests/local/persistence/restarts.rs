//! What snapshots and logs bring back.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use shoal_e2e::{Background, Client, Dataset, Reply, eventually};

use super::{
    always, await_snapshots, copy_files, kill_all, perform, start_again, verify_no_loss_is_reported,
};
use crate::support::{Dev, Ports};

const WRITES: &[&str] = &[
    "SET string abc",
    "APPEND string def",
    "SET gone 1",
    "DEL gone",
    "HSET hash a 1 b 2",
    "HDEL hash a",
    "SADD set 1 2 3",
    "ZADD sorted 1.5 a 2 b",
    "SET lasting 1 EXAT 4000000000",
    "SELECT 5",
    "SET string five",
    "SELECT 0",
];
const READS: &[&str] = &[
    "GET string",
    "EXISTS gone",
    "HGETALL hash",
    "SORT set",
    "ZRANGE sorted 0 -1 WITHSCORES",
    "EXPIRETIME lasting",
    "LRANGE list 0 -1",
    "SELECT 5",
    "GET string",
    "SELECT 0",
];

fn run(client: &mut Client, commands: &[&str]) -> Result<Vec<Reply>> {
    commands.iter().map(|command| perform(client, command)).collect()
}

/// Large enough to go into a snapshot in pieces.
fn fill_list(client: &mut Client) -> Result<()> {
    let elements: Vec<String> = (0..1000).map(|number| format!("{number:0200}")).collect();
    (0..10).try_for_each(|_| perform(client, &format!("RPUSH list {}", elements.join(" "))).map(drop))
}

#[test]
fn one_node_with_snapshots_keeps_every_type_across_a_stop_and_its_times_to_live_go_on() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 1, "persistence": {"mode": "snapshot", "interval": "1h"}}))?;
    let mut client = dev.node(0).client()?;
    run(&mut client, WRITES)?;
    fill_list(&mut client)?;
    let before = run(&mut client, READS)?;
    perform(&mut client, "SET brief 1 PX 1000")?;
    dev.stop()?;
    std::thread::sleep(Duration::from_secs(1));

    let mut client = start_again(&mut dev)?;
    assert_eq!(perform(&mut client, "GET brief")?, Reply::Nil);
    ensure!(run(&mut client, READS)? == before, "the values differ");
    verify_no_loss_is_reported(&dev)?;

    dev.apply(json!({"persistence": {"interval": "1s"}}))?;
    Dataset::SMALL.write(&mut client)?;
    await_snapshots(dev.node(0), 2)?;
    kill_all(&mut dev)?;
    Dataset::SMALL.verify(&mut start_again(&mut dev)?)
}

#[test]
fn a_large_list_that_changes_during_snapshots_comes_back_as_it_was() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 1, "persistence": {"mode": "snapshot", "interval": "1s"}}))?;
    let mut client = dev.node(0).client()?;
    fill_list(&mut client)?;
    let turns = Background::start(dev.node(0).client()?, Duration::ZERO, |client| {
        let commands =
            [vec!["LMOVE", "list", "list", "LEFT", "RIGHT"], vec!["LSET", "list", "5000", "changed"]];
        Ok(client.pipeline(&commands)?.iter().all(|reply| !reply.is_error("")))
    });
    // The snapshot that begins the log is the last, so it is the one that is read.
    turns.advance(10)?;
    dev.apply(always(json!({})))?;
    turns.advance(10)?;
    turns.finish()?;
    let before = perform(&mut client, "LRANGE list 0 -1")?;
    kill_all(&mut dev)?;
    ensure!(perform(&mut start_again(&mut dev)?, "LRANGE list 0 -1")? == before, "the list differs");
    verify_no_loss_is_reported(&dev)
}

#[test]
fn persistence_can_be_switched_on_under_dev_and_then_outlasts_even_the_map() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 2}))?;
    Dataset::SMALL.write(&mut dev.node(0).client()?)?;
    dev.apply(always(json!({})))?;
    dev.stop()?;
    fs::remove_file(dev.path("data/map"))?;
    Dataset::SMALL.verify(&mut start_again(&mut dev)?)?;
    dev.wait_to_print("MapRebuilt")
}

/// These files stay as they are for good: every later version must read them.
#[test]
fn a_snapshot_and_a_log_of_version_1_are_read() -> Result<()> {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/local/persistence/version-1");
    let mut prepared = Ok(());
    let dev = Dev::spawn(always(json!({"nodes": 1})), Ports::claim()?, |command| {
        prepared = command.get_current_dir().context("dev has no folder").and_then(|folder| {
            copy_files(&fixture, &folder.join("data/disks/demo-0"))?;
            fs::write(folder.join("data/lock"), "")?;
            Ok(fs::write(folder.join("data/cluster"), "demo fixture\n")?)
        });
    })?;
    prepared?;
    dev.wait_ready()?;
    let mut client = eventually(|| dev.node(0).client())?;
    let texts = |texts: &[&str]| Reply::Array(texts.iter().copied().map(Reply::text).collect());
    for (command, expected) in [
        ("GET string", Reply::text("abcdef")),
        ("EXISTS gone", Reply::Integer(0)),
        ("HGETALL hash", texts(&["b", "2"])),
        ("SORT set", texts(&["1", "2", "3"])),
        ("ZRANGE sorted 0 -1 WITHSCORES", texts(&["a", "1.5", "b", "2"])),
        ("EXPIRETIME lasting", Reply::Integer(4_000_000_000)),
        ("LLEN list", Reply::Integer(601)),
        ("LRANGE list 598 -1", texts(&["598", "599", "last"])),
        ("DBSIZE", Reply::Integer(6)),
        ("SELECT 5", Reply::ok()),
        ("GET string", Reply::text("five")),
    ] {
        assert_eq!(perform(&mut client, command)?, expected, "{command}");
    }
    Ok(())
}
