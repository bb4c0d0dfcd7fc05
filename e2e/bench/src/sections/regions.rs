//! What a peer region costs, how far it is behind, and what it takes to heal one.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use shoal_map::VNODES;

use crate::client::{Client, Reply, Shape};
use crate::cluster::{Cluster, Shoal};
use crate::load::{KEYS, Target, Workload};
use crate::process::field;
use crate::report::{Goal, Outcome, Table, count, ratio};
use crate::rig::{Rig, wait_for};
use crate::server::load_keys;

const NAMES: [&str; 2] = ["eu", "us"];
const LAG_SAMPLES: u64 = 100;

pub fn measure(rig: &Rig) -> anyhow::Result<Outcome> {
    let (mut pair, keys) = ([Shoal::start(rig)?, Shoal::start(rig)?], keys(rig));
    load_keys(pair[0].plain_ports()[0], keys, Shape::USUAL, &[])?;
    let full_bytes = link(&mut pair)?;
    wait_for("the copy", || {
        ensure!(client(&pair[1])?.key_count()? == keys, "keys are missing");
        Ok(())
    })?;
    let healing_bytes = heal(&mut pair, keys)?;
    let lags = lags(&pair, rig.scaled(LAG_SAMPLES))?;
    let [with, without] = throughput(rig, &pair)?;

    let mut table = Table::new(["", "measured", "against", "ratio", "goal"]);
    let name = "SET, depth 32, per CPU second of a region's nodes, against no regions";
    table.row([name.into(), count(with), count(without), ratio(with / without), String::new()]);
    let (share, name) =
        (100.0 * healing_bytes / full_bytes, "Bytes to heal 1% of the keys, against a full copy");
    let verdict = Goal::AtMost(10.0).judge(share, "%");
    table.row([name.into(), count(healing_bytes), count(full_bytes), format!("{share:.1}%"), verdict]);
    for (name, lag) in [("Lag, median", lags[lags.len() / 2]), ("Lag, longest", lags[lags.len() - 1])] {
        let lag = format!("{:.0} ms", lag.as_secs_f64() * 1e3);
        table.row([name.into(), lag, String::new(), String::new(), String::new()]);
    }
    Ok(table.finish(None))
}

/// A repair costs something for each vnode with keys, so a quick run leaves most of them empty.
fn keys(rig: &Rig) -> u64 {
    rig.scaled(rig.scaled(KEYS))
}

fn client(cluster: &Shoal) -> anyhow::Result<Client> {
    Client::connect(cluster.plain_ports()[0])
}

/// One figure about the peer, from every node of both regions.
fn figures(pair: &[Shoal; 2], name: &str) -> anyhow::Result<Vec<u64>> {
    let nodes =
        (0..2).flat_map(|at| pair[at].plain_ports().into_iter().map(move |port| (port, NAMES[1 - at])));
    let figure = |(port, peer)| {
        let info = Client::connect(port)?.text("INFO regions")?;
        let mut pairs = field(&info, &format!("peer_{peer}"))?.split(',');
        Ok(pairs
            .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
            .context("no such figure")?
            .parse()?)
    };
    nodes.map(figure).collect()
}

fn wait_for_all(pair: &[Shoal; 2], name: &str, check: fn(u64) -> bool) -> anyhow::Result<()> {
    wait_for(name, || {
        std::thread::sleep(Duration::from_millis(100));
        let figures = figures(pair, name)?;
        ensure!(figures.iter().all(|figure| check(*figure)), "they are {figures:?}");
        Ok(())
    })
}

/// Makes the two peers, and returns the bytes of repair that it took for both to have everything.
fn link(pair: &mut [Shoal; 2]) -> anyhow::Result<f64> {
    for at in 0..2 {
        let (peer, port, ca) = (NAMES[1 - at], pair[1 - at].plain_ports()[0] + 4, pair[1 - at].ca()?);
        let peer =
            format!("{{name: {peer}, address: \"127.0.0.1:{port}\", caFrom: {{name: peer, key: ca}}}}");
        let secret =
            format!("apiVersion: v1\nkind: Secret\nmetadata: {{name: peer}}\nstringData: {{ca: {ca:?}}}\n");
        pair[at].edit(
            &format!("regions: {{name: {}, repairInterval: 1h, peers: [{peer}]}}", NAMES[at]),
            &secret,
        )?;
    }
    wait_for_all(pair, "repairs", |repairs| repairs > 0)?;
    wait_for_all(pair, "up", |up| up == 1)?;
    wait_for_all(pair, "lag_ms", |lag| lag == 0)?;
    Ok(figures(pair, "repair_bytes")?.iter().sum::<u64>() as f64)
}

/// Without peers there is no backlog, so only digests can find what was written meanwhile.
fn heal(pair: &mut [Shoal; 2], keys: u64) -> anyhow::Result<f64> {
    for (cluster, name) in pair.iter_mut().zip(NAMES) {
        cluster.edit(&format!("regions: {{name: {name}}}"), "")?;
        wait_for("the peer to be dropped", || {
            for port in cluster.plain_ports() {
                ensure!(
                    !Client::connect(port)?.text("INFO regions")?.contains("peer_"),
                    "it is still listed"
                );
            }
            Ok(())
        })?;
    }
    client(&pair[0])?.fill(0..keys / 100, Shape::USUAL, &[])?;
    let bytes = link(pair)?;
    let (mut ours, mut theirs) = (client(&pair[0])?, client(&pair[1])?);
    for key in (0..keys / 100).step_by(10).map(|number| format!("GET {}", Shape::USUAL.key(number))) {
        let same =
            matches!((ours.call(&key)?, theirs.call(&key)?), (Reply::Text(a), Reply::Text(b)) if a == b);
        ensure!(same, "{key} was not healed");
    }
    Ok(bytes)
}

/// From sending a lone write to reading it in the other region, sorted.
fn lags(pair: &[Shoal; 2], samples: u64) -> anyhow::Result<Vec<Duration>> {
    let (mut writer, mut reader, mut lags) = (client(&pair[0])?, client(&pair[1])?, Vec::new());
    for sample in 0..samples {
        let started = Instant::now();
        writer.call(&format!("SET lag{sample} 1"))?;
        while !matches!(reader.call(&format!("GET lag{sample}"))?, Reply::Text(_)) {
            ensure!(started.elapsed() < Client::TIMEOUT, "a write did not arrive");
            std::thread::sleep(Duration::from_millis(1));
        }
        lags.push(started.elapsed());
    }
    lags.sort();
    Ok(lags)
}

/// With a peer and without. The time until the peer has everything counts too.
fn throughput(rig: &Rig, pair: &[Shoal; 2]) -> anyhow::Result<[f64; 2]> {
    let (alone, requests) = (Shoal::start(rig)?, keys(rig) / 2);
    load_keys(alone.plain_ports()[0], keys(rig), Shape::USUAL, &[])?;
    let run = |cluster: &&Shoal| {
        let keys = keys(rig).div_ceil(VNODES as u64);
        let target = Target { port: cluster.ports()[0], pids: cluster.pids()?, keys, cluster: true };
        let before = target.cpu_seconds()?;
        target.measure(Workload::PIPELINED_SET, requests)?;
        wait_for_all(pair, "backlog_bytes", |bytes| bytes == 0)?;
        Ok([requests as f64 / (target.cpu_seconds()? - before)])
    };
    [&pair[0], &alone].iter().try_for_each(|cluster| run(cluster).map(drop))?;
    Ok(rig.medians([&pair[0], &alone], run)?.map(|[figure]| figure))
}
