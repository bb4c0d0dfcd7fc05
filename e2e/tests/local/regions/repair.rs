//! Anti-entropy and tombstones. Keys share a few vnodes here, so that rounds are quick.

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::eventually;

use super::{EU, US, World, each};

/// Each of `keys` in one vnode has a value and a record, and the vnode has its marks.
fn await_collection(world: &World, at: usize, keys: u64) -> Result<()> {
    eventually(|| {
        let held = world.client(at)?.info_number("shoal_keys_held")?;
        ensure!(held == 2 * keys + 1, "region {at} has {held} entries");
        Ok(())
    })
}

#[test]
fn tombstones_wait_for_every_region_and_one_that_returns_later_brings_no_key_back() -> Result<()> {
    let mut world = World::pair(json!({"regions": {"repairInterval": "1s"}}))?;
    world.run(US, &each(0..10, "SET {a}# value"))?;
    world.await_in(EU, "DBSIZE", "10")?;
    world.run(EU, "DEL {a}0 {a}1")?;
    [EU, US].into_iter().try_for_each(|at| await_collection(&world, at, 8))?;

    // Out of reach, and then no longer waited for.
    world.wan.isolate(US);
    world.run(EU, "DEL {a}2")?;
    world.run(US, "SET {a}new value")?;
    world.await_figure(EU, US, "up", |up| up == 0)?;
    ensure!(world.client(EU)?.info_number("shoal_keys_held")? == 2 * 7 + 1 + 1, "the tombstone has gone");
    world.regions[EU].apply(json!({"regions": {"peers": []}}))?;
    await_collection(&world, EU, 7)?;
    world.wan.heal();
    let peers = world.peers_of(EU);
    world.regions[EU].apply(json!({"regions": {"peers": peers}}))?;
    world.await_everywhere("KEYS *", "{a}3,{a}4,{a}5,{a}6,{a}7,{a}8,{a}9,{a}new")?;

    // It leaves, and so forgets every version, but keeps its keys.
    world.await_repairs(1)?;
    world.regions[US].apply(json!({"regions": null}))?;
    eventually(|| {
        ensure!(world.client(US)?.info_number("shoal_keys_held")? == 8, "records are left");
        Ok(())
    })?;
    world.regions[EU].apply(json!({"regions": {"peers": []}}))?;
    world.run(EU, "DEL {a}3 {a}new")?;
    await_collection(&world, EU, 6)?;
    world.link(json!({"regions": {"repairInterval": "1s"}}))?;
    world.await_everywhere("KEYS *", "{a}4,{a}5,{a}6,{a}7,{a}8,{a}9")?;

    // It loses its data, and with it the hour by which its hybrid clock was ahead.
    world.await_repairs(1)?;
    world.wan.isolate(EU);
    world.regions[EU].replace_node(Signal::KILL, 0)?;
    world.run(EU, "SET {a}after loss; DEL {a}4")?;
    world.wan.heal();
    world.await_everywhere("GET {a}after; GET {a}9; EXISTS {a}2 {a}3", "loss; value; 0")?;
    eventually(|| world.expect(EU, "KEYS *", &world.run(US, "KEYS *")?))
}

#[test]
fn a_key_that_was_given_up_for_a_missed_tombstone_is_filled_again() -> Result<()> {
    let mut world = World::apart(&[json!({"nodes": 1}), json!({"nodes": 1})])?;
    world.run(EU, "SET {a}doomed 1")?;
    world.link(json!({}))?;
    // The first round makes the marks, and does not vouch for the next write.
    await_collection(&world, EU, 1)?;
    world.run(EU, "SET {a}live 1")?;
    world.await_in(US, "DBSIZE", "2")?;
    world.wan.isolate(US);
    world.run(EU, "DEL {a}doomed")?;
    world.regions[EU].apply(json!({"regions": {"peers": [], "repairInterval": "1s"}}))?;
    await_collection(&world, EU, 1)?;
    let peers = world.peers_of(EU);
    world.regions[EU].apply(json!({"regions": {"peers": peers}}))?;
    world.await_figure(US, EU, "up", |up| up == 0)?;
    // It hears of the collection in a round of its own, in which the peer vouches for nothing.
    world.wan.heal_route(US, EU);
    world.await_in(US, "EXISTS {a}doomed", "0")?;
    world.wan.heal();
    world.await_everywhere("KEYS *", "{a}live")
}

