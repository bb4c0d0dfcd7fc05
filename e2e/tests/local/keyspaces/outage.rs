//! A source that fails, and its credentials.

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::eventually;

use super::{figure, in_front_of, over_table, total};
use crate::support::{PASSWORD, Postgres, await_reply, call, check, http_get};

#[test]
fn while_the_source_is_stopped_stale_values_are_served_and_the_breaker_opens() -> Result<()> {
    let mut postgres = Postgres::start()?;
    postgres.sql("INSERT INTO kv VALUES ('a', 'old'), ('b', 'old'), ('c', 'old')")?;
    let keyspace = |prefix: &str, grace: &str| {
        let source = json!({"staleGrace": grace, "breaker": {"openFor": "200ms"}});
        over_table(json!({"prefix": prefix, "ttl": "200ms", "source": source}))
    };
    let keyspaces = [keyspace("kv:", "1h"), keyspace("b:", "200ms")];
    let dev = in_front_of(&postgres, json!({"keyspaces": keyspaces}))?;
    let (client, tag) = (&mut dev.node(0).client()?, dev.node(0).own_tag()?);
    let doomed = format!("{}a", dev.node(2).own_tag()?);
    postgres.sql(&format!("INSERT INTO kv VALUES ('{doomed}', 'old')"))?;
    let get_doomed = format!("GET kv:{doomed}");
    check(client, &[("GET kv:a", "old"), ("GET kv:b", "old"), ("GET kv:c", "old"), ("GET b:a", "old")])?;
    check(client, &[(&get_doomed, "old")])?;
    await_reply(client, "DBSIZE", "0")?;
    postgres.sql("UPDATE kv SET value = 'new'")?;
    postgres.stop()?;

    for failures in 1..=5 {
        assert_eq!(figure(dev.node(0), "breaker_open")?, 0);
        let error = "-SOURCE cannot load from the source of keyspace \"kv:\": cannot connect";
        check(client, &[(&format!("GET kv:{tag}{failures}"), error)])?;
    }
    assert_eq!(figure(dev.node(0), "breaker_open")?, 1);
    let page = http_get(dev.node(0).http_port(), "/metrics")?;
    let is_open =
        |line: &str| line.starts_with("shoal_source_breaker_open{") && line.ends_with(r#"keyspace="kv:"} 1"#);
    assert!(page.lines().any(is_open), "{page}");
    let mut fresh = 6..;
    eventually(|| check(client, &[(&format!("GET kv:{tag}{:?}", fresh.next()), "-its breaker is open")]))?;

    check(
        client,
        &[("GET kv:a", "old"), ("STRLEN kv:a", "3"), ("APPEND kv:a x", "-SOURCE"), ("EXISTS kv:a", "0")],
    )?;
    check(client, &[("DEL kv:b", "0"), ("GET kv:b", "-SOURCE")])?;
    check(client, &[("SHOAL.INVALIDATE PATTERN *c", "0"), ("GET kv:c", "-SOURCE")])?;
    await_reply(client, "GET b:a", "-SOURCE")?;
    dev.replace_node(Signal::KILL, 2)?;
    check(client, &[(&get_doomed, "old")])?;
    assert!(total(&dev, "stale_reads")? > 0);

    postgres.resume()?;
    await_reply(client, "GET kv:a", "new")?;
    await_reply(client, &get_doomed, "new")?;
    await_reply(client, &format!("GET kv:{tag}1"), "nil")?;
    assert_eq!(figure(dev.node(0), "breaker_open")?, 0);
    Ok(())
}

#[test]
fn a_slow_query_is_given_up_on_at_both_ends() -> Result<()> {
    let postgres = Postgres::start()?;
    let source = json!({"timeout": "300ms", "breaker": {"failures": 1000}});
    let dev =
        in_front_of(&postgres, json!({"nodes": 1, "keyspaces": [over_table(json!({"source": source}))]}))?;
    let (client, _gate) = (&mut dev.node(0).client()?, postgres.shut_gate()?);
    eventually(|| {
        check(client, &[("GET kv:a", "-SOURCE")])?;
        ensure!(postgres.loads()? > 0, "no query has reached the gate");
        Ok(())
    })?;
    eventually(|| {
        ensure!(
            postgres.sql("SELECT count(*) FROM pg_locks WHERE NOT granted")? == "0",
            "a query still waits"
        );
        Ok(())
    })
}

#[test]
fn a_changed_secret_reaches_the_nodes_and_no_file_or_reply_has_one() -> Result<()> {
    let postgres = Postgres::start()?;
    postgres
        .sql("INSERT INTO kv VALUES ('a', 'value'); CREATE USER other SUPERUSER PASSWORD 'later-sesame'")?;
    let keyspace = over_table(json!({"source": {"breaker": {"failures": 1, "openFor": "100ms"}}}));
    let mut dev = in_front_of(&postgres, json!({"keyspaces": [keyspace]}))?;
    let client = &mut dev.node(0).client()?;
    check(client, &[("GET kv:a", "value")])?;
    let as_other =
        |password: &str| postgres.url().replace(&format!("app:{PASSWORD}"), &format!("other:{password}"));
    let urls = [
        (as_other("wrong-sesame"), "-the password was refused"),
        (format!("sesame {}", postgres.url()), "-does not hold a URL"),
        (as_other("later-sesame") + "\n", "value"),
    ];
    for (url, outcome) in urls {
        dev.edit_secret(json!({"url": url}))?;
        eventually(|| {
            let reply = call(client, "DEL kv:a").and_then(|_| call(client, "GET kv:a"))?;
            assert!(!format!("{reply:?}").contains("sesame"), "{reply:?}");
            check(client, &[("GET kv:a", outcome)])
        })?;
    }
    dev.edit_secret(json!({}))?;
    dev.wait_to_print("Secret test has no key url")?;

    assert_eq!(dev.map()?.settings.keyspaces.len(), 1);
    let logs = (0..3).map(|index| format!("data/logs/demo-{index}.log"));
    for file in logs.chain(["data/map", "data/status.json", "dev.log"].map(String::from)) {
        assert!(!String::from_utf8_lossy(&std::fs::read(dev.path(&file))?).contains("sesame"), "{file}");
    }
    Ok(())
}
