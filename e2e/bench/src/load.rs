//! Closed-loop load from valkey-benchmark, and what it costs the servers.

use std::fmt;
use std::process::Command;
use std::time::Duration;

use anyhow::Context;

use crate::client::Shape;
use crate::process::{Pid, Process};
use crate::server::Server;

pub const CONNECTIONS: usize = 50;
pub const KEYS: u64 = 1_000_000;
/// Lets replicas that are not waited for finish their share of the work.
const SETTLING: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Workload {
    /// The name of one of valkey-benchmark's tests, or a whole command.
    pub command: &'static str,
    pub depth: u64,
}

impl Workload {
    pub const GET: Self = Self { command: "GET", depth: 1 };
    pub const SET: Self = Self { command: "SET", depth: 1 };
    pub const PIPELINED_GET: Self = Self { command: "GET", depth: 32 };
    pub const PIPELINED_SET: Self = Self { command: "SET", depth: 32 };
    pub const PIPELINED: [Self; 2] = [Self::PIPELINED_GET, Self::PIPELINED_SET];
    pub const ALL: [Self; 4] = [Self::GET, Self::SET, Self::PIPELINED_GET, Self::PIPELINED_SET];

    /// About two seconds' worth for one server.
    pub fn requests(self) -> u64 {
        if self.depth == 1 { 160_000 } else { 1_600_000 }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.command.split(' ').next().unwrap_or_default();
        match self.depth {
            1 => write!(f, "{name}, unpipelined"),
            depth => write!(f, "{name}, depth {depth}"),
        }
    }
}

pub struct Target {
    pub port: u16,
    /// Whose CPU time counts.
    pub pids: Vec<Pid>,
    /// In a cluster this is per slot, as valkey-benchmark tags each pipeline's keys with a random slot.
    pub keys: u64,
    pub cluster: bool,
}

impl Target {
    pub fn server(server: &Server, keys: u64) -> Self {
        Self { port: server.port, pids: vec![server.pid()], keys, cluster: false }
    }

    /// Returns operations per CPU second, operations per second, and the p99 in milliseconds.
    /// Any error reply ends valkey-benchmark, and so fails the run.
    pub fn measure(&self, workload: Workload, requests: u64) -> anyhow::Result<[f64; 3]> {
        self.measure_with(&[], workload, requests)
    }

    /// With further options for valkey-benchmark.
    pub fn measure_with(
        &self,
        options: &[&str],
        workload: Workload,
        requests: u64,
    ) -> anyhow::Result<[f64; 3]> {
        let mut command = Command::new("valkey-benchmark");
        command.args(options);
        command.args(["-h", "127.0.0.1", "--csv"]).args(self.cluster.then_some("--cluster"));
        let (connections, bytes) = (CONNECTIONS as u64, Shape::USUAL.value_bytes as u64);
        for (flag, value) in [("-p", self.port.into()), ("-c", connections), ("-d", bytes), ("-r", self.keys)]
        {
            command.arg(flag).arg(value.to_string());
        }
        command.args(["-n", &requests.to_string(), "-P", &workload.depth.to_string()]);
        command.args((!workload.command.contains(' ')).then_some("-t")).args(workload.command.split(' '));

        let before = self.cpu_seconds()?;
        let output = Process::start(&mut command)?.finish()?;
        std::thread::sleep(SETTLING);
        let cpu_seconds = self.cpu_seconds()? - before;
        let column = |name| csv_figure(&output, name).with_context(|| format!("no {name} in {output:?}"));
        Ok([requests as f64 / cpu_seconds, column("rps")?, column("p99_latency_ms")?])
    }

    pub fn cpu_seconds(&self) -> anyhow::Result<f64> {
        self.pids.iter().map(|pid| pid.cpu_seconds()).sum()
    }
}

fn csv_figure(output: &str, column: &str) -> Option<f64> {
    let rows = output.lines().filter(|line| line.starts_with('"'));
    let mut rows = rows.map(|row| row.split(',').map(|cell| cell.trim_matches('"')));
    let index = rows.next()?.position(|name| name == column)?;
    rows.next()?.nth(index)?.parse().ok()
}
