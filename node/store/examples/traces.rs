//! Replays cache traces on the real store, and prints a Markdown table of its misses beside reference
//! figures, with the error of its miss-ratio curve.
//!
//!     cargo run --release -p shoal-store --example traces -- DIR [POLICY] [--no-curve]
//!
//! DIR holds `NAME.txt.gz`, with one integer key on each line, and `reference.tsv`, with the columns
//! `trace`, `cache_objects`, `LRU` and `S3FIFO`.

use std::collections::HashMap;
use std::error::Error;
use std::path::Path;
use std::process::{Command, ExitCode};

use shoal_map::{Compression, Eviction, EvictionPolicy, VNODES, Vnode, vnode_of};
use shoal_store::{Attributes, Config, Key, Role, Store};

const USAGE: &str = "usage: traces DIR [POLICY] [--no-curve]";
const VALUE: [u8; 200] = [0; 200];

type Outcome<T> = Result<T, Box<dyn Error>>;

struct Case {
    trace: String,
    entries: u64,
    lru: f64,
    s3_fifo: f64,
}

struct Cache(Store<()>);

impl Cache {
    fn new(policy: EvictionPolicy, budget_bytes: u64) -> Self {
        let eviction = Eviction { policy, ..Eviction::default() };
        let config =
            Config { budget_bytes, hash_seed: [7; 16], eviction, compression: Compression::default() };
        let store = Store::new(config, |_| ());
        (0..VNODES as u16).for_each(|vnode| store.lock(Vnode(vnode)).parts().0.set_role(Role::Primary));
        Self(store)
    }

    /// A cache whose budget is what that many entries take.
    fn holding(policy: EvictionPolicy, entries: u64) -> Self {
        let gauge = Self::new(policy, 1 << 40);
        (0..entries).for_each(|key| _ = gauge.request(key, u64::MAX));
        Self::new(policy, gauge.0.used_bytes())
    }

    /// Reads the key, and on a miss makes room and writes it. Returns whether it was a miss.
    fn request(&self, key: u64, entries: u64) -> bool {
        let (store, bytes) = (&self.0, key.to_le_bytes());
        let (vnode, key) = (vnode_of(&bytes), Key { db: 0, bytes: &bytes, hash: store.hash(&bytes) });
        let missed = store.lock(vnode).parts().0.read(key, 0).is_none();
        if missed && (store.usage().keys < entries || store.evict(Role::Primary, 1, 0, |_, _, _| {}) > 0) {
            store.lock(vnode).parts().0.put(key, &VALUE, Attributes::default(), 0);
        }
        missed
    }
}

/// Returns the share of requests that missed, and the curve that the store then reported.
fn replay(keys: &[u64], policy: EvictionPolicy, entries: u64) -> (f64, Option<[(f64, f64); 5]>) {
    let cache = Cache::holding(policy, entries);
    let misses = keys.iter().filter(|&&key| cache.request(key, entries)).count();
    (misses as f64 / keys.len() as f64, cache.0.miss_ratio_curve())
}

/// The largest gap, in points, between the curve and real replays at its other sizes.
fn curve_error(keys: &[u64], policy: EvictionPolicy, entries: u64, curve: [(f64, f64); 5]) -> f64 {
    let error = |(factor, hit_rate): (f64, f64)| {
        let (missed, _) = replay(keys, policy, (entries as f64 * factor) as u64);
        100.0 * (1.0 - missed - hit_rate).abs()
    };
    curve.into_iter().filter(|(factor, _)| *factor != 1.0).map(error).fold(0.0, f64::max)
}

fn read_cases(path: &Path) -> Outcome<Vec<Case>> {
    let text = std::fs::read_to_string(path)?;
    let mut lines = text.lines().filter(|line| !line.is_empty());
    let header = lines.next().ok_or("it is empty")?;
    let case = |line: &str| -> Outcome<Case> {
        let row: HashMap<_, _> = header.split('\t').zip(line.split('\t')).collect();
        let cell = |column| row.get(column).copied().ok_or(format!("no {column} in the row {line:?}"));
        Ok(Case {
            trace: cell("trace")?.to_owned(),
            entries: cell("cache_objects")?.parse()?,
            lru: cell("LRU")?.parse()?,
            s3_fifo: cell("S3FIFO")?.parse()?,
        })
    };
    lines.map(case).collect()
}

fn read_trace(path: &Path) -> Outcome<Vec<u64>> {
    let output = Command::new("gzip")
        .args(["-dc", "--"])
        .arg(path)
        .output()
        .map_err(|error| format!("gzip: {error}"))?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).trim().into());
    }
    let key = |word: &str| {
        word.parse::<i128>().map(|key| key as u64).map_err(|_| format!("{word:?} is not an integer"))
    };
    Ok(String::from_utf8(output.stdout)?.split_whitespace().map(key).collect::<Result<_, _>>()?)
}

fn report(dir: &Path, policy: EvictionPolicy, with_curve: bool) -> Outcome<()> {
    let reference = dir.join("reference.tsv");
    let cases = read_cases(&reference).map_err(|error| format!("{}: {error}", reference.display()))?;
    println!(
        "| trace | entries | LRU | S3-FIFO | `{}` | against LRU | against S3-FIFO | curve's error, points |",
        policy.name()
    );
    println!("| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |");
    let percent = |ours: f64, theirs: f64| format!("{:+.1}%", 100.0 * (ours / theirs - 1.0));
    let row = |name: &str, entries: &str, [lru, s3_fifo, ours]: [f64; 3], error: Option<f64>| {
        let (to_lru, to_s3_fifo) = (percent(ours, lru), percent(ours, s3_fifo));
        let error = error.map_or(String::new(), |error| format!("{error:.1}"));
        println!(
            "| {name} | {entries} | {lru:.4} | {s3_fifo:.4} | {ours:.4} | {to_lru} | {to_s3_fifo} | {error} |"
        );
    };
    let mut means = [0.0; 3];
    for group in cases.chunk_by(|a, b| a.trace == b.trace) {
        let path = dir.join(format!("{}.txt.gz", group[0].trace));
        let keys = read_trace(&path).map_err(|error| format!("{}: {error}", path.display()))?;
        for case in group {
            let (missed, curve) = replay(&keys, policy, case.entries);
            let error =
                curve.filter(|_| with_curve).map(|curve| curve_error(&keys, policy, case.entries, curve));
            let figures = [case.lru, case.s3_fifo, missed];
            row(&case.trace, &case.entries.to_string(), figures, error);
            means.iter_mut().zip(figures).for_each(|(mean, figure)| *mean += figure / cases.len() as f64);
        }
    }
    row("mean", "", means, None);
    Ok(())
}

fn run() -> Outcome<()> {
    let (flags, words): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|word| word == "--no-curve");
    let (dir, policy) = match words.as_slice() {
        [dir] => (dir, EvictionPolicy::Adaptive),
        [dir, name] => {
            (dir, EvictionPolicy::from_name(name).ok_or(format!("{name:?} is not a policy; {USAGE}"))?)
        }
        _ => return Err(USAGE.into()),
    };
    report(Path::new(dir), policy, flags.is_empty())
}

fn main() -> ExitCode {
    run().inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
