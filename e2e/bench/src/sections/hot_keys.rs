//! How evenly the nodes share the work when most reads are of one key.

use anyhow::ensure;

use crate::client::{Client, Reply, Shape, encode};
use crate::cluster::{Cluster, Shoal};
use crate::load::{CONNECTIONS, Workload};
use crate::report::{Goal, Outcome, Table, count, ratio};
use crate::rig::{Rig, wait_for};
use crate::server::load_keys;

/// More than there are copies.
const NODES: u16 = 5;
const KEYS: u64 = 100_000;
const READS: u64 = 4_000_000;
const HOT_SHARE: f64 = 0.9;
const DEPTH: usize = Workload::PIPELINED_GET.depth as usize;

pub fn measure(rig: &Rig) -> anyhow::Result<Outcome> {
    let [on, off] = rig.medians([true, false], |enabled| run(rig, *enabled))?;
    let mut table =
        Table::new(["hot keys", "GETs per CPU second of all nodes", "busiest node against the mean", "goal"]);
    table.row(["enabled".into(), count(on[0]), ratio(on[1]), Goal::AtMost(1.3).judge(on[1], "×")]);
    table.row(["disabled".into(), count(off[0]), ratio(off[1]), String::new()]);
    Ok(table.finish(None))
}

/// Returns reads per CPU second, and the busiest node's CPU time over the mean.
fn run(rig: &Rig, enabled: bool) -> anyhow::Result<[f64; 2]> {
    let cluster = Shoal::start_with(rig, NODES, &format!("hotKeys: {{enabled: {enabled}}}"))?;
    let (ports, pids, keys) = (cluster.plain_ports(), cluster.pids()?, rig.scaled(KEYS));
    load_keys(ports[0], keys, Shape::USUAL, &[])?;
    let clients = ports.iter().cycle().take(CONNECTIONS).map(|port| Client::connect(*port));
    let mut clients = clients.collect::<anyhow::Result<Vec<_>>>()?;
    if enabled {
        wait_for("every node but the primary to answer from its copy", || {
            (0..20).try_for_each(|_| turn(&mut clients, keys))?;
            let answered = clients[..ports.len()].iter_mut().map(|client| client.info("shoal_hot_reads"));
            let answered = answered.collect::<anyhow::Result<Vec<_>>>()?;
            ensure!(answered.iter().filter(|reads| **reads == 0).count() <= 1, "they answered {answered:?}");
            Ok(())
        })?;
    }

    let cpu_seconds = || pids.iter().map(|pid| pid.cpu_seconds()).collect::<anyhow::Result<Vec<_>>>();
    let (before, reads_in_turn) = (cpu_seconds()?, (CONNECTIONS * DEPTH) as u64);
    let turns = rig.scaled(READS).div_ceil(reads_in_turn);
    (0..turns).try_for_each(|_| turn(&mut clients, keys))?;
    let spent: Vec<f64> = cpu_seconds()?.iter().zip(before).map(|(after, before)| after - before).collect();
    let (total, busiest) = (spent.iter().sum::<f64>(), spent.iter().copied().fold(0.0, f64::max));
    Ok([(turns * reads_in_turn) as f64 / total, busiest / total * f64::from(NODES)])
}

/// One pipeline on every connection, so that each node's clients ask the same of it.
fn turn(clients: &mut [Client], keys: u64) -> anyhow::Result<()> {
    let (hot, mut requests) = (Shape::USUAL.key(0), Vec::new());
    for client in clients.iter_mut() {
        requests.clear();
        for _ in 0..DEPTH {
            let cold = (fastrand::f64() >= HOT_SHARE).then(|| Shape::USUAL.key(fastrand::u64(1..keys)));
            encode(&mut requests, [&b"GET"[..], cold.as_ref().unwrap_or(&hot).as_bytes()]);
        }
        client.send(&requests)?;
    }
    for client in clients {
        for reply in client.receive(DEPTH)? {
            ensure!(matches!(reply, Reply::Text(_)), "a GET answered {reply:?}");
        }
    }
    Ok(())
}
