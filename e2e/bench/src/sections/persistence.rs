//! What a disk costs one node: writing the log, taking a snapshot, and loading one.

use std::time::{Duration, Instant};

use anyhow::ensure;
use tempfile::TempDir;

use crate::client::{Client, Shape, Values, encode};
use crate::cluster::{Cluster, Shoal};
use crate::load::{KEYS, Target, Workload};
use crate::open_loop;
use crate::report::{Goal, Outcome, Table, count, ratio};
use crate::rig::{Rig, free_ports, wait_for};
use crate::server::{Kind, Server, load_keys, valkey};

const REQUESTS_PER_SECOND: u64 = 20_000;
const LENGTH_MILLIS: u64 = 4000;

/// One node with its files beside the programs, which is a real disk where /tmp may not be.
enum Subject {
    Shoal(Shoal),
    Valkey { server: Server, folder: TempDir },
}

impl Subject {
    fn start(rig: &Rig, kind: Kind, persistence: &str, flags: &[&str]) -> anyhow::Result<Self> {
        Ok(match kind {
            Kind::Shoal => Self::Shoal(Shoal::start_with(rig, 1, &format!("persistence: {persistence}"))?),
            Kind::Valkey => {
                let folder = tempfile::tempdir_in(&rig.programs)?;
                Self::Valkey { server: valkey_in(rig, &folder, free_ports(1)?, flags)?, folder }
            }
        })
    }

    fn target(&self, keys: u64) -> anyhow::Result<Target> {
        match self {
            Self::Shoal(shoal) => shoal.target(keys),
            Self::Valkey { server, .. } => Ok(Target::server(server, keys)),
        }
    }

    /// With the same keys in both, which a snapshot has.
    fn saved(rig: &Rig, kind: Kind) -> anyhow::Result<(Self, Target)> {
        let subject = Self::start(rig, kind, "{mode: snapshot, interval: 1s}", &[])?;
        let target = subject.target(rig.scaled(KEYS))?;
        load_keys(target.port, target.keys, Shape::USUAL, &[])?;
        let mut client = Client::connect(target.port)?;
        if kind == Kind::Valkey {
            client.call("SAVE")?;
        }
        wait_for("a snapshot of every key", || {
            let busy = client.info("rdb_changes_since_last_save")? + client.info("rdb_bgsave_in_progress")?;
            ensure!(busy == 0, "there are unsaved changes");
            Ok(())
        })?;
        Ok((subject, target))
    }
}

fn valkey_in(rig: &Rig, folder: &TempDir, port: u16, flags: &[&str]) -> anyhow::Result<Server> {
    Server::launch(valkey(rig, port).arg("--dir").arg(folder.path()).args(flags), port)
}

pub fn log(rig: &Rig) -> anyhow::Result<Outcome> {
    let mut table = Table::new(["operations per second", "Shoal", "Valkey", "ratio"]);
    for (ours, theirs) in [("everySecond", "everysec"), ("always", "always")] {
        let flags = ["--appendonly", "yes", "--appendfsync", theirs];
        let [shoal, valkey] =
            Kind::BOTH.map(|kind| Subject::start(rig, kind, &format!("{{fsync: {ours}}}"), &flags));
        let subjects = [shoal?, valkey?];
        for workload in [Workload::SET, Workload::PIPELINED_SET] {
            let [[_, shoal, _], [_, valkey, _]] = rig.medians(subjects.each_ref(), |subject| {
                subject.target(rig.scaled(KEYS))?.measure(workload, rig.scaled(workload.requests() / 2))
            })?;
            table.row([format!("`{ours}`: {workload}"), count(shoal), count(valkey), ratio(shoal / valkey)]);
        }
    }
    Ok(table.finish(None))
}

