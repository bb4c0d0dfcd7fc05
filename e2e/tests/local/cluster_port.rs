//! The cluster port, as Redis Cluster clients use it.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use redis::Commands;
use redis::cluster::ClusterClient;
use serde_json::json;
use shoal_e2e::{Background, Dataset, Reply};
use shoal_map::{VNODES, vnode_of};

use crate::support::Dev;

/// The cluster port of each slot's master.
fn masters(slots: Reply) -> Result<Vec<u16>> {
    let Reply::Array(ranges) = slots else { bail!("{slots:?}") };
    let mut masters = vec![0; VNODES];
    for range in ranges {
        let Reply::Array(range) = &range else { bail!("{range:?}") };
        let [first, last, Reply::Array(master)] = &range[..] else {
            bail!("not one master alone: {range:?}")
        };
        ensure!(master[0] == Reply::text("127.0.0.1"), "{master:?}");
        let slots = &mut masters[first.number()? as usize..=last.number()? as usize];
        ensure!(slots.iter().all(|port| *port == 0), "{range:?} overlaps another");
        slots.fill(master[1].number()? as u16);
    }
    ensure!(!masters.contains(&0), "a slot has no master");
    Ok(masters)
}

#[test]
fn redirects_agree_with_the_slots_and_the_plain_port_has_neither() -> Result<()> {
    let dev = Dev::start(json!({}))?;
    let (own, mut plain) = (dev.node(0).cluster(), dev.node(1).client()?);
    let (mut client, data) = (own.connect()?, Dataset::SMALL);
    data.write(&mut plain)?;
    let masters = masters(client.call(&["CLUSTER", "SLOTS"])?)?;
    let mut owned = 0;
    data.for_each(
        &mut client,
        |index| vec!["GET".into(), data.key(index)],
        |index, reply| {
            let slot = vnode_of(data.key(index).as_bytes());
            let master = masters[slot.index()];
            if master == own.address.port() {
                owned += 1;
                assert_eq!(reply, Reply::Text(data.value(index)));
            } else {
                assert_eq!(reply, Reply::Error(format!("MOVED {slot} 127.0.0.1:{master}")));
            }
            Ok(())
        },
    )?;
    assert_eq!(client.call(&["DBSIZE"])?, Reply::Integer(owned));
    assert_eq!(plain.call(&["DBSIZE"])?, Reply::Integer(data.keys as i64));
    assert!(client.call(&["MGET", "a", "b"])?.is_error("CROSSSLOT"));
    assert!(matches!(plain.call(&["CLUSTER", "SLOTS"])?, Reply::Error(error) if error.contains("cluster")));
    Ok(())
}

#[test]
fn a_cluster_client_follows_its_keys_through_scaling() -> Result<()> {
    const COUNTERS: i64 = 50;
    let mut dev = Dev::start(json!({}))?;
    let connection =
        ClusterClient::new([format!("redis://{}", dev.node(0).cluster().address)])?.get_connection()?;
    let counting = Background::start((connection, 0), Duration::from_millis(2), |(connection, done)| {
        let value: i64 = connection.incr(format!("counter{}", *done % COUNTERS), 1)?;
        ensure!(value == *done / COUNTERS + 1, "increment {done} gave {value}");
        *done += 1;
        Ok(true)
    });
    for nodes in [4, 3] {
        counting.advance(COUNTERS as u64)?;
        dev.apply(json!({"nodes": nodes}))?;
    }
    counting.advance(COUNTERS as u64)?;
    counting.finish().map(drop)
}
