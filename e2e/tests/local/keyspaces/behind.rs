//! Writing behind.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Background, Reply, eventually};

use super::{await_rows, figure, in_front_of, total, writing};
use crate::support::{Postgres, await_reply, call, check};

const ROWS: &str = "SELECT key, value FROM kv ORDER BY key";

fn rows(values: &BTreeMap<String, u64>) -> String {
    values.iter().map(|(key, value)| format!("{key}|{value}")).collect::<Vec<_>>().join("\n")
}

#[test]
fn writes_that_are_pending_when_their_primary_is_killed_all_reach_the_database() -> Result<()> {
    let postgres = Postgres::start()?;
    let spec = |interval: &str| json!({"keyspaces": [writing("behind", json!({"writeQueue": {"batchSize": 1000, "interval": interval}}))]});
    let mut dev = in_front_of(&postgres, spec("1h"))?;
    let (client, mut last) = (&mut dev.node(0).client()?, BTreeMap::new());
    for value in 0..900 {
        let key = format!("{:03}", value % 300);
        check(client, &[(&format!("SET kv:{key} {value}"), "OK")])?;
        last.insert(key, value);
    }
    assert_eq!((total(&dev, "pending")?, postgres.sql(ROWS)?), (300, String::new()));
    assert!(figure(dev.node(1), "pending")? > 0);

    dev.replace_node(Signal::KILL, 1)?;
    dev.apply(spec("50ms"))?;
    await_rows(&postgres, ROWS, &rows(&last))?;
    // Only a write whose vnode moved while it was being sent is sent twice, and never an older value.
    assert_eq!(postgres.sql("SELECT count(DISTINCT (key, value)) FROM history")?, "300");
    Ok(())
}

#[test]
fn with_persistence_pending_writes_outlast_the_death_of_every_node() -> Result<()> {
    let postgres = Postgres::start()?;
    let keyspace =
        |interval: &str| writing("behind", json!({"writeQueue": {"batchSize": 1000, "interval": interval}}));
    let spec = json!({"nodes": 1, "persistence": {"fsync": "always"}, "keyspaces": [keyspace("1h")]});
    let mut dev = in_front_of(&postgres, spec)?;
    check(&mut dev.node(0).client()?, &[("SET kv:a 1", "OK"), ("SET kv:b 2", "OK")])?;
    assert_eq!(postgres.sql(ROWS)?, "");
    dev.replace_node(Signal::KILL, 0)?;
    dev.apply(json!({"keyspaces": [keyspace("50ms")]}))?;
    await_rows(&postgres, ROWS, "a|1\nb|2")
}

#[test]
fn through_a_kill_and_a_move_each_key_goes_in_order_and_ends_on_its_last_value() -> Result<()> {
    let postgres = Postgres::start()?;
    let keyspace = writing("behind", json!({"writeQueue": {"batchSize": 10, "interval": "50ms"}}));
    let mut dev = in_front_of(&postgres, json!({"keyspaces": [keyspace]}))?;
    let state = (dev.node(0).client()?, 0, BTreeMap::new());
    let writer = Background::start(state, Duration::from_millis(1), |(client, next, last)| {
        // Every tenth key is never written again, so nothing could cover up its loss.
        let key = format!("{:06}", if *next % 10 == 0 { 100 + *next } else { *next % 100 });
        // One that may not have been applied is made again, so that the last value is known.
        eventually(|| check(client, &[(&format!("SET kv:{key} {next}"), "OK")]))?;
        last.insert(key, *next);
        *next += 1;
        Ok(true)
    });
    writer.advance(300)?;
    dev.replace_node(Signal::KILL, 1)?;
    writer.advance(300)?;
    dev.apply(json!({"nodes": 4}))?;
    writer.advance(300)?;
    let (_, _, last) = writer.finish()?;

    await_rows(&postgres, ROWS, &rows(&last))?;
    let steps =
        "SELECT value::int - lag(value::int) OVER (PARTITION BY key ORDER BY id) AS step FROM history";
    assert_eq!(postgres.sql(&format!("SELECT count(*) FROM ({steps}) steps WHERE step < 0"))?, "0");
    Ok(())
}

