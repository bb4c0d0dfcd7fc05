//! Scripts, settings and diagnostics are the cluster's, whichever node is asked.

use anyhow::{Result, bail, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Dataset, Reply, eventually};

use crate::support::{Dev, text};

#[test]
fn scripts_and_settings_reach_every_node_and_one_that_joins_later() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 2}))?;
    let (mut first, data) = (dev.node(0).client()?, Dataset::SMALL);
    data.write(&mut first)?;
    let sha = text(&mut first, "SCRIPT LOAD return(redis.call('get',ARGV[1]))")?;
    first.expect_ok(&["CONFIG", "SET", "slowlog-max-len", "7"])?;
    dev.apply(json!({"nodes": 3}))?;

    for index in 1..3 {
        let mut client = dev.node(index).client()?;
        for key in 0..20 {
            ensure!(text(&mut client, &format!("EVALSHA {sha} 0 {}", data.key(key)))? == data.value(key));
        }
        let setting = Reply::Array(vec![Reply::text("slowlog-max-len"), Reply::text("7")]);
        eventually(|| {
            ensure!(client.call(&["CONFIG", "GET", "slowlog-max*"])? == setting);
            Ok(())
        })?;
    }
    dev.node(1).client()?.expect_ok(&["SCRIPT", "FLUSH"])?;
    ensure!(first.call(&["EVALSHA", &sha, "0", "key"])?.is_error("NOSCRIPT"));
    Ok(())
}

#[test]
fn the_plain_port_shows_the_whole_cluster_and_the_cluster_port_one_node() -> Result<()> {
    let dev = Dev::start(json!({"replication": {"failureTimeout": "10m"}}))?;
    let (mut admin, mut other) = (dev.node(0).client()?, dev.node(1).client()?);
    let mut one_node = dev.node(0).cluster().connect()?;
    Dataset::SMALL.write(&mut admin)?;
    for client in [&mut admin, &mut one_node] {
        let keys = format!("db0:keys={},", client.call(&["DBSIZE"])?.number()?);
        ensure!(text(client, "INFO keyspace")?.contains(&keys));
    }
    let nodes = text(&mut one_node, "CLUSTER NODES")?;
    ensure!(nodes.matches("master").count() == 3 && !nodes.contains('\r'), "{nodes}");
    ensure!(text(&mut one_node, "CLUSTER INFO")?.starts_with("cluster_state:ok\r\n"));
    let key = dev.node(0).own_tag()?;
    let slot = one_node.call(&["CLUSTER", "KEYSLOT", &key])?.number()?.to_string();
    one_node.expect_ok(&["SET", &key, "value"])?;
    let Reply::Array(keys) = one_node.call(&["CLUSTER", "GETKEYSINSLOT", &slot, "100"])? else {
        bail!("no keys")
    };
    ensure!(keys.contains(&Reply::text(key)));
    ensure!(one_node.call(&["CLUSTER", "COUNTKEYSINSLOT", &slot])?.number()? == keys.len() as i64);

    let mut monitor = dev.node(2).client()?;
    monitor.expect_ok(&["MONITOR"])?;
    other.expect_ok(&["CLIENT", "SETNAME", "elsewhere"])?;
    ensure!(matches!(monitor.receive()?, Reply::Text(line) if line.ends_with(r#""SETNAME" "elsewhere""#)));
    // A node that is slow to answer is left out of the reply.
    eventually(|| {
        ensure!(text(&mut admin, "CLIENT LIST")?.contains("name=elsewhere"));
        Ok(())
    })?;
    ensure!(!text(&mut one_node, "CLIENT LIST")?.contains("name=elsewhere"));
    let id = other.call(&["CLIENT", "ID"])?.number()?.to_string();
    ensure!(admin.call(&["CLIENT", "KILL", "ID", &id])?.number()? == 1);
    ensure!(other.receive().is_err());

    // A request is held for ten minutes here, so any answer shows that INFO did not wait for it.
    dev.signal_node(Signal::STOP, 1)?;
    let loading = admin.info("loading");
    dev.signal_node(Signal::CONT, 1)?;
    ensure!(loading? == "0");
    Ok(())
}
