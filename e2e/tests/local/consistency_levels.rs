//! What each level answers while a node does not, and `WAIT`.

use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Client, Reply, eventually};

use crate::support::{Dev, Node};

/// `None` when the read is refused or held.
fn read_at(level: &str, node: Node, key: &str) -> Result<Option<Reply>> {
    // Each attempt has a new connection, or a late OK would be taken for the reply to the read.
    let mut client = eventually(|| {
        let mut client = node.plain().connect_within(Duration::from_secs(1))?;
        client.expect_ok(&["SHOAL.CONSISTENCY", level]).map(|()| client)
    })?;
    Ok(client.call(&["GET", key]).ok().filter(|reply| !reply.is_error("")))
}

fn wait_to_read(level: &str, node: Node, key: &str, expected: Option<Reply>) -> Result<()> {
    eventually(|| {
        let found = read_at(level, node, key)?;
        ensure!(found == expected, "a {level} read gave {found:?}");
        Ok(())
    })
}

fn write_to_every_copy(client: &mut Client, key: &str) -> Result<()> {
    client.expect_ok(&["SET", key, "value"])?;
    assert_eq!(client.call(&["WAIT", "2", "0"])?, Reply::Integer(2));
    Ok(())
}

#[test]
fn a_connection_chooses_whether_a_replica_may_answer_for_a_silent_primary() -> Result<()> {
    let mut dev = Dev::start(json!({"replication": {"consistency": "strong", "maxStaleness": "1h"}}))?;
    let (node, key) = (dev.node(0), dev.node(2).own_tag()?);
    let mut client = node.client()?;
    write_to_every_copy(&mut client, &key)?;
    assert!(client.call(&["SHOAL.CONSISTENCY", "serial"])?.is_error("ERR"));

    dev.signal_node(Signal::STOP, 2)?;
    wait_to_read("weak", node, &key, Some(Reply::text("value")))?;
    wait_to_read("eventual", node, &key, Some(Reply::text("value")))?;
    assert_eq!(read_at("strong", node, &key)?, None);

    // The replica has heard nothing for over a second by now.
    dev.edit(json!({"replication": {"maxStaleness": "500ms"}}))?;
    wait_to_read("eventual", node, &key, None)?;

    dev.signal_node(Signal::CONT, 2)?;
    wait_to_read("strong", node, &key, Some(Reply::text("value")))
}

#[test]
fn a_connection_reads_its_own_writes_at_every_level() -> Result<()> {
    let dev = Dev::start(json!({"nodes": 4, "replication": {"writeQuorum": 1}}))?;
    for (index, level) in ["weak", "eventual"].into_iter().enumerate() {
        let mut client = dev.node(index).client()?;
        client.expect_ok(&["SHOAL.CONSISTENCY", level])?;
        for round in 0..300 {
            let (key, first, second) =
                (format!("key{}", round % 30), format!("{round}a"), format!("{round}b"));
            client.expect_ok(&["SET", &key, &first])?;
            let replies = client.pipeline(&[&["GET", &key][..], &["SET", &key, &second], &["GET", &key]])?;
            assert_eq!(replies, [Reply::Text(first), Reply::ok(), Reply::Text(second)], "{level}");
        }
    }
    Ok(())
}

#[test]
fn a_replica_that_lacks_a_connections_write_does_not_answer_it() -> Result<()> {
    let dev = Dev::start(json!({"replication": {"writeQuorum": 1, "maxStaleness": "1h"}}))?;
    let key = dev.node(2).own_tag()?;
    let mut client = dev.node(0).plain().connect_within(Duration::from_secs(3))?;
    // The primary freezes right after its answer, while the write may still be on its way.
    let primary = dev.node_pid(2)?;
    for round in 0..3 {
        let value = round.to_string();
        client.expect_ok(&["SET", &key, &value])?;
        crate::support::send(Signal::STOP, primary)?;
        wait_to_read("weak", dev.node(1), &format!("{key}absent"), Some(Reply::Nil))?;
        client.send(&[["GET", &key]])?;
        crate::support::send(Signal::CONT, primary)?;
        assert_eq!(client.receive()?, Reply::Text(value));
    }
    Ok(())
}

#[test]
fn wait_counts_the_replicas_that_hold_a_connections_writes() -> Result<()> {
    let dev = Dev::start(json!({"replication": {"writeQuorum": 1}}))?;
    let keys = [dev.node(0).own_tag()?, dev.node(1).own_tag()?];
    for key in keys {
        let mut client = dev.node(0).client()?;
        write_to_every_copy(&mut client, &key)?;
        dev.signal_node(Signal::STOP, 2)?;
        client.expect_ok(&["SET", &key, "later"])?;
        assert_eq!(client.call(&["WAIT", "1", "0"])?, Reply::Integer(1));
        assert_eq!(client.call(&["WAIT", "2", "300"])?, Reply::Integer(1));
        client.send(&[["WAIT", "2", "0"]])?;
        dev.signal_node(Signal::CONT, 2)?;
        assert_eq!(client.receive()?, Reply::Integer(2));
    }
    Ok(())
}
