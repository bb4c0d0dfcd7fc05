//! The operator is down, cut off from nodes, or there twice.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Dataset, throughout};

use crate::support::{Load, Rig};

#[test]
fn a_node_that_restarts_empty_while_the_operator_is_down_never_leads() -> Result<()> {
    let mut rig = Rig::start(json!({}))?;
    let load = Load::start(&[rig.node(0)])?;
    let (epoch, key) = (rig.map().epoch, rig.node(1).own_tag()?);
    rig.node(1).client()?.expect_ok(&["SET", &key, "kept"])?;
    rig.stop_operators();
    load.advance()?;
    Dataset::SMALL.verify(&mut rig.node(2).client()?)?;

    rig.crash(1)?;
    throughout(Duration::from_secs(2), || {
        for index in 0..3 {
            // No answer is right, and so is an error. A miss or an acknowledgement is not.
            let client = rig.node(index).plain().connect_within(Duration::from_millis(200));
            let reply = client.and_then(|mut client| client.call(&["SET", &key, "usurped", "NX"]));
            ensure!(
                reply.as_ref().ok().is_none_or(|reply| reply.is_error("")),
                "node {index} answered {reply:?}"
            );
        }
        Ok(())
    })?;

    rig.start_operator()?;
    rig.wait_ready_after(epoch)?;
    assert_eq!(rig.node(1).client()?.call(&["GET", &key])?, shoal_e2e::Reply::text("kept"));
    load.verify_nothing_lost(rig.node(1)).map(drop)
}

#[test]
fn nothing_fails_over_while_only_the_operator_is_cut_off() -> Result<()> {
    let mut rig = Rig::start(json!({"replication": {"failureTimeout": "2s", "replaceAfter": "0s"}}))?;
    let load = Load::start(&[rig.node(2)])?;
    // The nodes have their connections by now, so those that follow are the new operator's.
    rig.stop_operators();
    let operators: Vec<_> = rig.proxies.iter().map(|proxy| proxy.next_connection()).collect();
    rig.start_operator()?;
    rig.wait_ready()?;

    let before = rig.map();
    for cut_off in [2..3, 0..3] {
        cut_off.for_each(|index| rig.proxies[index].silence_from(operators[index]));
        throughout(Duration::from_secs(4), || {
            ensure!(rig.map() == before, "the map changed");
            Ok(())
        })?;
        load.advance()?;
    }
    assert!(!rig.status().summary.ready.holds, "the operator cannot know that the cluster is ready");

    rig.heal();
    rig.wait_ready()?;
    assert!(rig.map().vnodes == before.vnodes, "vnodes moved when the operator returned");
    load.verify_unnoticed(rig.node(0))
}

#[test]
fn two_operators_at_once_do_no_harm() -> Result<()> {
    let mut rig = Rig::start(json!({}))?;
    let load = Load::start(&[rig.node(0)])?;
    rig.start_operator()?;
    for nodes in [4, 3] {
        rig.edit(json!({"nodes": nodes}))?;
        rig.wait_ready()?;
        rig.ports().verify_placement(nodes, 3)?;
    }
    load.verify_unnoticed(rig.node(1))
}
