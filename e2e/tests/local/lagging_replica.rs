//! A replica that takes nothing in costs its primary neither writes nor memory, and catches up.

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Dataset, Reply, eventually};

use crate::support::{Dev, peak_memory_bytes};

const LIMIT: usize = 64 << 20;

#[test]
fn a_frozen_replica_neither_stops_nor_bloats_its_primary() -> Result<()> {
    let dev = Dev::start(json!({"memory": LIMIT}))?;
    let tag = dev.node(0).own_tag()?;
    let key = |number: usize| format!("{tag}{}", number % 16);
    let (deleted, mut client) = (format!("{tag}deleted"), dev.node(0).client()?);
    client.expect_ok(&["SET", &deleted, "value"])?;
    assert_eq!(client.call(&["WAIT", "2", "0"])?, Reply::Integer(2));

    dev.signal_node(Signal::STOP, 2)?;
    let values = Dataset { prefix: "", keys: LIMIT * 3 / 2 / 50_000, value_bytes: 50_000 };
    let filler = values.value(0);
    let value = |number: usize| format!("{number}{filler}");
    for number in 0..values.keys {
        client.expect_ok(&["SET", &key(number), &value(number)])?;
    }
    assert_eq!(client.call(&["DEL", &deleted])?, Reply::Integer(1));
    assert!(peak_memory_bytes(dev.node_pid(0)?)? < LIMIT as u64);

    dev.signal_node(Signal::CONT, 2)?;
    assert_eq!(client.call(&["WAIT", "2", "0"])?, Reply::Integer(2));
    dev.wait_ready()?;

    // With the others frozen, only its own copy can answer.
    let mut replica = dev.node(2).client()?;
    replica.expect_ok(&["SHOAL.CONSISTENCY", "weak"])?;
    dev.signal_node(Signal::STOP, 1)?;
    dev.signal_node(Signal::STOP, 0)?;
    eventually(|| {
        ensure!(replica.call(&["GET", &deleted])? == Reply::Nil, "the deleted key is there");
        Ok(())
    })?;
    for number in values.keys - 16..values.keys {
        ensure!(
            replica.call(&["GET", &key(number)])? == Reply::Text(value(number)),
            "write {number} is missing"
        );
    }
    Ok(())
}
