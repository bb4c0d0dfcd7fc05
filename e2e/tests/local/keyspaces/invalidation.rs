//! `SHOAL.INVALIDATE`.

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Reply, eventually};

use super::{in_front_of, over_table};
use crate::support::{Dev, Lines, Postgres, await_reply, call, check};

#[test]
fn every_copy_has_dropped_the_keys_when_it_returns_and_the_source_keeps_them() -> Result<()> {
    let postgres = Postgres::start()?;
    postgres.sql("INSERT INTO kv SELECT n, 'old' FROM generate_series(0, 99) n")?;
    let keyspaces = [over_table(json!({"source": {"absentTtl": "1h"}}))];
    // No write waits for a replica, so only the invalidation can have.
    let dev = in_front_of(&postgres, json!({"replication": {"writeQuorum": 1}, "keyspaces": keyspaces}))?;
    let mut clients = [dev.node(0).client()?, dev.node(1).client()?, dev.node(2).client()?];
    clients.iter_mut().try_for_each(|client| check(client, &[("SHOAL.CONSISTENCY weak", "OK")]))?;
    (0..100).try_for_each(|number| check(&mut clients[0], &[(&format!("GET kv:{number}"), "old")]))?;
    check(&mut clients[0], &[("GET kv:1000", "nil"), ("SET plain 1", "OK")])?;
    // More than one vnode's answer holds.
    let crowd: Vec<_> =
        (0..3000).map(|number| ["SET".into(), format!("{{tag}}{number}"), "1".into()]).collect();
    clients[0].pipeline::<String>(&crowd)?;
    postgres.sql("UPDATE kv SET value = 'new'; INSERT INTO kv VALUES (1000, 'new')")?;

    for number in 20..60 {
        check(&mut clients[number % 3], &[(&format!("SHOAL.INVALIDATE KEY kv:{number}"), "1")])?;
        clients.iter_mut().try_for_each(|client| check(client, &[(&format!("EXISTS kv:{number}"), "0")]))?;
    }
    check(&mut clients[1], &[("SHOAL.INVALIDATE PATTERN kv:1* SYNC", "11")])?;
    for client in &mut clients {
        check(
            client,
            &[("GET kv:1", "new"), ("GET kv:19", "new"), ("GET kv:1000", "new"), ("GET kv:2", "old")],
        )?;
    }
    let client = &mut clients[2];
    check(
        client,
        &[("SHOAL.INVALIDATE PATTERN {tag}*", "3000"), ("SHOAL.INVALIDATE KEY plain ASYNC", "OK")],
    )?;
    check(client, &[("GET plain", "nil"), ("SHOAL.INVALIDATE PATTERN * ASYNC", "OK")])?;
    await_reply(client, "DBSIZE", "0")?;
    assert_eq!(postgres.sql("SELECT count(*) FROM kv")?, "101");
    Ok(())
}

#[test]
fn it_reaches_a_caching_client_and_the_log() -> Result<()> {
    let dev = Dev::start(json!({}))?;
    let client = &mut dev.node(0).client()?;
    let mut cache = Lines::connect(dev.node(1))?;
    cache.exchange("HELLO 3\r\nCLIENT TRACKING ON\r\n", "+OK")?;
    for (key, how) in [("one", "KEY one"), ("two", "PATTERN t?o")] {
        check(client, &[(&format!("SET {key} cached"), "OK")])?;
        cache.exchange(&format!("GET {key}\r\n"), "cached")?;
        check(client, &[(&format!("SHOAL.INVALIDATE {how} REASON price\nchanged"), "1")])?;
        cache.exchange("", "invalidate")?;
        cache.exchange("", key)?;
    }
    eventually(|| {
        let log = dev.node_log(0)?;
        let record = r#"db=0 by=pattern target="t?o" reason="price\nchanged" keys=1"#;
        ensure!(log.lines().any(|line| line.contains("client=127.0.0.1:") && line.contains(record)), "{log}");
        Ok(())
    })?;

    check(
        client,
        &[("SHOAL.INVALIDATE one", "-unknown subcommand"), ("SHOAL.INVALIDATE KEY a REASON", "-syntax")],
    )?;
    check(client, &[("MULTI", "OK"), ("SET one 1", "QUEUED"), ("SHOAL.INVALIDATE KEY one", "QUEUED")])?;
    assert_eq!(call(client, "EXEC")?, Reply::Array(vec![Reply::ok(), Reply::Integer(1)]));
    Ok(())
}
