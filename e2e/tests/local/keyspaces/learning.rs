//! What nodes learn about a keyspace, and what they do with it.

use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_e2e::{Client, Reply, eventually, throughout};

use super::{figure, in_front_of, over_table};
use crate::support::{Dev, Postgres, await_reply, call, check};

const KEYS: usize = 300;

fn read_all(client: &mut Client, prefix: &str) -> Result<Vec<Reply>> {
    let commands: Vec<_> = (0..KEYS).map(|number| ["GET".to_owned(), format!("{prefix}{number}")]).collect();
    client.pipeline::<String>(&commands)
}

fn await_copies(dev: &Dev, nodes: usize, expected: u64) -> Result<()> {
    (0..nodes).try_for_each(|index| {
        eventually(|| {
            let copies = figure(dev.node(index), "learned_copies")?;
            ensure!(copies == expected, "node {index} would have {copies} copies");
            Ok(())
        })
    })
}

/// Of all copies on three nodes.
fn await_entries(dev: &Dev, expected: usize) -> Result<()> {
    eventually(|| {
        let count = |index| {
            let page = dev.node(index).http_get("/metrics")?;
            let line = page.lines().find(|line| line.starts_with("shoal_keys{")).unwrap_or_default();
            Ok(line.rsplit(' ').next().unwrap_or_default().trim().parse::<usize>()?)
        };
        let entries = (0..3).map(count).sum::<Result<usize>>()?;
        ensure!(entries == expected, "the nodes have {entries} entries");
        Ok(())
    })
}

#[test]
fn a_ttl_is_learned_from_reloads_and_used_within_its_bounds_when_asked_for() -> Result<()> {
    let postgres = Postgres::start()?;
    let keyspaces = |learning: Value| {
        [("still:", "SELECT $1::text"), ("restless:", "SELECT $1::text || random()")].map(|(prefix, read)| {
            over_table(json!({"prefix": prefix, "ttl": "30s", "learning": learning, "source": {"postgres": {"read": read}}}))
        })
    };
    let mut dev = in_front_of(&postgres, json!({"nodes": 1, "keyspaces": keyspaces(Value::Null)}))?;
    let (node, client) = (dev.node(0), &mut dev.node(0).client()?);
    // The longer prefix is listed first.
    let learned = |field, name| node.figure(field, name);
    eventually(|| {
        ["still:", "restless:"].into_iter().try_for_each(|prefix| read_all(client, prefix).map(drop))?;
        check(client, &[("FLUSHALL", "OK")])?;
        std::thread::sleep(Duration::from_secs(1));
        let [restless, still] = [learned("source0", "learned_ttl")?, learned("source1", "learned_ttl")?];
        ensure!(restless == 1 && still > 45, "{restless} s and {still} s");
        Ok(())
    })?;
    // Keys and values are known by 16 bits of their hashes, so one in many thousands is mistaken.
    let changed_percent =
        |field| anyhow::Ok(100 * learned(field, "changed_reloads")? / learned(field, "reloads")?);
    assert!(changed_percent("source0")? >= 97 && changed_percent("source1")? <= 2);

    let mut fresh = (1000..).map(|number| number.to_string());
    let mut await_ttl = |prefix: &str, wanted: std::ops::RangeInclusive<i64>| {
        eventually(|| {
            let key = format!("{prefix}{}", fresh.next().unwrap());
            call(client, &format!("GET {key}"))?;
            let ttl = call(client, &format!("TTL {key}"))?.number()?;
            ensure!(wanted.contains(&ttl), "{key} has {ttl} s");
            Ok(())
        })
    };
    await_ttl("still:", 29..=30)?;
    await_ttl("restless:", 29..=30)?;
    dev.apply(json!({"keyspaces": keyspaces(json!({"ttl": {"min": "10s", "max": "40s"}}))}))?;
    await_ttl("still:", 39..=40)?;
    await_ttl("restless:", 9..=10)
}

#[test]
fn a_cold_keyspace_keeps_loaded_values_on_a_quorum_and_written_ones_everywhere() -> Result<()> {
    let postgres = Postgres::start()?;
    postgres.sql(&format!("INSERT INTO kv SELECT n, 'old' FROM generate_series(0, {KEYS}) n"))?;
    let spec = |learning: Value| json!({"hotKeys": {"readsPerSecond": 1_000_000_000}, "keyspaces": [over_table(json!({"learning": learning}))]});
    let mut dev = in_front_of(&postgres, spec(Value::Null))?;
    let client = &mut dev.node(0).client()?;
    let load = |client: &mut Client, value: &str| {
        eventually(|| {
            ensure!(read_all(client, "kv:")?[2..].iter().all(|it| *it == Reply::text(value)), "not all");
            Ok(())
        })
    };
    await_copies(&dev, 3, 2)?;
    load(client, "old")?;
    await_entries(&dev, 3 * KEYS)?;

    dev.apply(spec(json!({"copies": true})))?;
    check(client, &[("FLUSHALL", "OK")])?;
    load(client, "old")?;
    await_entries(&dev, 2 * KEYS)?;
    check(
        client,
        &[
            ("SET kv:0 written", "OK"),
            ("APPEND kv:1 er", "5"),
            ("COPY kv:2 elsewhere", "1"),
            ("EXPIRE kv:3 9999", "1"),
        ],
    )?;
    await_entries(&dev, 2 * KEYS + 3 + 3)?;
    // Anti-entropy goes round in seven seconds.
    throughout(Duration::from_secs(8), || {
        let differences = (0..3).map(|index| dev.node(index).count("shoal_anti_entropy_differences"));
        ensure!(differences.sum::<Result<u64>>()? == 0, "the copies were found to differ");
        Ok(())
    })?;

    dev.replace_node(Signal::KILL, 2)?;
    await_reply(client, "GET kv:0", "written")?;
    check(client, &[("GET kv:1", "older"), ("GET elsewhere", "old")])?;
    // No replica has kept a value that its new primary lacks, and so could not invalidate.
    postgres.sql("UPDATE kv SET value = 'new'")?;
    call(client, "SHOAL.INVALIDATE PATTERN kv:*")?.number()?;
    await_entries(&dev, 3)?;
    load(client, "new")
}

#[test]
fn the_keys_of_a_hot_keyspace_are_copied_to_every_node_sooner() -> Result<()> {
    let postgres = Postgres::start()?;
    let keyspace = |learning: Value| over_table(json!({"learning": learning, "source": {"absentTtl": "1h"}}));
    let spec = json!({"replication": {"factor": 1}, "hotKeys": {"readsPerSecond": 100}, "keyspaces": [keyspace(Value::Null)]});
    let mut dev = in_front_of(&postgres, spec)?;
    // Each key is read 60 times a second at most.
    let reads: Vec<_> = (0..3 * 15).map(|number| ["GET".to_owned(), format!("kv:{}", number % 15)]).collect();
    let step = move |client: &mut Client| client.pipeline::<String>(&reads).map(|_| true);
    let load = shoal_e2e::Background::start(dev.node(0).client()?, Duration::from_millis(50), step);
    await_copies(&dev, 3, 3)?;
    dev.apply(json!({"keyspaces": [keyspace(json!({"copies": true}))]}))?;
    eventually(|| {
        let hot = call(&mut dev.node(1).client()?, "SHOAL.HOTKEYS")?;
        ensure!(matches!(&hot, Reply::Array(keys) if keys.len() >= 10), "{hot:?}");
        Ok(())
    })?;
    load.finish().map(drop)
}
