//! What well-known clients and frameworks rely on, with their keys and connections on different nodes.

use std::collections::BTreeSet;
use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use shoal_e2e::{Dataset, Reply};

use crate::support::{Alone, Dev, Lines, call, text};

const NODES: usize = 3;

/// One key whose primary is each node.
fn spread_keys(dev: &Dev, name: &str) -> Result<[String; NODES]> {
    let key = |index| anyhow::Ok(format!("{}{name}", dev.node(index).own_tag()?));
    Ok([key(0)?, key(1)?, key(2)?])
}

#[test]
fn hello_logs_in_and_chooses_the_protocol_at_once() -> Result<()> {
    let mut password = tempfile::NamedTempFile::new()?;
    password.write_all(b"sesame")?;
    let alone = Alone::start_with(&["--password-file", &password.path().to_string_lossy()])?;
    let mut client = Lines::connect(alone.node())?;

    let greeting = client.exchange("HELLO 3 AUTH default sesame\r\nPING\r\n", "+PONG")?;
    assert!(greeting.starts_with("%7 $6 server $5 redis $7 version"), "{greeting}");
    assert!(greeting.contains("proto :3 $2 id :") && greeting.contains("mode $10 standalone"), "{greeting}");
    assert!(client.exchange("HELLO 4\r\nPING\r\n", "+PONG")?.starts_with("-NOPROTO "));
    Ok(())
}

#[test]
fn three_nodes_look_like_one_redis() -> Result<()> {
    let dev = Dev::start(json!({"eviction": {"onlyWithTtl": true}}))?;
    // As Symfony checks before it stores tags.
    assert!(dev.node(0).client()?.info("maxmemory_policy")?.starts_with("volatile-"));
    scan_goes_on_at_any_node(&dev).context("SCAN")?;
    mistakes_leave_the_connection_open(&dev).context("mistakes")?;
    a_transaction_spans_nodes(&dev).context("MULTI")?;
    rename_crosses_nodes(&dev).context("RENAME")?;
    flushdb_spares_other_databases(&dev).context("FLUSHDB")?;
    scripts_run_on_any_node_and_key(&dev).context("scripts")?;
    each_expiry_is_announced_once(&dev).context("notifications")?;
    a_change_elsewhere_invalidates(&dev).context("tracking")?;
    the_cluster_port_describes_itself(&dev).context("the cluster port")
}

fn scan_goes_on_at_any_node(dev: &Dev) -> Result<()> {
    let data = Dataset::SMALL;
    data.write(&mut dev.node(0).client()?)?;
    let mut clients = (0..NODES).map(|index| dev.node(index).client()).collect::<Result<Vec<_>>>()?;
    let (mut cursor, mut seen) = (0, BTreeSet::new());
    for page in 0..100_000 {
        let reply = call(&mut clients[page % NODES], &format!("SCAN {cursor} COUNT 100"))?;
        let Reply::Array(parts) = &reply else { bail!("{reply:?}") };
        let [Reply::Text(next), Reply::Array(keys)] = &parts[..] else { bail!("{reply:?}") };
        seen.extend(
            keys.iter().filter_map(|key| if let Reply::Text(key) = key { Some(key.clone()) } else { None }),
        );
        cursor = next.parse::<i64>()?;
        if cursor == 0 {
            assert!(page >= NODES, "some node was never asked");
            assert_eq!(seen, (0..data.keys).map(|index| data.key(index)).collect());
            return Ok(());
        }
    }
    bail!("the cursor never came back to 0")
}

fn mistakes_leave_the_connection_open(dev: &Dev) -> Result<()> {
    let mut client = dev.node(0).client()?;
    for (command, error) in [
        ("NONSENSE a", "ERR unknown command 'NONSENSE', with args beginning with: 'a' "),
        ("CLIENT NONSENSE", "ERR unknown subcommand 'NONSENSE'. Try CLIENT HELP."),
        ("SCAN", "ERR wrong number of arguments for 'scan' command"),
    ] {
        assert_eq!(call(&mut client, command)?, Reply::Error(error.into()));
    }
    assert_eq!(text(&mut client, "PING")?, "PONG");
    Ok(())
}

/// Django's `set_many`.
fn a_transaction_spans_nodes(dev: &Dev) -> Result<()> {
    let (keys, mut client) = (spread_keys(dev, "many")?, dev.node(0).client()?);
    let mut commands = vec![vec!["MULTI"], vec!["MSET", &keys[0], "1", &keys[1], "2", &keys[2], "3"]];
    commands.extend(keys.iter().map(|key| vec!["EXPIRE", key, "1000"]));
    commands.push(vec!["EXEC"]);
    let results = vec![Reply::ok(), Reply::Integer(1), Reply::Integer(1), Reply::Integer(1)];
    assert_eq!(client.pipeline(&commands)?.pop(), Some(Reply::Array(results)));
    let mut other = dev.node(1).client()?;
    for (key, value) in keys.iter().zip(1..) {
        assert_eq!(other.call(&["GET", key])?.number()?, value);
        assert!((1..=1000).contains(&other.call(&["TTL", key])?.number()?));
    }
    Ok(())
}

