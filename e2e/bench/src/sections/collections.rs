//! What hashes, lists, sets and sorted sets cost in CPU time and in memory.

use anyhow::ensure;

use super::throughput::comparison;
use crate::chart::Chart;
use crate::client::{Client, encode};
use crate::load::{KEYS, Target, Workload};
use crate::report::{Goal, Outcome, Table, count, ratio};
use crate::rig::Rig;
use crate::server::{AMPLE_BYTES, Kind, Server};

const SMALL: u64 = 10;
const LARGE: u64 = 100_000;
const COMMANDS_AT_ONCE: u64 = 200;

/// Each with the divisor of its number of requests, and the command that fills its key.
const WORKLOADS: [(&str, u64, &str); 5] = [
    ("HSET key:0 element:__rand_int__ twenty-bytes-of-text", 3, "HSET"),
    ("LPUSH key:0 element:__rand_int__", 3, "LPUSH"),
    ("SADD key:0 element:__rand_int__", 3, "SADD"),
    ("ZADD key:0 __rand_int__ element:__rand_int__", 5, "ZADD"),
    ("LRANGE key:0 0 99", 10, "LPUSH"),
];

pub fn measure(rig: &Rig) -> anyhow::Result<Outcome> {
    let mut outcome = speed(rig)?;
    outcome.markdown += &format!("\n\n{}", memory(rig)?.markdown);
    Ok(outcome)
}

fn speed(rig: &Rig) -> anyhow::Result<Outcome> {
    let elements = rig.scaled(LARGE);
    let mut table = Table::new(["operations per server CPU second", "Shoal", "Valkey", "ratio", "goal"]);
    let mut chart = Chart::new("Operations per server CPU second (more is better)");
    for (command, divisor, filler) in WORKLOADS {
        let [shoal, valkey] = Kind::BOTH.map(|kind| {
            let server = Server::start(rig, kind, AMPLE_BYTES)?;
            fill(&mut server.client()?, filler, elements, elements)?;
            anyhow::Ok(server)
        });
        let servers = [shoal?, valkey?];
        for (depth, divisor) in [(1, 3), (32, divisor)] {
            let workload = Workload { command, depth };
            let [[shoal, ..], [valkey, ..]] = rig.medians(servers.each_ref(), |server| {
                Target::server(server, elements).measure(workload, rig.scaled(workload.requests() / divisor))
            })?;
            table.row(comparison(workload, shoal, valkey, Goal::AtLeast(1.0)));
            chart.group(workload, &[shoal, valkey]);
        }
    }
    Ok(table.finish(Some(chart)))
}

fn memory(rig: &Rig) -> anyhow::Result<Outcome> {
    let elements = rig.scaled(KEYS);
    let mut table = Table::new(["resident bytes per element", "Shoal", "Valkey", "ratio"]);
    for (name, command) in [("hashes", "HSET"), ("lists", "LPUSH"), ("sets", "SADD"), ("sorted sets", "ZADD")]
    {
        for per_key in [SMALL, rig.scaled(LARGE)] {
            let [shoal, valkey] = Kind::BOTH.map(|kind| {
                let server = Server::start(rig, kind, AMPLE_BYTES)?;
                let empty = server.pid().resident_bytes()?;
                fill(&mut server.client()?, command, elements, per_key)?;
                anyhow::Ok((server.pid().resident_bytes()? - empty) / elements as f64)
            });
            let (label, shoal, valkey) = (format!("{name} of {}", count(per_key as f64)), shoal?, valkey?);
            table.row([label, format!("{shoal:.1}"), format!("{valkey:.1}"), ratio(shoal / valkey)]);
        }
    }
    Ok(table.finish(None))
}

/// Adds the elements that valkey-benchmark asks for, `per_key` to each key from `key:0` on.
fn fill(client: &mut Client, command: &str, elements: u64, per_key: u64) -> anyhow::Result<()> {
    let firsts: Vec<u64> = (0..elements).step_by(SMALL as usize).collect();
    for some in firsts.chunks(COMMANDS_AT_ONCE as usize) {
        let mut batch = Vec::new();
        for &first in some {
            let mut words = vec![command.to_owned(), format!("key:{}", first / per_key)];
            for number in first..first + SMALL {
                words.extend((command == "ZADD").then(|| fastrand::u64(..LARGE).to_string()));
                words.push(format!("element:{number:012}"));
                words.extend((command == "HSET").then(|| format!("text{:016x}", fastrand::u64(..))));
            }
            encode(&mut batch, words.iter().map(String::as_bytes));
        }
        client.perform(&batch, some.len())?;
    }
    let (held, keys) = (client.key_count()?, elements / per_key);
    ensure!(held == keys, "the server kept {held} of {keys} keys");
    Ok(())
}
