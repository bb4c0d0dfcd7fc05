//! Encrypted keyspaces in front of a source, which gets and gives plain values.

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::eventually;
use shoal_map::{SecretRef, SecretValues};

use super::{NEW_KEY, OLD_KEY, await_keys, keys_from, logs};
use crate::keyspaces::{await_rows, figure, writing};
use crate::support::{Dev, Postgres, Rig, await_reply, call, check};

const ROWS: &str = "SELECT key, value FROM kv ORDER BY key";

#[test]
fn loads_stale_values_and_writes_are_sealed_and_no_refusal_quotes_a_value() -> Result<()> {
    let mut postgres = Postgres::start()?;
    postgres.sql("INSERT INTO kv VALUES ('a', 'loaded'), ('n', '41')")?;
    let through = writing("through", json!({"encrypted": true, "source": {"staleGrace": "1h"}}));
    let picky = json!({"postgres": {"write": "INSERT INTO kv VALUES ($1, $2::text::int)"}});
    let patch = json!({"prefix": "int:", "encrypted": true, "source": picky, "writeQueue": {"interval": "0s", "attempts": 1}});
    let spec = json!({"nodes": 1, "keyspaces": [through, writing("behind", patch)], "security": keys_from(&["old"])});
    let mut dev =
        Dev::start_with_secret(spec, json!({"url": postgres.url(), "old": OLD_KEY, "new": NEW_KEY}))?;
    let client = &mut dev.node(0).client()?;
    check(
        client,
        &[("GET kv:a", "loaded"), ("INCR kv:n", "42"), ("SET kv:b written", "OK"), ("GET kv:none", "nil")],
    )?;
    assert_eq!(postgres.sql(ROWS)?, "a|loaded\nb|written\nn|42");

    check(client, &[("SET int:x hush", "OK")])?;
    eventually(|| {
        ensure!(logs(&dev)?.contains("dead letter"));
        Ok(())
    })?;
    let told = format!("{:?} {}", call(client, "SHOAL.DEADLETTERS LIST")?, logs(&dev)?);
    assert!(told.contains("SQLSTATE 22P02") && !told.contains("hush"), "{told}");

    postgres.stop()?;
    check(client, &[("PEXPIRE kv:a 1", "1")])?;
    await_reply(client, "EXISTS kv:a", "0")?;
    // Three cached values, a stale one and a dead letter.
    dev.apply(json!({"security": keys_from(&["new", "old"])}))?;
    await_keys(client, &[("test/new", "sealing", 5), ("test/old", "unneeded", 0)])?;
    check(client, &[("GET kv:a", "loaded"), ("SET kv:b undone", "-"), ("GET kv:b", "written")])
}

#[test]
fn without_its_key_a_value_is_refused_and_a_pending_write_waits_for_it() -> Result<()> {
    let postgres = Postgres::start()?;
    let push = |rig: &Rig, keys: &[(&str, &str)]| {
        let url = postgres.url();
        let entry =
            |&(key, value): &(&str, &str)| (SecretRef { name: "test".into(), key: key.into() }, value.into());
        rig.secrets.send_replace(SecretValues(keys.iter().chain(&[("url", &*url)]).map(entry).collect()));
    };
    let keyspace =
        |interval: &str| writing("behind", json!({"encrypted": true, "writeQueue": {"interval": interval}}));
    let mut rig =
        Rig::start(json!({"nodes": 2, "keyspaces": [keyspace("1h")], "security": keys_from(&["old"])}))?;
    await_reply(&mut rig.node(0).client()?, "SET kv:a 1", "-NOKEY")?;
    push(&rig, &[("old", OLD_KEY)]);
    await_reply(&mut rig.node(0).client()?, "SET kv:a 1", "OK")?;
    await_keys(&mut rig.node(0).client()?, &[("test/old", "sealing", 4)])?;

    // Nodes that start from now on get no key, and those that have one cannot reach the source.
    let mut postgres_is_down = keyspace("0s");
    postgres_is_down["source"]["postgres"]["urlFrom"]["key"] = "absent".into();
    rig.edit(json!({"keyspaces": [postgres_is_down]}))?;
    rig.wait_ready()?;
    push(&rig, &[]);
    for index in 0..2 {
        let epoch = rig.map().epoch;
        rig.crash(index)?;
        rig.wait_ready_after(epoch)?;
    }
    rig.edit(json!({"keyspaces": [keyspace("0s")]}))?;
    rig.wait_ready()?;
    let client = &mut rig.node(0).client()?;
    await_keys(client, &[("(not in the spec)", "missing", 4)])?;
    await_reply(client, "GET kv:a", "-NOKEY")?;
    let failures = || {
        Ok::<_, anyhow::Error>(
            figure(rig.node(0), "write_failures")? + figure(rig.node(1), "write_failures")?,
        )
    };
    let before = failures()?;
    eventually(|| {
        ensure!(failures()? > before, "the write has not been tried");
        Ok(())
    })?;
    assert_eq!(postgres.sql(ROWS)?, "");

    push(&rig, &[("old", OLD_KEY)]);
    await_rows(&postgres, ROWS, "a|1")?;
    await_reply(client, "GET kv:a", "1")
}
