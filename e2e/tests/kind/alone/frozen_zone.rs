//! The only host of a zone freezes, with two nodes on it, while their pods stay Running.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use shoal_e2e::{Dataset, Reply, Writer, eventually};
use shoal_map::{Map, NodeSet, vnode_of};

use crate::harness::{Cache, Operator, freeze, is_ready, scenario_alone};

#[test]
fn a_frozen_zone_fails_over_and_serves_nothing_stale_when_it_thaws() -> Result<()> {
    scenario_alone("frozen-zone", |sandbox| {
        let (cache, load) =
            Cache::start(sandbox, json!({"nodes": 6, "replication": {"consistency": "strong"}}))?;
        let map = cache.map()?;
        verify_zones(&map)?;
        let spared = Operator(sandbox).leader()?["spec"]["nodeName"].take();
        let victim =
            map.members.iter().find(|member| member.host != spared).context("one host has it all")?;
        let frozen: NodeSet =
            map.members.iter().filter(|it| it.host == victim.host).map(|it| it.id).collect();
        let survivor =
            map.members.iter().find(|it| !frozen.contains(it.id)).context("one host has it all")?;
        let (inside, outside) = (cache.pod_endpoint(victim.id)?, cache.pod_endpoint(survivor.id)?);

        let is_victims =
            |key: &String| map.vnodes[vnode_of(key.as_bytes()).index()].primary() == Some(victim.id);
        let keys: Vec<_> =
            (0..).map(|number| format!("fenced:{number}")).filter(is_victims).take(2).collect();
        let (read, written) = (&*keys[0], &*keys[1]);
        let (mut reader, mut writer, mut client) = (inside.connect()?, inside.connect()?, outside.connect()?);
        client.expect_ok(&["MSET", read, "old", written, "old"])?;

        let thaw = freeze(&victim.host)?;
        eventually(|| {
            let is_served = |primary: Option<_>| primary.is_some_and(|primary| !frozen.contains(primary));
            ensure!(cache.map()?.vnodes.iter().all(|vnode| is_served(vnode.primary())), "no failover yet");
            Ok(())
        })?;
        ensure!(is_ready(&cache.pod(victim.id)?), "the failover waited for Kubernetes to notice");
        Dataset::SMALL.verify(&mut client)?;
        let meanwhile = Writer::start("meanwhile", vec![outside])?;
        client.expect_ok(&["MSET", read, "new", written, "new"])?;
        // These wait in the frozen host's kernel, and are the first thing that the node sees.
        reader.send(&[["GET", read]])?;
        writer.send(&[["SET", written, "thawed", "GET"]])?;
        drop(thaw);

        let (seen, replaced) = (reader.receive()?, writer.receive()?);
        ensure!(seen.is_error("") || seen == Reply::text("new"), "the thawed node read {seen:?}");
        ensure!(
            replaced.is_error("") || replaced == Reply::text("new"),
            "the thawed node replaced {replaced:?}"
        );
        verify_zones(&cache.converge()?)?;
        ensure!(replaced.is_error("") || client.call(&["GET", written])? == Reply::text("thawed"));
        meanwhile.finish()?.verify_nothing_lost(&mut client)?;
        load.verify().map(drop)
    })
}

fn verify_zones(map: &Map) -> Result<()> {
    for (vnode, assignment) in map.assignments() {
        let zones =
            assignment.holders().iter().filter_map(|node| map.member(node)).map(|member| &*member.zone);
        let zones: BTreeSet<_> = zones.collect();
        ensure!(zones.iter().eq(&["a", "b", "c"]), "vnode {vnode} is in the zones {zones:?}");
    }
    Ok(())
}
