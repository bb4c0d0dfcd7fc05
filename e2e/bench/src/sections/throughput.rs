//! What an operation costs, under valkey-benchmark.

use shoal_map::VNODES;

use crate::chart::Chart;
use crate::client::Shape;
use crate::cluster::{self, Shoal};
use crate::load::{KEYS, Target, Workload};
use crate::report::{Goal, Outcome, Table, count, ratio};
use crate::rig::Rig;
use crate::server::{AMPLE_BYTES, Kind, Server, load_keys};

pub fn one_node(rig: &Rig) -> anyhow::Result<Outcome> {
    let keys = rig.scaled(KEYS);
    let [shoal, valkey] = Kind::BOTH.map(|kind| Server::start(rig, kind, AMPLE_BYTES)?.holding(keys));
    let servers = [shoal?, valkey?];
    let mut table = Table::new(["operations per server CPU second", "Shoal", "Valkey", "ratio", "goal"]);
    let mut chart = Chart::new("Operations per server CPU second (more is better)");
    for workload in Workload::ALL {
        let [[shoal, ..], [valkey, ..]] = rig.medians(servers.each_ref(), |server| {
            Target::server(server, keys).measure(workload, rig.scaled(workload.requests()))
        })?;
        let goal = Goal::AtLeast(if workload.depth == 1 { 1.1 } else { 2.0 });
        table.row(comparison(workload, shoal, valkey, goal));
        chart.group(workload, &[shoal, valkey]);
    }
    Ok(table.finish(Some(chart)))
}

pub fn replication(rig: &Rig) -> anyhow::Result<Outcome> {
    let (workload, requests) = (Workload::PIPELINED_SET, rig.scaled(KEYS));
    let [shoal, valkey] = Kind::BOTH.map(|kind| {
        let cluster = cluster::start(rig, kind)?;
        let keys = rig.scaled(KEYS).div_ceil(VNODES as u64);
        let target = Target { port: cluster.ports()[0], pids: cluster.pids()?, keys, cluster: true };
        // Warms up, and creates about half of the keys.
        target.measure(workload, requests)?;
        anyhow::Ok((cluster, target))
    });
    let clusters = [shoal?, valkey?];
    let [[shoal, ..], [valkey, ..]] =
        rig.medians(clusters.each_ref(), |(_, target)| target.measure(workload, requests / 2))?;
    let mut table =
        Table::new(["operations per CPU second of all nodes", "Shoal", "Valkey", "ratio", "goal"]);
    table.row(comparison(workload, shoal, valkey, Goal::AtLeast(1.5)));
    Ok(table.finish(None))
}

pub fn comparison(workload: Workload, shoal: f64, valkey: f64, goal: Goal) -> [String; 5] {
    [
        workload.to_string(),
        count(shoal),
        count(valkey),
        ratio(shoal / valkey),
        goal.judge(shoal / valkey, "×"),
    ]
}

pub fn forwarding(rig: &Rig) -> anyhow::Result<Outcome> {
    let cluster = Shoal::start(rig)?;
    let target = cluster.target(rig.scaled(KEYS))?;
    load_keys(target.port, target.keys, Shape::USUAL, &[])?;
    let mut table = Table::new(["through one node", "per second", "per CPU second of all nodes", "p99"]);
    for workload in Workload::ALL {
        let requests = rig.scaled(workload.requests() / 3);
        let [[per_cpu_second, per_second, p99]] =
            rig.medians([&target], |target| target.measure(workload, requests))?;
        table.row([workload.to_string(), count(per_second), count(per_cpu_second), format!("{p99:.2} ms")]);
    }
    Ok(table.finish(None))
}

pub fn threads(rig: &Rig) -> anyhow::Result<Outcome> {
    let keys = rig.scaled(KEYS);
    let [one, two] = [1, 2].map(|threads| Server::shoal(rig, AMPLE_BYTES, threads)?.holding(keys));
    let servers = [one?, two?];
    let mut table = Table::new(["operations", "one thread", "two threads", "ratio"]);
    for workload in Workload::PIPELINED {
        let [one, two] = rig.medians(servers.each_ref(), |server| {
            Target::server(server, keys).measure(workload, rig.scaled(workload.requests()))
        })?;
        for (unit, one, two) in [("second", one[1], two[1]), ("CPU second", one[0], two[0])] {
            table.row([format!("{workload}, per {unit}"), count(one), count(two), ratio(two / one)]);
        }
    }
    if rig.core_count() < 3 {
        table.note("With only two cores, the second thread shares its core with the load generator.");
    }
    Ok(table.finish(None))
}

pub fn scale(rig: &Rig) -> anyhow::Result<Outcome> {
    let [few, many] = [KEYS, 10 * KEYS].map(|keys| rig.scaled(keys));
    let mut loaded = Vec::new();
    for (kind, keys) in [(Kind::Shoal, few), (Kind::Shoal, many), (Kind::Valkey, few), (Kind::Valkey, many)] {
        let server = Server::start(rig, kind, AMPLE_BYTES)?;
        let empty = server.pid().resident_bytes()?;
        let server = server.holding(keys)?;
        let overhead = (server.pid().resident_bytes()? - empty) / keys as f64 - Shape::USUAL.bytes() as f64;
        loaded.push((Target::server(&server, keys), overhead, server));
    }
    let [few, many] = [few, many].map(|keys| count(keys as f64));
    let header = [("Shoal", &few), ("Shoal", &many), ("Valkey", &few), ("Valkey", &many)];
    let [a, b, c, d] = header.map(|(name, keys)| format!("{name}, {keys} keys"));
    let mut table = Table::new(["cost", &a, &b, &c, &d]);
    let mut row = |label: String, [a, b, c, d]: [String; 4]| table.row([label, a, b, c, d]);
    for workload in Workload::PIPELINED {
        let requests = rig.scaled(workload.requests() / 2);
        let figures = rig.medians([0, 1, 2, 3], |index| loaded[*index].0.measure(workload, requests))?;
        row(format!("{workload}, CPU time"), figures.map(|[rate, ..]| format!("{} ns", count(1e9 / rate))));
    }
    row(
        "memory beyond key and value".into(),
        std::array::from_fn(|index| format!("{:.1} B", loaded[index].1)),
    );
    Ok(table.finish(None))
}
