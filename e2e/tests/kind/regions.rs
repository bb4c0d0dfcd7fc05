//! Two CacheClusters in two namespaces, as regions of one cache.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{Reply, eventually};
use shoal_map::NodeId;

use crate::harness::{Cache, await_reply, scenario_pair};

/// As the manual says: copy the peer's CA, and name its Service.
fn join(cache: Cache<'_>, peer: Cache<'_>) -> Result<()> {
    let ca = peer.sandbox.get(&format!("secrets/{}-node-tls", peer.name))?["data"]["ca.crt"].take();
    let metadata = json!({"name": peer.name});
    cache.sandbox.apply(
        &json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": {"ca.crt": ca}}),
    )?;
    let address = format!("{}-regions.{}.svc:6383", peer.name, peer.sandbox.namespace);
    let peer = json!({"name": peer.name, "address": address, "caFrom": {"name": peer.name, "key": "ca.crt"}});
    cache.edit(json!({"regions": {"name": cache.name, "peers": [peer]}}))
}

#[test]
fn two_clusters_in_two_namespaces_become_one_cache_without_a_restart() -> Result<()> {
    scenario_pair(["eu", "us"], |[here, there]| {
        let (eu, us) =
            (Cache::apply(here, "eu", json!({"nodes": 2}))?, Cache::apply(there, "us", json!({"nodes": 1}))?);
        eu.converge().and_then(|_| us.converge())?;
        let (in_eu, in_us, processes) =
            (eu.pod_endpoint(NodeId(0))?, us.pod_endpoint(NodeId(0))?, eu.processes()?);
        await_reply(&in_eu, &["SET", "earlier", "eu"], &Reply::ok())?;
        join(eu, us).and_then(|()| join(us, eu))?;

        await_reply(&in_us, &["GET", "earlier"], &Reply::text("eu"))?;
        await_reply(&in_us, &["SET", "later", "us"], &Reply::ok())?;
        await_reply(&in_us, &["DEL", "earlier"], &Reply::Integer(0))?;
        await_reply(
            &in_eu,
            &["MGET", "earlier", "later"],
            &Reply::Array(vec![Reply::Nil, Reply::text("us")]),
        )?;
        eventually(|| {
            let peer = eu.get()?["status"]["regions"][0].take();
            ensure!(peer == json!({"name": "us", "lagSeconds": 0}), "{peer}");
            ensure!(eu.condition("RegionStale")?["status"] == "False");
            Ok(())
        })?;
        ensure!(eu.processes()? == processes, "joining has replaced a pod");

        eu.edit(json!({"regions": Value::Null}))?;
        eventually(|| {
            let services = here.kubectl(&["get", "services", "--output", "name"])?;
            ensure!(!services.contains("eu-regions"), "{services}");
            ensure!(
                eu.get()?["status"]["regions"].is_null()
                    && us.get()?["status"]["regions"][0]["problem"].is_string()
            );
            Ok(())
        })
    })
}
