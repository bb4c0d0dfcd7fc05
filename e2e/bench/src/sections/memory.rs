//! What keys cost in resident memory, and whether a node keeps to its budget.

use crate::chart::Chart;
use crate::client::Shape;
use crate::load::KEYS;
use crate::process::Pid;
use crate::report::{Goal, Outcome, Table, count, ratio};
use crate::rig::Rig;
use crate::server::{AMPLE_BYTES, Kind, Memcached, Server, load_keys};

const TTL_SECONDS: &str = "3600";
const MIB: f64 = (1 << 20) as f64;

pub fn per_key(rig: &Rig) -> anyhow::Result<Outcome> {
    let keys = rig.scaled(KEYS);
    let mut table =
        Table::new(["bytes beyond key and value", "Shoal", "Valkey", "memcached", "ratio to Valkey", "goal"]);
    let mut chart = Chart::new("Resident bytes per key beyond key and value (fewer is better)");
    for (key_bytes, value_bytes) in [(16, 32), (16, 100), (64, 1000)] {
        let shape = Shape { key_bytes, value_bytes };
        let overhead = |pid: Pid, load: &dyn Fn() -> anyhow::Result<()>| {
            let empty = pid.resident_bytes()?;
            load()?;
            anyhow::Ok((pid.resident_bytes()? - empty) / keys as f64 - shape.bytes() as f64)
        };
        let [shoal, valkey] = Kind::BOTH.map(|kind| {
            let server = Server::start(rig, kind, AMPLE_BYTES)?;
            overhead(server.pid(), &|| load_keys(server.port, keys, shape, &["EX", TTL_SECONDS]))
        });
        let server = Memcached::start(rig)?;
        let figures =
            [shoal?, valkey?, overhead(server.pid(), &|| server.load_keys(keys, shape, TTL_SECONDS))?];

        let (label, share) = (format!("{key_bytes} + {value_bytes} B"), figures[0] / figures[1]);
        chart.group(&label, &figures);
        let [shoal, valkey, memcached] = figures.map(|bytes| format!("{bytes:.1}"));
        table.row([label, shoal, valkey, memcached, ratio(share), Goal::AtMost(0.5).judge(share, "×")]);
    }
    Ok(table.finish(Some(chart)))
}

pub fn churn(rig: &Rig) -> anyhow::Result<Outcome> {
    /// Each writes as many bytes as the budget.
    const PHASES: [usize; 10] = [50, 300, 2000, 15_000, 100_000, 100_000, 15_000, 2000, 300, 50];
    let budget = rig.scaled(256 << 20).max(16 << 20);
    let server = Server::start(rig, Kind::Shoal, budget)?;
    let (mut client, mut written) = (server.client()?, 0);
    for value_bytes in PHASES {
        let shape = Shape { value_bytes, ..Shape::USUAL };
        let keys = written..written + budget / shape.bytes() as u64;
        written = keys.end;
        client.fill(keys, shape, &[])?;
    }
    let (budget, peak) = (budget as f64 / MIB, server.pid().peak_resident_bytes()? / MIB);
    let goal = Goal::AtMost((budget * 11.0 + 320.0) / 10.0).judge(peak, " MiB");
    let mut table = Table::new(["`--memory`", "keys held at the end", "peak resident memory", "goal"]);
    table.row([format!("{budget} MiB"), count(client.key_count()? as f64), format!("{peak:.1} MiB"), goal]);
    Ok(table.finish(None))
}
