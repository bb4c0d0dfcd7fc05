//! Commands that span nodes: moving values, listing keys, waiting for a push, and databases.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Background, Client, Dataset, Reply, eventually};

use crate::support::{Dev, call};

fn check(client: &mut Client, command: &str, expected: Reply) -> Result<()> {
    let reply = call(client, command)?;
    ensure!(reply == expected, "{command} answered {reply:?}, not {expected:?}");
    Ok(())
}

#[test]
fn what_is_renamed_stored_or_swapped_across_nodes_survives_its_primary() -> Result<()> {
    let dev = Dev::start(json!({}))?;
    let (from, to, mut client) = (dev.node(1).own_tag()?, dev.node(2).own_tag()?, dev.node(0).client()?);
    check(&mut client, &format!("RENAME {from} {to}"), Reply::Error("ERR no such key".into()))?;
    let members: String = (0..5000).map(|index| format!(" {index:0100}")).collect();
    for (command, expected) in [
        (format!("SADD {from}{members}"), Reply::Integer(5000)),
        (format!("ZUNIONSTORE {{{to}}}z 1 {from}"), Reply::Integer(5000)),
        (format!("PEXPIREAT {from} 4000000000000"), Reply::Integer(1)),
        (format!("RENAME {from} {to}"), Reply::ok()),
        (format!("OBJECT REFCOUNT {to}"), Reply::Integer(1)),
        ("SWAPDB 0 2".into(), Reply::ok()),
        ("SELECT 1".into(), Reply::ok()),
        (format!("MSET {from} 1 {to} 2"), Reply::ok()),
        ("FLUSHDB".into(), Reply::ok()),
    ] {
        check(&mut client, &command, expected)?;
    }
    dev.replace_node(Signal::KILL, 2)?;
    check(&mut client, "DBSIZE", Reply::Integer(0))?;
    client.expect_ok(&["SELECT", "2"])?;
    check(&mut client, "DBSIZE", Reply::Integer(2))?;
    check(&mut client, &format!("PEXPIRETIME {to}"), Reply::Integer(4_000_000_000_000))?;
    check(&mut client, &format!("ZINTERCARD 2 {to} {{{to}}}z"), Reply::Integer(5000))
}

/// Takes each page from the next of `clients`.
fn scan(clients: &mut [Client]) -> Result<BTreeSet<String>> {
    let (mut cursor, mut keys) = (0, BTreeSet::new());
    loop {
        clients.rotate_left(1);
        let reply = clients[0].call(&["SCAN", &cursor.to_string(), "COUNT", "100"])?;
        let Reply::Array(parts) = &reply else { bail!("SCAN answered {reply:?}") };
        let [Reply::Text(next), Reply::Array(page)] = &parts[..] else { bail!("SCAN answered {reply:?}") };
        keys.extend(
            page.iter().filter_map(|key| if let Reply::Text(key) = key { Some(key.clone()) } else { None }),
        );
        cursor = next.parse::<i64>()?;
        if cursor == 0 {
            return Ok(keys);
        }
    }
}

#[test]
fn a_scan_goes_on_at_any_node_while_vnodes_move() -> Result<()> {
    let (mut dev, data) = (Dev::start(json!({"rebalance": {"batchKeys": 200}}))?, Dataset::SMALL);
    data.write(&mut dev.node(0).client()?)?;
    let mut shares = Vec::new();
    for index in 0..3 {
        shares.extend(scan(&mut [dev.node(index).cluster().connect()?])?);
    }
    let all: BTreeSet<String> = (0..data.keys).map(|index| data.key(index)).collect();
    shares.sort();
    ensure!(shares.iter().eq(&all), "the cluster ports list {} keys between them", shares.len());

    let clients = [dev.node(0).client()?, dev.node(1).client()?];
    let scans = Background::start(clients, Duration::from_millis(20), move |clients| {
        let found = scan(clients)?;
        ensure!(found == all, "a scan found {} of {} keys", found.len(), all.len());
        Ok(true)
    });
    for nodes in [4, 2] {
        dev.apply(json!({"nodes": nodes}))?;
        scans.advance(1)?;
    }
    scans.finish().map(drop)
}

#[test]
fn blocked_clients_are_woken_through_other_nodes_also_after_their_keys_have_moved() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 2}))?;
    let mut waiters = Vec::new();
    for index in 0..24 {
        let (key, mut client) = (format!("queue{index}"), dev.node(0).client()?);
        client.send(&[["BLPOP", &key, "0"]])?;
        waiters.push((key, client));
    }
    let mut pusher = dev.node(1).client()?;
    for scaled_to in [None, Some(4), Some(2)] {
        if let Some(nodes) = scaled_to {
            dev.apply(json!({"nodes": nodes}))?;
        }
        eventually(|| {
            ensure!(dev.node(0).count("blocked_clients")? == waiters.len() as u64);
            Ok(())
        })?;
        for (key, waiter) in &mut waiters {
            check(&mut pusher, &format!("RPUSH {key} job"), Reply::Integer(1))?;
            ensure!(waiter.receive()? == Reply::Array(vec![Reply::text(&*key), Reply::text("job")]));
            waiter.send(&[["BLPOP", key, "0"]])?;
        }
    }
    Ok(())
}