#[test]
fn in_an_outage_pending_writes_outlast_expiry_eviction_and_a_flush_and_fill_the_queue() -> Result<()> {
    let mut postgres = Postgres::start()?;
    postgres.sql("INSERT INTO kv VALUES ('gone', 'old')")?;
    let patch = json!({
        "source": {"breaker": {"openFor": "100ms"}},
        "writeQueue": {"maxPending": 3, "interval": "10ms", "attempts": 1},
    });
    let spec = json!({"nodes": 1, "memory": "64Mi", "eviction": {"policy": "lru"}, "compression": {"enabled": false},
        "keyspaces": [writing("behind", patch)]});
    let dev = in_front_of(&postgres, spec)?;
    postgres.stop()?;
    let client = &mut dev.node(0).client()?;
    check(client, &[("SET kv:a 1 PX 1", "OK"), ("SET kv:b 1", "OK"), ("DEL kv:gone", "0")])?;
    check(
        client,
        &[("SET kv:c 1", "-BUSY the write queue of keyspace \"kv:\" is full"), ("INCR kv:b", "2")],
    )?;

    let filler = "x".repeat(100_000);
    eventually(|| {
        (0..50).try_for_each(|_| client.expect_ok(&["SET", &fastrand::u64(..).to_string(), &filler]))?;
        check(client, &[("EXISTS kv:b", "0")])
    })?;
    let pending = [("GET kv:a", "1"), ("GET kv:b", "2"), ("GET kv:gone", "nil")];
    check(client, &pending)?;
    check(client, &[("FLUSHALL", "OK"), ("DBSIZE", "0"), ("SHOAL.INVALIDATE KEY kv:b", "0")])?;
    check(client, &pending)?;

    postgres.resume()?;
    await_rows(&postgres, ROWS, "a|1\nb|2")?;
    await_reply(client, "SET kv:c 1", "OK")
}

#[test]
fn a_write_that_is_refused_holds_up_no_other_and_can_be_listed_retried_and_dropped() -> Result<()> {
    let postgres = Postgres::start()?;
    postgres.sql("ALTER TABLE kv ADD CONSTRAINT polite CHECK (value <> 'rude')")?;
    let keyspace = writing("behind", json!({"writeQueue": {"interval": "200ms", "attempts": 2}}));
    let dev = in_front_of(&postgres, json!({"keyspaces": [keyspace]}))?;
    let (client, tag) = (&mut dev.node(0).client()?, dev.node(1).own_tag()?);
    let key = |name: &str| format!("kv:{tag}{name}");
    let pairs = [("a", "rude"), ("b", "fine"), ("c", "rude"), ("d", "rude")];
    let pairs = pairs.map(|(name, value)| format!("{} {value}", key(name))).join(" ");
    check(client, &[(&format!("MSET {pairs}"), "OK")])?;
    let values = "SELECT string_agg(right(key, 1) || value, ' ' ORDER BY key) FROM kv";
    await_rows(&postgres, values, "bfine")?;
    let await_letters = |count: u64| {
        eventually(|| {
            let lengths = [total(&dev, "dead_letters")?, total(&dev, "pending")?];
            ensure!(lengths == [count, 0], "{lengths:?}");
            Ok(())
        })
    };
    await_letters(3)?;

    dev.replace_node(Signal::KILL, 1)?;
    await_letters(3)?;
    let why = r#"new row for relation "kv" violates check constraint "polite" (SQLSTATE 23514)"#;
    let letter = |name| Reply::Array(vec![Reply::text(key(name)), Reply::text("set"), Reply::text(why)]);
    assert_eq!(call(client, "SHOAL.DEADLETTERS LIST")?, Reply::Array(["a", "c", "d"].map(letter).into()));
    check(client, &[(&format!("GET {}", key("c")), "rude"), ("SHOAL.DEADLETTERS DROP *c", "1")])?;
    check(client, &[(&format!("GET {}", key("c")), "nil"), (&format!("SET {} sorry", key("d")), "OK")])?;
    postgres.sql("ALTER TABLE kv DROP CONSTRAINT polite")?;
    check(client, &[("SHOAL.DEADLETTERS RETRY *", "1")])?;
    await_rows(&postgres, values, "arude bfine dsorry")?;
    await_letters(0)
}

#[test]
fn the_pending_writes_of_a_keyspace_that_is_removed_wait_as_dead_letters_for_its_return() -> Result<()> {
    let postgres = Postgres::start()?;
    let keyspace = writing("behind", json!({"writeQueue": {"interval": "1h"}}));
    let mut dev = in_front_of(&postgres, json!({"nodes": 1, "keyspaces": [keyspace]}))?;
    let client = &mut dev.node(0).client()?;
    check(client, &[("SET kv:a 1", "OK")])?;
    // Another keyspace that comes to cover the key must not take the write for its own.
    dev.apply(json!({"keyspaces": [writing("none", json!({"prefix": ""}))]}))?;
    let letter = ["kv:a", "set", "its keyspace is gone, or can no longer write"].map(Reply::text);
    assert_eq!(call(client, "SHOAL.DEADLETTERS LIST kv:*")?, Reply::Array(vec![Reply::Array(letter.into())]));
    dev.apply(json!({"keyspaces": [writing("none", json!({}))]}))?;
    await_rows(&postgres, ROWS, "a|1")
}
