//! Clients write in every region while the network parts, a node dies and a region grows.

use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_e2e::{Background, Client, Reply, eventually};

use super::{EU, US, World, each};
use crate::support::call;

const KEYS: usize = 20;
const DOOMED: usize = 50;

fn random_write(region: usize) -> String {
    let (key, member, value) = (fastrand::usize(..KEYS), fastrand::u8(..5), fastrand::u32(..));
    match fastrand::u8(..12) {
        0 | 1 => format!("SET text{key} {region}-{value}"),
        2 | 3 => format!("HSET hash{key} {member} {region}-{value}"),
        4 => format!("HDEL hash{key} {member}"),
        5 | 6 => format!("SADD set{key} {member}"),
        7 => format!("SPOP set{key}"),
        8 => format!("RPUSH list{key} {value}"),
        9 => format!("ZADD rank{key} {value} {member}"),
        10 => format!("INCR count{key}"),
        _ => format!("DEL {}{key}", ["text", "hash", "set", "list"][fastrand::usize(..4)]),
    }
}

/// Through the first node, which stays alive.
fn keep_writing(world: &World, region: usize) -> Result<Background<Client>> {
    Ok(Background::start(world.client(region)?, Duration::from_millis(10), move |client| {
        let reply = call(client, &random_write(region))?;
        let is_error = matches!(reply, Reply::Error(_));
        ensure!(!is_error || reply.is_refusal() || reply.is_error("UNCERTAIN"), "{reply:?}");
        Ok(!is_error)
    }))
}

fn converge_after_faults(specs: &[Value], conflicts: &str) -> Result<()> {
    let mut world = World::apart(specs)?;
    world.link(json!({"regions": {"conflicts": conflicts, "repairInterval": "2s"}}))?;
    let (regions, doomed) = (0..specs.len(), each(0..DOOMED, "EXISTS doomed#"));
    // Written by the fastest clock, and deleted by the slowest.
    world.run(US, &each(0..DOOMED, "SET doomed# value"))?;
    world.await_everywhere(&doomed, &each(0..DOOMED, "1"))?;
    let writers = regions.clone().map(|at| keep_writing(&world, at)).collect::<Result<Vec<_>>>()?;
    let advance = || writers.iter().try_for_each(|writer| writer.advance(50));
    advance()?;

    // The node that dies takes with it the names of the keys that it had yet to send.
    world.wan.isolate(EU);
    world.run(EU, &(each(0..DOOMED, "DEL doomed#") + "; " + &each(0..DOOMED, "SET lasting# #")))?;
    let mut client = world.client(EU)?;
    let watcher = Background::start((), Duration::from_millis(10), move |()| {
        let reply = client.call(&["GET", &format!("doomed{}", fastrand::usize(..DOOMED))])?;
        ensure!(!matches!(reply, Reply::Text(_)), "a deleted key has come back");
        Ok(true)
    });
    world.regions[US].edit(json!({"nodes": 2}))?;
    world.regions[EU].replace_node(Signal::KILL, 1)?;
    world.wan.heal();
    advance()?;
    world.regions[US].wait_ready()?;
    world.wan.isolate(specs.len() - 1);
    advance()?;
    world.wan.heal();
    advance()?;
    writers.into_iter().try_for_each(|writer| writer.finish().map(drop))?;

    let reads = "GET text#; HGETALL hash#; SMEMBERS set#; LRANGE list# 0 -1; ZRANGE rank# 0 -1 WITHSCORES; GET count#";
    let contents = each(0..KEYS, reads) + "; DBSIZE";
    eventually(|| {
        let first = world.run(EU, &contents)?;
        for at in regions.clone() {
            let other = world.run(at, &contents)?;
            let differing =
                contents.split("; ").zip(first.split("; ").zip(other.split("; "))).find(|(_, (a, b))| a != b);
            ensure!(differing.is_none(), "region {at} differs: {differing:?}");
        }
        Ok(())
    })?;
    world.await_everywhere(&each(0..DOOMED, "GET lasting#"), &each(0..DOOMED, "#"))?;
    world.await_repairs(2)?;
    regions.clone().try_for_each(|at| world.expect(at, &doomed, &each(0..DOOMED, "0")))?;
    watcher.finish()
}

#[test]
fn two_regions_converge_and_no_deleted_key_comes_back() -> Result<()> {
    converge_after_faults(&[json!({"nodes": 3}), json!({"nodes": 1})], "lastWriteWins")
}

#[test]
fn three_regions_converge_and_no_deleted_key_comes_back() -> Result<()> {
    converge_after_faults(&[json!({"nodes": 2}), json!({"nodes": 1}), json!({"nodes": 1})], "merge")
}
