//! Tail latency at half of peak load, also while the server has other work to do.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, ensure};

use crate::client::{Shape, Values, encode};
use crate::load::{KEYS, Target, Workload};
use crate::open_loop;
use crate::report::{Goal, Outcome, Table, count, ratio};
use crate::rig::Rig;
use crate::server::{AMPLE_BYTES, Kind, Server};

const LENGTH_MILLIS: u64 = 2000;
/// Just under 7/8 of a power of two, at which both servers' tables grow.
const KEYS_BEFORE_GROWTH: u64 = 900_000;
const SMALL_BUDGET: u64 = 32 << 20;
/// More than fit into [`SMALL_BUDGET`].
const KEYS_BEFORE_EVICTION: u64 = 300_000;
/// The load reads these while all the others expire.
const LASTING_KEYS: u64 = 50_000;
/// The load runs for this long before the keys expire.
const LEAD: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
enum Scene {
    Steady,
    Evicting,
    Expiring,
    Growing,
}

pub fn measure(rig: &Rig) -> anyhow::Result<Outcome> {
    let per_second = lower_peak(rig)? / 2.0;
    let mut table = Table::new(["p99 (p99.9)", "Shoal", "Valkey", "ratio of p99", "goal"]);
    let mut note = format!("Both servers get {} requests a second.", count(per_second));
    for (scene, label) in [
        (Scene::Steady, "steady"),
        (Scene::Evicting, "evicting"),
        (Scene::Expiring, "expiring all at once"),
        (Scene::Growing, "growing tables"),
    ] {
        let [shoal, valkey] = rig.medians(Kind::BOTH, |kind| run(rig, *kind, scene, per_second))?;
        let [ours, theirs] =
            [shoal, valkey].map(|[p99, p999, _]| format!("{} ({}) µs", count(p99), count(p999)));
        let share = shoal[0] / valkey[0];
        table.row([label.into(), ours, theirs, ratio(share), Goal::AtMost(1.0).judge(share, "×")]);
        if scene == Scene::Expiring {
            let [ours, theirs] =
                [shoal, valkey].map(|[.., keys]| count(keys - rig.scaled(LASTING_KEYS) as f64));
            note +=
                &format!(" Expired keys still counted when the load ends: Shoal {ours}, Valkey {theirs}.");
        }
    }
    table.note(&note);
    Ok(table.finish(None))
}

/// Unpipelined GETs a second, of whichever server does fewer.
fn lower_peak(rig: &Rig) -> anyhow::Result<f64> {
    let keys = rig.scaled(KEYS);
    let [shoal, valkey] = Kind::BOTH.map(|kind| {
        let server = Server::start(rig, kind, AMPLE_BYTES)?.holding(keys)?;
        Target::server(&server, keys).measure(Workload::GET, rig.scaled(Workload::GET.requests()))
    });
    Ok(shoal?[1].min(valkey?[1]))
}

/// Returns the p99 and p99.9 in microseconds, and the number of keys at the end.
fn run(rig: &Rig, kind: Kind, scene: Scene, per_second: f64) -> anyhow::Result<[f64; 3]> {
    let (budget, keys, writes) = match scene {
        Scene::Steady => (AMPLE_BYTES, rig.scaled(KEYS), 0.1),
        Scene::Evicting => (SMALL_BUDGET, KEYS_BEFORE_EVICTION, 0.5),
        Scene::Expiring => (AMPLE_BYTES, rig.scaled(LASTING_KEYS), 0.1),
        Scene::Growing => (AMPLE_BYTES, rig.scaled(KEYS_BEFORE_GROWTH), 0.5),
    };
    let server = Server::start(rig, kind, budget)?;
    let mut client = server.client()?;
    let started = Instant::now();
    client.fill(0..keys, Shape::USUAL, &[])?;
    match scene {
        Scene::Evicting => ensure!(client.key_count()? < keys, "{kind:?} has evicted nothing"),
        Scene::Expiring => {
            let doomed = keys..keys + rig.scaled(KEYS);
            let estimate = started.elapsed().mul_f64(rig.scaled(KEYS) as f64 / keys as f64);
            wait_for_expiry(&server, doomed, estimate)?;
        }
        Scene::Steady | Scene::Growing => {}
    }

    let adds_keys = matches!(scene, Scene::Evicting | Scene::Growing);
    let (values, mut newest) = (Values::new(), keys);
    let length = LEAD + Duration::from_millis(rig.scaled(LENGTH_MILLIS));
    let latencies = open_loop::run(server.port, per_second, length, |buffer| {
        let writes = fastrand::f64() < writes;
        newest += u64::from(writes && adds_keys);
        let key = Shape::USUAL.key(if writes && adds_keys { newest } else { fastrand::u64(..newest) });
        if writes {
            encode(buffer, [b"SET", key.as_bytes(), values.pick(Shape::USUAL.value_bytes)]);
        } else {
            encode(buffer, [b"GET", key.as_bytes()]);
        }
    })?;
    let micros = |share: f64| latencies[(latencies.len() as f64 * share) as usize].as_secs_f64() * 1e6;
    Ok([micros(0.99), micros(0.999), client.key_count()? as f64])
}

/// Loads keys that all expire in the same millisecond, and returns [`LEAD`] before it. The moment
/// has to be chosen before loading, so it is chosen again if loading overruns it.
fn wait_for_expiry(server: &Server, keys: std::ops::Range<u64>, estimate: Duration) -> anyhow::Result<()> {
    let mut allowed = estimate.mul_f64(1.5) + LEAD;
    let mut left = None;
    for _ in 0..4 {
        let start = SystemTime::now() + allowed;
        let moment = (start + LEAD).duration_since(SystemTime::UNIX_EPOCH)?.as_millis().to_string();
        server.client()?.fill(keys.clone(), Shape::USUAL, &["PXAT", &moment])?;
        left = start.duration_since(SystemTime::now()).ok();
        if left.is_some() {
            break;
        }
        allowed *= 2;
    }
    std::thread::sleep(left.context("the keys kept expiring before all were loaded")?);
    Ok(())
}
