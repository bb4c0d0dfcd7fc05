//! Writing through.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Background, Reply, eventually};

use super::{await_rows, in_front_of, writing};
use crate::support::{Postgres, await_reply, call, check};

const ROWS: &str = "SELECT string_agg(key || '=' || value, ' ' ORDER BY key) FROM kv";

#[test]
fn the_source_has_a_write_when_it_is_answered_and_one_that_it_refuses_is_undone() -> Result<()> {
    let postgres = Postgres::start()?;
    postgres
        .sql("INSERT INTO kv VALUES ('n', 41), ('old', 1); ALTER TABLE kv ADD CHECK (value <> 'rude')")?;
    let dev = in_front_of(&postgres, json!({"keyspaces": [writing("through", json!({}))]}))?;
    // Each node is asked, so that the primary is once the client's own and twice another.
    for index in 0..3 {
        let client = &mut dev.node(index).client()?;
        check(client, &[(&format!("SET kv:a {index}"), "OK"), ("SET kv:a rude", "-SOURCE cannot write")])?;
        check(client, &[("EXISTS kv:a", "0"), ("GET kv:a", &index.to_string())])?;
        assert_eq!(postgres.sql("SELECT value FROM kv WHERE key = 'a'")?, index.to_string());
    }
    let client = &mut dev.node(0).client()?;
    check(
        client,
        &[
            ("INCR kv:n", "42"),
            ("MSETNX kv:old 2 kv:new 2", "0"),
            ("HSET kv:h f v", "-only commands for strings"),
        ],
    )?;
    check(client, &[("EXPIRE kv:a 0", "1"), ("SHOAL.INVALIDATE KEY kv:old", "1")])?;
    check(
        client,
        &[("SINTERSTORE kv:n nosuch", "-only commands for strings"), ("SET kv:old 5 EXAT 1", "OK")],
    )?;
    assert_eq!(postgres.sql(ROWS)?, "a=2 n=42 old=5");
    check(client, &[("DEL kv:old", "0"), ("GETDEL kv:a", "2"), ("MSET kv:x 1 kv:y 2", "OK")])?;
    assert_eq!(postgres.sql(ROWS)?, "n=42 x=1 y=2");

    let pipeline =
        [&["SET", "kv:x", "3"][..], &["SET", "kv:x", "rude"], &["GET", "kv:x"], &["APPEND", "kv:x", "4"]];
    let replies = client.pipeline::<&str>(&pipeline)?;
    assert!(replies[1].is_error("SOURCE"), "{replies:?}");
    assert_eq!(replies[2..], [Reply::text("3"), Reply::Integer(2)]);
    let many: Vec<_> =
        (0..500).map(|number| ["SET".into(), format!("kv:many{number}"), "1".into()]).collect();
    assert_eq!(client.pipeline::<String>(&many)?.into_iter().find(|reply| *reply != Reply::ok()), None);
    assert_eq!(postgres.sql("SELECT count(*) FROM kv WHERE key LIKE 'many%' OR value = '34'")?, "501");
    Ok(())
}

#[test]
fn while_the_source_is_down_a_write_is_refused_or_if_asked_queued() -> Result<()> {
    let mut postgres = Postgres::start()?;
    let source = json!({"staleGrace": "1h", "breaker": {"openFor": "100ms"}});
    let strict = writing("through", json!({"source": source}));
    let patient =
        writing("through", json!({"prefix": "q:", "source": source, "writeQueue": {"whileDown": true}}));
    let dev = in_front_of(&postgres, json!({"keyspaces": [strict, patient]}))?;
    let client = &mut dev.node(0).client()?;
    check(client, &[("SET kv:a old", "OK"), ("SET q:b 0", "OK")])?;
    postgres.stop()?;
    // Enough for the breakers to open.
    for count in 1..=10 {
        let refusal = call(client, "SET kv:a new")?;
        assert!(refusal.is_error("SOURCE") || refusal.is_error("UNCERTAIN"), "{refusal:?}");
        check(client, &[("GET kv:a", "old"), ("INCR q:b", &count.to_string())])?;
    }
    postgres.resume()?;
    await_rows(&postgres, ROWS, "a=old b=10")?;
    await_reply(client, "SET kv:a new", "OK")?;
    assert_eq!(postgres.sql(ROWS)?, "a=new b=10");
    Ok(())
}

#[test]
fn no_copy_shows_a_write_before_the_source_has_taken_it() -> Result<()> {
    let postgres = Postgres::start()?;
    postgres.sql("INSERT INTO kv VALUES ('a', 'old'); ALTER TABLE kv ADD CHECK (value <> 'rude')")?;
    let write = "UPDATE kv SET value = $2 || left(load($1), 0) WHERE key = $1";
    let keyspace = writing("through", json!({"source": {"postgres": {"write": write}}}));
    let dev =
        in_front_of(&postgres, json!({"replication": {"consistency": "weak"}, "keyspaces": [keyspace]}))?;
    let mut readers = [dev.node(0).client()?, dev.node(1).client()?, dev.node(2).client()?];
    let (writer, gate) = (&mut dev.node(0).client()?, postgres.shut_gate()?);
    writer.send(&[["SET", "kv:a", "rude"]])?;
    eventually(|| {
        ensure!(postgres.loads()? > 0, "the write has not reached the gate");
        Ok(())
    })?;
    readers.iter_mut().try_for_each(|reader| reader.send(&[["GET", "kv:a"]]))?;
    drop(gate);
    assert!(writer.receive()?.is_error(""));
    for reader in &mut readers {
        assert_eq!(reader.receive()?, Reply::text("old"));
    }
    Ok(())
}

#[test]
fn a_move_costs_no_error_and_no_increment() -> Result<()> {
    let postgres = Postgres::start()?;
    let keyspace = writing("through", json!({}));
    let mut dev = in_front_of(&postgres, json!({"nodes": 2, "keyspaces": [keyspace]}))?;
    let increments: Vec<_> = (0..30).map(|number| ["INCR".to_owned(), format!("kv:{number}")]).collect();
    let writer = Background::start((dev.node(0).client()?, 0), Duration::ZERO, move |(client, rounds)| {
        *rounds += 1;
        let replies = client.pipeline::<String>(&increments)?;
        ensure!(replies.iter().all(|reply| *reply == Reply::Integer(*rounds)), "round {rounds}: {replies:?}");
        Ok(true)
    });
    writer.advance(3)?;
    dev.apply(json!({"nodes": 3}))?;
    writer.advance(3)?;
    let (_, rounds) = writer.finish()?;
    assert_eq!(postgres.sql("SELECT value, count(*) FROM kv GROUP BY value")?, format!("{rounds}|30"));
    Ok(())
}
