//! What a steady writer goes through when a node dies, freezes, restarts empty or is added.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};

use crate::client::{Client, Reply, Shape};
use crate::cluster::{self, Cluster};
use crate::process::Pid;
use crate::report::{Goal, Outcome, Table, count, verdict};
use crate::rig::{Rig, wait_for};
use crate::router::{Request, Router};
use crate::server::Kind;

const KEYS: u64 = 200_000;
const PACE: Duration = Duration::from_millis(1);
const RETRY: Duration = Duration::from_millis(10);
/// How long the writer waits for a node in the trials in which one fails.
const IMPATIENCE: Duration = Duration::from_millis(100);
/// Enough writes to be sure that every primary has had some.
const PROOF: u64 = 300;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Kill,
    Freeze,
    Restart,
    Grow,
}

#[derive(Default)]
struct Trial {
    longest_gap: Duration,
    errors: u64,
    last_error: String,
    /// Acknowledged keys that were missing or wrong afterwards.
    lost: usize,
    growth: Duration,
}

pub fn measure(rig: &Rig) -> anyhow::Result<Outcome> {
    let mut table = Table::new(["event", "Shoal", "Valkey Cluster", "goal"]);
    for (fault, label) in [
        (Fault::Kill, "kill -9 of a primary"),
        (Fault::Freeze, "a primary freezes"),
        (Fault::Restart, "a primary restarts empty"),
        (Fault::Grow, "grow by one node"),
    ] {
        let [shoal, valkey] = Kind::BOTH
            .map(|kind| run(rig, kind, fault).map_err(|error| error.context(format!("{kind:?}: {label}"))));
        let [shoal, valkey] = [shoal?, valkey?];
        table.row([label.into(), describe(fault, &shoal), describe(fault, &valkey), judge(fault, &shoal)]);
    }
    Ok(table.finish(None))
}

fn describe(fault: Fault, trial: &Trial) -> String {
    let lost = count(trial.lost as f64);
    match fault {
        Fault::Grow => {
            format!("takes {:.2} s, {} errors, {lost} keys lost", trial.growth.as_secs_f64(), trial.errors)
        }
        _ => format!("{:.2} s gap, {lost} keys lost", trial.longest_gap.as_secs_f64()),
    }
}

fn judge(fault: Fault, trial: &Trial) -> String {
    let gap = trial.longest_gap.as_secs_f64();
    match fault {
        _ if trial.lost > 0 || fault == Fault::Restart => verdict("none lost", trial.lost == 0),
        Fault::Grow if trial.errors > 0 => verdict("no errors", false),
        Fault::Grow => Goal::AtMost(2.0).judge(trial.growth.as_secs_f64(), " s, no errors"),
        Fault::Freeze => Goal::AtMost(2.4).judge(gap, " s"),
        Fault::Kill | Fault::Restart => Goal::AtMost(0.5).judge(gap, " s"),
    }
}

fn run(rig: &Rig, kind: Kind, fault: Fault) -> anyhow::Result<Trial> {
    let mut cluster = cluster::start(rig, kind)?;
    let (ports, loaded) = (cluster.ports(), rig.scaled(KEYS));
    Router::connect(ports.clone(), Client::TIMEOUT)?.call_all(&(0..loaded).map(set).collect::<Vec<_>>())?;

    let timeout = if fault == Fault::Grow { Client::TIMEOUT } else { rig.lenient(IMPATIENCE) };
    let router = Router::connect(ports.clone(), timeout)?;
    let writer = Writer { next: loaded.into(), stop: false.into() };
    let (trial, struck) = std::thread::scope(|scope| {
        let writing = scope.spawn(|| writer.write(router));
        let struck = strike(cluster.as_mut(), fault, &writer);
        writer.stop.store(true, Ordering::Relaxed);
        (writing.join(), struck)
    });
    let trial = trial.map_err(|_| anyhow!("the writer panicked"))?;
    let (growth, _frozen) =
        struck.with_context(|| format!("the writer's last error was {:?}", trial.last_error))?;

    let keys = 0..writer.next.into_inner();
    let reads: Vec<_> = keys.clone().map(|number| vec!["GET".into(), Shape::USUAL.key(number)]).collect();
    let replies = Router::connect(ports[1..].to_vec(), rig.lenient(10 * IMPATIENCE))?.call_all(&reads)?;
    let lost =
        keys.zip(replies).filter(|(number, reply)| *reply != Reply::Text(value(*number).into())).count();
    Ok(Trial { lost, growth, ..trial })
}

/// Returns once writes flow again, with the time that growing took and the node that was frozen.
fn strike(
    cluster: &mut dyn Cluster,
    fault: Fault,
    writer: &Writer,
) -> anyhow::Result<(Duration, Option<Frozen>)> {
    writer.wait_for_progress()?;
    let (mut growth, mut frozen) = (Duration::ZERO, None);
    match fault {
        Fault::Kill => cluster.kill()?,
        Fault::Freeze => frozen = Some(Frozen::new(cluster.pids()?[0])?),
        Fault::Restart => cluster.restart_empty()?,
        Fault::Grow => growth = cluster.grow()?,
    }
    writer.wait_for_progress()?;
    Ok((growth, frozen))
}

/// Thaws when dropped, as a stopped process cannot see that it should end.
struct Frozen(Pid);

impl Frozen {
    fn new(pid: Pid) -> anyhow::Result<Self> {
        pid.signal("STOP").map(|()| Self(pid))
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        if let Err(error) = self.0.signal("CONT") {
            eprintln!("process {} may be left stopped: {error:#}", self.0.0);
        }
    }
}

/// Writes one new key after another, each until it is acknowledged.
struct Writer {
    next: AtomicU64,
    stop: AtomicBool,
}

impl Writer {
    fn write(&self, mut router: Router) -> Trial {
        let (mut trial, mut acknowledged) = (Trial::default(), Instant::now());
        while !self.stop.load(Ordering::Relaxed) {
            if let Err(error) = router.call(&set(self.next.load(Ordering::Relaxed))) {
                trial.errors += 1;
                trial.last_error = format!("{error:#}");
                std::thread::sleep(RETRY);
                continue;
            }
            trial.longest_gap = trial.longest_gap.max(acknowledged.elapsed());
            acknowledged = Instant::now();
            self.next.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(PACE);
        }
        trial
    }

    fn wait_for_progress(&self) -> anyhow::Result<()> {
        let goal = self.next.load(Ordering::Relaxed) + PROOF;
        wait_for("writes to be acknowledged", || {
            let next = self.next.load(Ordering::Relaxed);
            ensure!(next >= goal, "{} is still unwritten", Shape::USUAL.key(next));
            Ok(())
        })
    }
}

fn set(number: u64) -> Request {
    vec!["SET".into(), Shape::USUAL.key(number), value(number)]
}

fn value(number: u64) -> String {
    format!("{number:0width$}", width = Shape::USUAL.value_bytes)
}
