//! Transactions and notices of change, between clients of different nodes.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Background, Client, Reply, eventually};

use crate::support::Dev;

const ACCOUNTS: usize = 6;

fn account() -> String {
    format!("account{}", fastrand::usize(..ACCOUNTS))
}

/// Moves one unit by reading and writing back, which loses money unless `WATCH` works.
fn transfer(client: &mut Client) -> Result<bool> {
    let (from, to) = (account(), account());
    if from == to {
        return Ok(false);
    }
    let read = client.pipeline(&[vec!["WATCH", &from, &to], vec!["GET", &from], vec!["GET", &to]])?;
    let (less, more) = ((read[1].number()? - 1).to_string(), (read[2].number()? + 1).to_string());
    let writes = [vec!["MULTI"], vec!["SET", &from, &less], vec!["SET", &to, &more], vec!["EXEC"]];
    match client.pipeline(&writes)?.pop() {
        Some(Reply::Nil) => Ok(false),
        Some(Reply::Array(replies)) if replies == [Reply::ok(), Reply::ok()] => Ok(true),
        other => bail!("EXEC answered {other:?}"),
    }
}

fn audit(client: &mut Client) -> Result<bool> {
    let command: Vec<_> =
        ["MGET".to_owned()].into_iter().chain((0..ACCOUNTS).map(|n| format!("account{n}"))).collect();
    let Reply::Array(balances) = client.call(&command)? else { bail!("MGET failed") };
    ensure!(balances.iter().map(Reply::number).sum::<Result<i64>>()? == 0, "the balances are {balances:?}");
    Ok(true)
}

#[test]
fn transfers_between_nodes_stay_isolated_while_the_cluster_scales() -> Result<()> {
    let mut dev = Dev::start(json!({}))?;
    let mut client = dev.node(0).client()?;
    (0..ACCOUNTS).try_for_each(|n| client.expect_ok(&["SET", &format!("account{n}"), "0"]))?;
    let start = |index: usize, step: fn(&mut Client) -> Result<bool>| -> Result<_> {
        Ok(Background::start(dev.node(index).client()?, Duration::from_millis(1), step))
    };
    let loads = [start(0, transfer)?, start(1, transfer)?, start(0, audit)?, start(1, audit)?];
    for nodes in [4, 2] {
        dev.apply(json!({"nodes": nodes}))?;
        loads.iter().try_for_each(|load| load.advance(30))?;
    }
    loads.into_iter().try_for_each(|load| load.finish().map(drop))?;
    audit(&mut client).map(drop)
}

fn message(channel: &str, payload: Reply) -> Reply {
    Reply::Array(vec![Reply::text("message"), Reply::text(channel), payload])
}

#[test]
fn messages_and_invalidations_cross_nodes_and_a_lost_primary_empties_caches() -> Result<()> {
    const INVALIDATIONS: &str = "__redis__:invalidate";
    let dev = Dev::start(json!({}))?;
    let (mut listener, mut cache, mut writer) =
        (dev.node(0).client()?, dev.node(1).client()?, dev.node(2).client()?);
    let id = listener.call(&["CLIENT", "ID"])?.number()?.to_string();
    listener.call(&["SUBSCRIBE", INVALIDATIONS])?;
    ensure!(writer.call(&["PUBLISH", INVALIDATIONS, "hello"])? == Reply::Integer(1));
    ensure!(listener.receive()? == message(INVALIDATIONS, Reply::text("hello")));

    cache.expect_ok(&["CLIENT", "TRACKING", "ON", "REDIRECT", &id])?;
    let invalidation = |key: &str| message(INVALIDATIONS, Reply::Array(vec![Reply::text(key)]));
    for key in (0..3).map(|index| dev.node(index).own_tag()).collect::<Result<Vec<_>>>()? {
        cache.call(&["GET", &key])?;
        writer.expect_ok(&["SET", &key, "new"])?;
        ensure!(listener.receive()? == invalidation(&key));
    }
    let key = dev.node(2).own_tag()?;
    cache.call(&["GET", &key])?;
    dev.signal_node(Signal::KILL, 2)?;
    ensure!(listener.receive()? == invalidation(&key));
    Ok(())
}

#[test]
fn a_node_that_paused_gets_what_was_published_meanwhile() -> Result<()> {
    let dev = Dev::start(json!({"replication": {"failureTimeout": "60s"}}))?;
    let (mut listener, mut speaker) = (dev.node(0).client()?, dev.node(1).client()?);
    listener.call(&["SUBSCRIBE", "news"])?;
    ensure!(speaker.call(&["PUBLISH", "news", "before"])? == Reply::Integer(1));
    dev.signal_node(Signal::STOP, 0)?;
    // A question comes back without the node once it is taken to be silent.
    eventually(|| {
        ensure!(!format!("{:?}", speaker.call(&["CLIENT", "LIST"])?).contains(" sub=1"));
        Ok(())
    })?;
    speaker.call(&["PUBLISH", "news", "meanwhile"])?;
    dev.signal_node(Signal::CONT, 0)?;
    for text in ["before", "meanwhile"] {
        ensure!(listener.receive()? == message("news", Reply::text(text)));
    }
    Ok(())
}

#[test]
fn a_flush_erases_both_keys_of_a_write_or_neither() -> Result<()> {
    let dev = Dev::start(json!({}))?;
    // In the first and the last thousand vnodes.
    let load = Background::start(dev.node(1).client()?, Duration::from_millis(1), |client| {
        client.expect_ok(&["MSET", "{06S}", "1", "{6ZJ}", "1"])?;
        let left = client.call(&["EXISTS", "{06S}", "{6ZJ}"])?.number()?;
        ensure!(left != 1, "one key of two is left");
        Ok(true)
    });
    let mut client = dev.node(0).client()?;
    for _ in 0..5 {
        client.expect_ok(&["FLUSHALL"])?;
        load.advance(5)?;
    }
    load.finish().map(drop)
}

#[test]
fn a_watching_connection_reads_from_the_primary_even_under_weak() -> Result<()> {
    let dev = Dev::start(json!({"replication": {"consistency": "weak"}}))?;
    let (key, mut client) = (dev.node(1).own_tag()?, dev.node(0).client()?);
    client.expect_ok(&["SET", &key, "1"])?;
    client.expect_ok(&["WATCH", &key])?;
    for _ in 0..20 {
        ensure!(client.call(&["GET", &key])? == Reply::text("1"));
    }
    ensure!(dev.node(0).count("keyspace_hits")? == 0, "the copy on the client's node answered");
    Ok(())
}
