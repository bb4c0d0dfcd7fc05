//! Reading through: what reaches the source, and what is stored.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use shoal_e2e::{Client, Reply, eventually};

use super::{figure, in_front_of, over_table};
use crate::support::{Postgres, await_reply, call, check};

#[test]
fn ten_thousand_concurrent_reads_of_a_missing_key_make_one_query() -> Result<()> {
    let limit = getrlimit(Resource::Nofile);
    let enough = limit.current.map(|files| files.max(16_384));
    setrlimit(Resource::Nofile, Rlimit { current: enough, ..limit })?;
    let postgres = Postgres::start()?;
    postgres.sql("INSERT INTO kv SELECT 'there' || n, 'value' FROM generate_series(0, 99) n")?;
    let keyspace = over_table(json!({"source": {"absentTtl": "1h"}}));
    let dev = in_front_of(&postgres, json!({"memory": "512Mi", "keyspaces": [keyspace]}))?;
    let connect = |number: usize| {
        let mut client = dev.node(number % 3).client()?;
        check(&mut client, &[("PING", "PONG")]).map(|()| client)
    };
    let mut clients: Vec<Client> = (0..10_000).map(connect).collect::<Result<_>>()?;

    for (name, expected) in [("there", Reply::text("value")), ("nowhere", Reply::Nil)] {
        let mut keys = (0..).map(|attempt| format!("kv:{name}{attempt}"));
        eventually(|| {
            let (key, before) = (keys.next().unwrap_or_default(), postgres.loads()?);
            let (gate, shut_at) = (postgres.shut_gate()?, Instant::now());
            clients.iter_mut().try_for_each(|client| client.send(&[["GET", &key]]))?;
            drop(gate);
            let shut_for = shut_at.elapsed();
            let replies = clients.iter_mut().map(Client::receive).collect::<Result<Vec<_>>>()?;
            ensure!(
                shut_for < Duration::from_secs(3),
                "sending took so long that the load may have timed out"
            );
            assert_eq!(replies.iter().find(|reply| **reply != expected), None);
            assert_eq!(postgres.loads()? - before, 1);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn commands_that_use_a_value_load_it_and_the_others_show_the_cache() -> Result<()> {
    let postgres = Postgres::start()?;
    postgres.sql("INSERT INTO kv SELECT n, 10 * n FROM generate_series(1, 600) n")?;
    let keyspace = over_table(json!({"ttl": "1h", "source": {"absentTtl": "1h", "connections": 2}}));
    let dev = in_front_of(&postgres, json!({"keyspaces": [keyspace]}))?;
    let client = &mut dev.node(0).client()?;
    check(client, &[("EXISTS kv:1", "0"), ("GET kv:1", "10"), ("GET kv:1", "10"), ("GET kv:0", "nil")])?;
    let total = |field| (0..3).map(|index| dev.node(index).count(field)).sum::<Result<u64>>();
    eventually(|| {
        let counts = [total("keyspace_hits")?, total("keyspace_misses")?];
        ensure!(counts == [1, 2], "hits and misses are {counts:?}");
        Ok(())
    })?;
    assert!((3000..=3600).contains(&call(client, "TTL kv:1")?.number()?));
    assert_eq!(call(client, "KEYS *")?, Reply::Array(vec![Reply::text("kv:1")]));
    check(client, &[("GET kv:0", "nil"), ("DBSIZE", "1"), ("SET kv:2 mine", "OK"), ("GET kv:2", "mine")])?;
    assert_eq!(postgres.loads()?, 2);

    check(client, &[("INCR kv:3", "31"), ("SET kv:4 x NX", "nil"), ("STRLEN kv:5", "2")])?;
    let script = ["EVAL", "return redis.call('GET', KEYS[1]) + redis.call('GET', 'kv:7')", "1", "kv:6"];
    assert_eq!(client.call(&script)?, Reply::Integer(130));
    check(client, &[("WATCH kv:8", "OK"), ("GET kv:8", "80"), ("MULTI", "OK"), ("GET kv:9", "QUEUED")])?;
    assert_eq!(call(client, "EXEC")?, Reply::Array(vec![Reply::text("90")]));

    let keys: Vec<String> = (100..600).map(|number| format!("kv:{number}")).collect();
    let values = (100..600).map(|number| Reply::text(format!("{number}0"))).collect();
    assert_eq!(call(client, &format!("MGET {}", keys.join(" ")))?, Reply::Array(values));
    let open = postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'shoal'")?;
    assert!((3..=6).contains(&open.parse::<u32>()?), "{open} connections");

    // A copy that is not the primary sends a miss on.
    check(client, &[("SHOAL.CONSISTENCY weak", "OK")])?;
    (10..30).try_for_each(|n| check(client, &[(&format!("GET kv:{n}"), &format!("{n}0"))]))?;
    postgres.sql("INSERT INTO kv VALUES (0, 'new')")?;
    check(client, &[("SHOAL.CONSISTENCY strong", "OK"), ("GET kv:0", "nil"), ("FLUSHDB", "OK")])?;
    check(client, &[("GET kv:0", "new"), ("GET kv:2", "20")])
}

#[test]
fn a_load_never_overwrites_a_write_or_an_invalidation_that_came_meanwhile() -> Result<()> {
    let postgres = Postgres::start()?;
    let dev = in_front_of(&postgres, json!({"keyspaces": [over_table(json!({}))]}))?;
    let (reader, writer) = (&mut dev.node(0).client()?, &mut dev.node(1).client()?);
    let races = [
        ("SET kv:0 written", "written"),
        ("DEL kv:1", "new"),
        ("SHOAL.INVALIDATE KEY kv:2", "new"),
        ("SHOAL.INVALIDATE PATTERN kv:[3]", "new"),
        ("FLUSHALL", "new"),
    ];
    for (number, (command, outcome)) in races.into_iter().enumerate() {
        postgres.sql(&format!("INSERT INTO kv VALUES ({number}, 'old')"))?;
        let (key, before, gate) = (format!("kv:{number}"), postgres.loads()?, postgres.shut_gate()?);
        reader.send(&[["GET", &key]])?;
        eventually(|| {
            ensure!(postgres.loads()? > before, "the load has not read its row");
            Ok(())
        })?;
        postgres.sql("UPDATE kv SET value = 'new'")?;
        assert!(!call(writer, command)?.is_error(""), "{command}");
        drop(gate);
        // On a busy machine the gate may have been shut for longer than a load may take.
        let raced = reader.receive()?;
        assert!(raced == Reply::text(outcome) || raced.is_error("SOURCE"), "{command}: {raced:?}");
        await_reply(writer, &format!("GET {key}"), outcome)?;
    }
    Ok(())
}

#[test]
fn a_key_that_is_read_is_refreshed_before_it_expires_and_absence_is_forgotten() -> Result<()> {
    let postgres = Postgres::start()?;
    postgres.sql("INSERT INTO kv VALUES ('hot', 'old')")?;
    let keyspace = over_table(json!({"ttl": "1h", "source": {"absentTtl": "100ms"}}));
    let dev = in_front_of(&postgres, json!({"nodes": 1, "keyspaces": [keyspace]}))?;
    let client = &mut dev.node(0).client()?;
    check(client, &[("GET kv:hot", "old"), ("GET kv:late", "nil")])?;
    postgres.sql("UPDATE kv SET value = 'new'; INSERT INTO kv VALUES ('late', 'here')")?;
    await_reply(client, "GET kv:late", "here")?;
    (0..100).try_for_each(|_| check(client, &[("GET kv:hot", "old")]))?;
    assert_eq!(figure(dev.node(0), "refreshes")?, 0);

    // Three minutes are within the last tenth of an hour, and longer than the test waits.
    check(client, &[("EXPIRE kv:hot 180", "1")])?;
    await_reply(client, "GET kv:hot", "new")?;
    assert!(call(client, "TTL kv:hot")?.number()? > 3000);

    // A value that a client has changed is the cache's alone, and is left as it is.
    check(client, &[("APPEND kv:hot er", "5"), ("EXPIRE kv:hot 180", "1")])?;
    (0..100).try_for_each(|_| check(client, &[("GET kv:hot", "newer")]))?;
    assert_eq!(figure(dev.node(0), "refreshes")?, 1);
    Ok(())
}