pub fn snapshot(rig: &Rig) -> anyhow::Result<Outcome> {
    let [shoal, valkey] = rig.medians(Kind::BOTH, |kind| {
        let (subject, target) = Subject::saved(rig, *kind)?;
        let [extra, p99] = while_saving(rig, *kind, &target)?;
        Ok([extra, p99, restart(rig, subject, &target)?])
    })?;
    let mut table = Table::new(["with a million keys", "Shoal", "Valkey", "goal"]);
    let [extra, p99, seconds] = std::array::from_fn(|figure| [shoal[figure], valkey[figure]]);
    let mut row =
        |label: &str, [ours, theirs]: [String; 2], goal| table.row([label.into(), ours, theirs, goal]);
    row(
        "extra memory during snapshots",
        extra.map(|it| format!("{it:.1}%")),
        Goal::AtMost(10.0).judge(extra[0], "%"),
    );
    row("p99 during snapshots", p99.map(|it| format!("{} µs", count(it))), String::new());
    let goal = Goal::AtMost(1.0).judge(seconds[0] / seconds[1], "×");
    row("from a kill to serving every key", seconds.map(|it| format!("{it:.2} s")), goal);
    Ok(table.finish(None))
}

/// Returns the most memory beyond that at rest, in percent, and the p99 in microseconds. Each server begins a
/// snapshot a second after its last.
fn while_saving(rig: &Rig, kind: Kind, target: &Target) -> anyhow::Result<[f64; 2]> {
    let (pid, mut client, values) = (target.pids[0], Client::connect(target.port)?, Values::new());
    let (at_rest, saves) = (pid.family_bytes()?, client.info("rdb_saves")?);
    if kind == Kind::Valkey {
        let mut request = Vec::new();
        encode(&mut request, ["CONFIG", "SET", "save", "1 1"].map(str::as_bytes));
        client.perform(&request, 1)?;
    }
    let length = Duration::from_millis(rig.scaled(LENGTH_MILLIS));
    let load = || {
        open_loop::run(target.port, rig.scaled(REQUESTS_PER_SECOND) as f64, length, |buffer| {
            let key = Shape::USUAL.key(fastrand::u64(..target.keys));
            if fastrand::bool() {
                encode(buffer, [b"SET", key.as_bytes(), values.pick(Shape::USUAL.value_bytes)]);
            } else {
                encode(buffer, [b"GET", key.as_bytes()]);
            }
        })
    };
    // Apart, since reading a process's memory map holds it up.
    let latencies = load()?;
    let peak = std::thread::scope(|scope| {
        let (load, mut peak) = (scope.spawn(load), at_rest);
        while !load.is_finished() {
            peak = peak.max(pid.family_bytes()?);
            std::thread::sleep(Duration::from_millis(50));
        }
        load.join().expect("the load does not panic").map(|_| peak)
    })?;
    wait_for("a snapshot", || {
        ensure!(client.info("rdb_saves")? > saves, "none was taken");
        Ok(())
    })?;
    if kind == Kind::Valkey {
        client.call("CONFIG SET save ")?;
    }
    wait_for("the last snapshot to end", || {
        ensure!(client.info("rdb_bgsave_in_progress")? == 0, "it goes on");
        Ok(())
    })?;
    let p99 = latencies.get(latencies.len() * 99 / 100).copied().unwrap_or_default();
    Ok([(peak / at_rest - 1.0) * 100.0, p99.as_secs_f64() * 1e6])
}

/// In seconds. Shoal's includes its operator's noticing, and the election.
fn restart(rig: &Rig, mut subject: Subject, target: &Target) -> anyhow::Result<f64> {
    let started = Instant::now();
    match &mut subject {
        Subject::Shoal(shoal) => shoal.restart_empty()?,
        Subject::Valkey { server, folder } => {
            server.kill();
            *server = valkey_in(rig, folder, target.port, &[])?;
        }
    }
    wait_for("every key", || {
        let mut client = Client::connect(target.port)?;
        ensure!(client.info("loading")? == 0 && client.key_count()? == target.keys, "some are missing");
        client.text(&format!("TYPE {}", Shape::USUAL.key(0)))
    })?;
    Ok(started.elapsed().as_secs_f64())
}