#[test]
fn a_delete_that_only_one_peer_got_outlives_the_data_of_the_region_that_made_it() -> Result<()> {
    const ASIA: usize = 2;
    let mut world = World::apart(&[json!({"nodes": 1}), json!({"nodes": 1}), json!({"nodes": 1})])?;
    world.link(json!({"regions": {"repairInterval": "1s"}}))?;
    world.run(EU, "MSET {a}kept 1 {a}doomed 1")?;
    world.await_everywhere("DBSIZE", "2")?;
    world.wan.isolate(ASIA);
    world.run(EU, "DEL {a}doomed")?;
    world.await_in(US, "DBSIZE", "1")?;
    world.wan.isolate(US);
    world.regions[EU].replace_node(Signal::KILL, 0)?;
    eventually(|| world.run(EU, "SET {a}after 1"))?;

    // The two that know nothing of the delete repair each other first.
    let routes = [(EU, ASIA), (ASIA, EU)];
    routes.into_iter().for_each(|(from, to)| world.wan.heal_route(from, to));
    for (from, to) in routes {
        let before = world.figure(from, to, "repairs")?;
        world.await_figure(from, to, "repairs", |repairs| repairs > before + 1)?;
    }
    world.wan.heal();
    world.await_everywhere("KEYS *", "{a}after,{a}kept")?;
    [EU, US, ASIA].into_iter().try_for_each(|at| await_collection(&world, at, 2))
}

#[test]
fn an_overflow_is_healed_by_sending_only_what_differs() -> Result<()> {
    const KEYS: usize = 3000;
    let mut world = World::apart(&[json!({"nodes": 1}), json!({"nodes": 1})])?;
    world.run(EU, &each(0..KEYS / 3, "SET {a}# old; SET {b}# old; SET {c}# old"))?;
    world.link(json!({}))?;
    world.await_in(US, "DBSIZE", &KEYS.to_string())?;
    world.await_figure(EU, US, "repairs", |repairs| repairs > 0)?;
    let sent = world.figure(EU, US, "repaired_keys")?;
    ensure!(sent >= KEYS as u64, "a new region is filled by repair, which sent {sent} keys");

    world.wan.isolate(US);
    let long = format!("SET {} 1", "k".repeat(60_000));
    // The first batches are held by the lanes, and the changes after them are lost with the backlog.
    world.run(EU, &each(0..10, &long))?;
    world.run(EU, &each(0..15, "SET {a}# new; DEL {b}#"))?;
    world.run(EU, &each(0..40, &long))?;
    ensure!(world.figure(EU, US, "overflows")? > 0);
    world.wan.heal();
    world.await_in(US, &each(0..15, "GET {a}#; GET {b}#"), &each(0..15, "new; nil"))?;
    world.await_figure(EU, US, "repaired_keys", |keys| keys > sent)?;
    let resent = world.figure(EU, US, "repaired_keys")? - sent;
    ensure!(resent < KEYS as u64 / 10, "{resent} keys were sent to heal 31");
    Ok(())
}

#[test]
fn eviction_is_neither_a_delete_nor_undone_by_repair() -> Result<()> {
    const KEYS: usize = 400;
    let mut world =
        World::apart(&[json!({"nodes": 1, "memory": "256Mi"}), json!({"nodes": 1, "memory": "64Mi"})])?;
    world.link(json!({"compression": {"enabled": false}, "regions": {"repairInterval": "1s"}}))?;
    world.run(EU, &each(0..KEYS, "SETRANGE {a}# 100000 x"))?;
    eventually(|| {
        ensure!(world.client(US)?.info_number("evicted_keys")? > 0);
        let sent = world.figure(EU, US, "repaired_keys")?;
        world.await_repairs(2)?;
        ensure!(world.figure(EU, US, "repaired_keys")? == sent, "evicted keys are sent again");
        Ok(())
    })?;
    eventually(|| {
        let kept: u64 = world.run(US, "DBSIZE")?.parse()?;
        let held = world.client(US)?.info_number("shoal_keys_held")?;
        ensure!(
            (1..KEYS as u64).contains(&kept) && held == 2 * kept + 1,
            "us has {kept} keys in {held} entries"
        );
        Ok(())
    })?;
    world.expect(EU, "DBSIZE", &KEYS.to_string())?;

    // What a region has evicted, it can still delete for all.
    world.run(US, &each(0..KEYS, "DEL {a}#"))?;
    world.await_everywhere("DBSIZE", "0")?;
    ensure!(world.figure(EU, US, "conflicts")? == 0, "a write after an eviction was taken for a conflict");
    Ok(())
}

#[test]
fn a_region_that_is_cut_off_and_full_goes_on_and_its_deletes_hold() -> Result<()> {
    let spec = json!({"nodes": 1, "memory": "64Mi"});
    let mut world = World::apart(&[spec.clone(), spec])?;
    world.link(json!({}))?;
    world.run(US, "MSET {a}doomed 1 {b}kept 1")?;
    world.await_in(EU, "EXISTS {a}doomed {b}kept", "2")?;
    world.wan.isolate(US);
    world.run(EU, "DEL {a}doomed")?;
    // Their records alone would take more than the budget.
    let write = format!("SET {{a}}{}# value", "k".repeat(20_000));
    for first in (0..2000).step_by(20) {
        eventually(|| world.run(EU, &each(first..first + 20, &write)))?;
    }
    let log = world.regions[EU].node_log(0)?;
    ensure!(log.contains("dropping tombstones"), "{log}");
    world.wan.heal();
    world.await_everywhere("EXISTS {a}doomed", "0")?;
    world.expect(US, "GET {b}kept", "1")
}