/// Spring Session and Argo CD.
fn rename_crosses_nodes(dev: &Dev) -> Result<()> {
    let ([_, old, new], mut client) = (spread_keys(dev, "session")?, dev.node(0).client()?);
    assert_eq!(client.call(&["HSET", &old, "user", "7"])?, Reply::Integer(1));
    client.expect_ok(&["RENAME", &old, &new])?;
    assert_eq!(client.call(&["HGET", &new, "user"])?, Reply::text("7"));
    assert_eq!(client.call(&["RENAME", &old, &new])?, Reply::Error("ERR no such key".into()));
    Ok(())
}

/// Laravel.
fn flushdb_spares_other_databases(dev: &Dev) -> Result<()> {
    let ([a, b, c], mut client) = (spread_keys(dev, "kept")?, dev.node(0).client()?);
    for database in ["0", "1"] {
        client.expect_ok(&["SELECT", database])?;
        client.expect_ok(&["MSET", &a, "1", &b, "2", &c, "3"])?;
    }
    client.expect_ok(&["FLUSHDB"])?;
    assert_eq!(client.call(&["DBSIZE"])?, Reply::Integer(0));
    assert_eq!(dev.node(1).client()?.call(&["EXISTS", &a, &b, &c])?, Reply::Integer(3));
    Ok(())
}

fn scripts_run_on_any_node_and_key(dev: &Dev) -> Result<()> {
    const UNDECLARED: &str = "return redis.call('get', ARGV[1])";
    let (mut first, mut second) = (dev.node(0).client()?, dev.node(1).client()?);
    let Reply::Text(hash) = first.call(&["SCRIPT", "LOAD", "return 7"])? else { bail!("no hash") };
    assert_eq!(second.call(&["EVALSHA", &hash, "0"])?, Reply::Integer(7));
    assert!(second.call(&["EVALSHA", &"0".repeat(40), "0"])?.is_error("NOSCRIPT "));
    for key in spread_keys(dev, "undeclared")? {
        first.expect_ok(&["SET", &key, &key])?;
        assert_eq!(second.call(&["EVAL", UNDECLARED, "0", &key])?, Reply::Text(key));
    }
    Ok(())
}

/// Spring Session.
fn each_expiry_is_announced_once(dev: &Dev) -> Result<()> {
    const CHANNEL: &str = "__keyevent@0__:expired";
    let (mut client, mut listener) = (dev.node(0).client()?, dev.node(1).client()?);
    client.expect_ok(&["CONFIG", "SET", "notify-keyspace-events", "Egx"])?;
    listener.call(&["SUBSCRIBE", CHANNEL])?;
    // A second message about one key would be read in place of the next key's.
    for key in [spread_keys(dev, "brief")?, spread_keys(dev, "briefer")?].concat() {
        client.expect_ok(&["SET", &key, "v", "PX", "1"])?;
        assert_eq!(listener.receive()?, Reply::Array(["message", CHANNEL, &key].map(Reply::text).into()));
    }
    Ok(())
}

/// rueidis.
fn a_change_elsewhere_invalidates(dev: &Dev) -> Result<()> {
    let (mut reader, mut writer) = (Lines::connect(dev.node(0))?, dev.node(1).client()?);
    reader.exchange("HELLO 3\r\nCLIENT TRACKING ON OPTIN\r\n", "+OK")?;
    for key in spread_keys(dev, "cached")? {
        writer.expect_ok(&["SET", &key, "old"])?;
        assert_eq!(reader.exchange(&format!("CLIENT CACHING YES\r\nGET {key}\r\n"), "old")?, "+OK $3 old");
        writer.expect_ok(&["SET", &key, "new"])?;
        assert_eq!(reader.exchange("", &key)?, format!(">2 $10 invalidate *1 ${} {key}", key.len()));
    }
    Ok(())
}

fn the_cluster_port_describes_itself(dev: &Dev) -> Result<()> {
    let mut client = dev.node(0).cluster().connect()?;
    let nodes = text(&mut client, "CLUSTER NODES")?;
    ensure!(nodes.matches('\n').count() == NODES && !nodes.contains('\r'), "{nodes:.300?}");
    let info = text(&mut client, "CLUSTER INFO")?;
    assert!(info.starts_with("cluster_state:ok\r\n") && !info.replace("\r\n", "").contains('\n'), "{info:?}");
    let Reply::Array(table) = client.call(&["COMMAND"])? else { bail!("COMMAND gave no table") };
    let mset = table.iter().find_map(|row| match row {
        Reply::Array(row) if row[0] == Reply::text("mset") => {
            Some([1, 3, 4, 5].map(|column| row[column].clone()))
        }
        _ => None,
    });
    assert_eq!(mset, Some([-3, 1, -1, 2].map(Reply::Integer)));
    client.expect_ok(&["READONLY"])
}

#[test]
fn a_cache_that_skips_its_own_writes_hears_of_the_next_one() -> Result<()> {
    let dev = Dev::start(json!({}))?;
    let (mut cache, key) = (Lines::connect(dev.node(0))?, dev.node(1).own_tag()?);
    cache.exchange(&format!("HELLO 3\r\nCLIENT TRACKING ON NOLOOP\r\nGET {key}\r\n"), "_")?;
    cache.exchange(&format!("SET {key} mine\r\nGET {key}\r\n"), "mine")?;
    dev.node(2).client()?.expect_ok(&["SET", &key, "theirs"])?;
    ensure!(cache.exchange("", &key)?.contains("invalidate"));
    Ok(())
}
