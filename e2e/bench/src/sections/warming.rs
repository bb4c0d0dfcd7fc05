//! How soon the hit rate is back after a cold start, with each warming strategy and without.

mod loads;
mod source;

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{bail, ensure};
use shoal_warming::History;

use self::loads::Load;
use self::source::Source;
use crate::client::{Client, Reply, encode};
use crate::cluster::Shoal;
use crate::report::{Goal, Outcome, Table, count, ratio};
use crate::rig::{Rig, wait_for};

/// Before the restart, and after it at most.
const EARLIER: u64 = 80_000;
const LATER: u64 = 15_000;
const FIRST: u64 = 1000;
/// The hit rate is that of this many requests in a row.
const WINDOW: u64 = 500;
const PACE: Duration = Duration::from_micros(500);
const STRATEGIES: [&str; 4] = ["historical", "predictive", "patterns", "historical, patterns"];

pub fn measure(rig: &Rig) -> anyhow::Result<Outcome> {
    let source = Source::start()?;
    let mut table = Table::new([
        "load",
        "steady hit rate",
        "warming",
        "misses of the first 1,000",
        "against none",
        "requests until 90% of steady",
        "goal",
    ]);
    for load in loads::all(rig, (rig.scaled(EARLIER) + rig.scaled(LATER)) as usize)? {
        let (earlier, later) = load.keys.split_at(rig.scaled(EARLIER) as usize);
        let (steady, recorded) = (steady_hit_rate(earlier, later), record(rig, &source, earlier)?);
        let scene = Scene { rig, source: &source, later, steady };
        let none = scene.replay(None, &[])?;
        table.row(none.row(&load, steady, "none", &none));
        for strategies in STRATEGIES {
            let history = if strategies == "predictive" { a_day_ago(earlier) } else { recorded.clone() };
            table.row(scene.replay(Some(strategies), &history)?.row(&load, steady, strategies, &none));
        }
    }
    Ok(table.finish(None))
}

/// What a cache that had not been restarted would get on the later requests. Every key fits.
fn steady_hit_rate(earlier: &[String], later: &[String]) -> f64 {
    let mut cached: HashSet<&String> = earlier.iter().collect();
    later.iter().filter(|key| !cached.insert(key)).count() as f64 / later.len() as f64
}

fn settings(source: &Source, warming: Option<String>) -> String {
    let warming = warming.map(|fields| format!(", warming: {{{fields}}}")).unwrap_or_default();
    format!(
        "keyspaces: [{{prefix: '', source: {{http: {{url: '{}'}}, timeout: 5s}}}}]{warming}",
        source.url()
    )
}

/// The history that the operator stores of these requests.
fn record(rig: &Rig, source: &Source, keys: &[String]) -> anyhow::Result<Vec<u8>> {
    let warming = "strategies: [historical], belowHitRate: 0, recordEvery: 1s".to_owned();
    let cluster = Shoal::start_with(rig, 3, &settings(source, Some(warming)))?;
    let mut client = Client::connect(cluster.plain_ports()[0])?;
    for some in keys.chunks(32) {
        let mut requests = Vec::new();
        some.iter().for_each(|key| encode(&mut requests, [&b"GET"[..], key.as_bytes()]));
        client.perform(&requests, some.len())?;
    }
    std::thread::sleep(Duration::from_secs(2));
    wait_for("the history to be stored", || Ok(std::fs::read(cluster.file("history"))?))
}

/// As though the requests had come yesterday at this hour, which a benchmark cannot wait for.
fn a_day_ago(keys: &[String]) -> Vec<u8> {
    let mut reads = HashMap::new();
    keys.iter().for_each(|key| *reads.entry(key.as_bytes().into()).or_default() += 1);
    let (mut history, now) = (History::default(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    for hours in [24, 23] {
        history.record(now - Duration::from_secs(3600 * hours), reads.clone().into_iter().collect(), 1000);
    }
    history.encode()
}

struct Scene<'a> {
    rig: &'a Rig,
    source: &'a Source,
    later: &'a [String],
    steady: f64,
}

struct Recovery {
    first_misses: usize,
    requests: Option<usize>,
}

impl Scene<'_> {
    /// On new, empty nodes. The requests begin as soon as warming may, so it has no head start.
    fn replay(&self, strategies: Option<&str>, history: &[u8]) -> anyhow::Result<Recovery> {
        let mut cluster = Shoal::start_with(self.rig, 3, &settings(self.source, None))?;
        let mut client = Client::connect(cluster.plain_ports()[0])?;
        if let Some(strategies) = strategies {
            std::fs::write(cluster.file("history"), history)?;
            cluster.edit(&settings(self.source, Some(format!("strategies: [{strategies}]"))), "")?;
            let deadline = Instant::now() + Client::TIMEOUT;
            while client.info("warming_enabled")? == 0 {
                ensure!(Instant::now() < deadline, "the nodes did not begin to warm");
            }
        }
        let (first, window) = (self.rig.scaled(FIRST) as usize, self.rig.scaled(WINDOW) as usize);
        let (mut hits, mut requests) = (Vec::new(), None);
        for key in self.later {
            hits.push(self.is_hit(&mut client, key)?);
            let recent = hits.iter().rev().take(window).filter(|hit| **hit).count();
            if hits.len() >= window && recent as f64 >= 0.9 * self.steady * window as f64 {
                requests.get_or_insert(hits.len());
            }
            if hits.len() >= first && requests.is_some() {
                break;
            }
        }
        Ok(Recovery { first_misses: hits.iter().take(first).filter(|hit| !**hit).count(), requests })
    }

    /// A hit is a value that the source had given before the request was sent.
    fn is_hit(&self, client: &mut Client, key: &str) -> anyhow::Result<bool> {
        let (sent, mut request) = (self.source.clock(), Vec::new());
        encode(&mut request, [&b"GET"[..], key.as_bytes()]);
        let given = match client.exchange(&request, 1)?.remove(0) {
            Reply::Text(value) => Duration::from_nanos(str::from_utf8(&value)?.parse()?),
            other => bail!("GET {key} answered {other:?}"),
        };
        std::thread::sleep((sent + PACE).saturating_sub(self.source.clock()));
        Ok(given < sent)
    }
}

impl Recovery {
    fn row(&self, load: &Load, steady: f64, strategies: &str, none: &Self) -> [String; 7] {
        let share = self.first_misses as f64 / none.first_misses as f64;
        let is_first = strategies == "none";
        let only_if = |is_shown: bool, text: String| if is_shown { text } else { String::new() };
        [
            only_if(is_first, load.name.clone()),
            only_if(is_first, format!("{:.0}%", 100.0 * steady)),
            strategies.to_owned(),
            count(self.first_misses as f64),
            only_if(!is_first, ratio(share)),
            self.requests.map_or_else(|| format!("over {}", count(LATER as f64)), |it| count(it as f64)),
            only_if(load.is_skewed && strategies == "historical", Goal::AtMost(0.5).judge(share, "×")),
        ]
    }
}
