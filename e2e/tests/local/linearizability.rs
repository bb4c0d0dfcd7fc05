//! Histories of concurrent clients during faults, and proof that the checks on them can fail.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_e2e::{Writer, eventually};
use shoal_map::{Map, MemberState};

use crate::support::{Clients, Node, Rig, Verdict};

fn strong() -> Value {
    json!({"replication": {"consistency": "strong", "failureTimeout": "2s"}})
}

fn start_clients(rig: &Rig) -> Result<(Clients, Vec<String>)> {
    let nodes = [0, 1, 2].map(|index| rig.node(index));
    let tags: Vec<_> = nodes.into_iter().map(Node::own_tag).collect::<Result<_>>()?;
    let clients = Clients::start(&nodes, &tags);
    clients.advance()?;
    Ok((clients, tags))
}

/// Isolates a primary, writes one of its keys through its successor, and then asks it for that key.
fn ask_a_deposed_primary(fault: &'static str) -> Result<Verdict> {
    let rig = Rig::start_with_fault(strong(), fault)?;
    let (mut clients, tags) = start_clients(&rig)?;
    let (mut majority, mut minority) = (clients.session(rig.node(0)), clients.session(rig.node(2)));
    let epoch = rig.map().epoch;
    rig.isolate(2)?;
    eventually(|| majority.write(&tags[2])?.then_some(()).context("the write was not answered"))?;
    for _ in 0..3 {
        minority.read(&tags[2])?;
    }
    rig.heal();
    rig.wait_ready_after(epoch)?;
    clients.advance()?;
    Ok(clients.finish(vec![majority, minority])?.verdict())
}

#[test]
fn a_deposed_primary_gives_no_old_value() -> Result<()> {
    assert_eq!(ask_a_deposed_primary("")?, Verdict::Ok);
    Ok(())
}

#[test]
fn the_checker_catches_a_primary_without_fencing() -> Result<()> {
    assert_eq!(ask_a_deposed_primary("no-fencing")?, Verdict::Illegal);
    Ok(())
}

#[test]
fn strong_stays_linearizable_through_crashes_freezes_and_moves() -> Result<()> {
    let mut rig = Rig::start(strong())?;
    let (clients, _) = start_clients(&rig)?;
    let faults: [fn(&mut Rig) -> Result<()>; _] = [
        |rig| rig.crash(0),
        |rig| rig.edit(json!({"nodes": 4})),
        |rig| {
            rig.signal(Signal::STOP, 1)?;
            // The cluster is degraded a moment earlier, while only the operator has lost the node.
            let is_down = |map: &Map| map.members[1].state == MemberState::Down;
            eventually(|| is_down(&rig.map()).then_some(()).context("the node is not taken for dead"))?;
            rig.signal(Signal::CONT, 1)
        },
        |rig| {
            rig.edit(json!({"nodes": 3}))?;
            rig.proxies.iter().for_each(|proxy| proxy.close_connections());
            rig.crash(2)
        },
    ];
    for fault in faults {
        let epoch = rig.map().epoch;
        fault(&mut rig)?;
        rig.wait_ready_after(epoch)?;
        clients.advance()?;
    }
    let history = clients.finish(Vec::new())?;
    assert_eq!(history.verdict(), Verdict::Ok);
    history.verify_counters(&mut rig.node(0).client()?)
}

/// A primary goes on taking writes that reach no replica, and then dies.
fn writes_lost_with_a_cut_off_primary(write_quorum: u8) -> Result<Vec<String>> {
    let rig = Rig::start(json!({"replication": {"writeQuorum": write_quorum}}))?;
    let writer = Writer::start(&rig.node(0).own_tag()?, vec![rig.node(0).plain(), rig.node(1).plain()])?;
    let epoch = rig.map().epoch;
    rig.proxies.iter().for_each(|proxy| proxy.silence_from(0));
    if write_quorum == 1 {
        writer.advance()?;
    } else {
        // Time for acknowledgements that must not come.
        std::thread::sleep(Duration::from_millis(500));
    }
    rig.crash(0)?;
    rig.heal();
    rig.wait_ready_after(epoch)?;
    let is_reported = rig.status().summary.last_loss.is_some();
    ensure!(is_reported == (write_quorum == 1), "{:#?}", rig.status());
    writer.finish()?.losses(&mut rig.node(1).client()?)
}

#[test]
fn a_quorum_of_two_loses_no_acknowledged_write() -> Result<()> {
    assert_eq!(writes_lost_with_a_cut_off_primary(2)?, [""; 0]);
    Ok(())
}

#[test]
fn the_record_catches_a_quorum_of_one_losing_writes() -> Result<()> {
    assert_ne!(writes_lost_with_a_cut_off_primary(1)?, [""; 0]);
    Ok(())
}
