//! One server on its own, pinned to the servers' core.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::process::Command;

use anyhow::{Context, ensure};

use crate::client::{self, Client, Shape, Values};
use crate::process::{Pid, Process};
use crate::rig::{Rig, free_ports};

/// More than any section stores, for when nothing is to be evicted.
pub const AMPLE_BYTES: u64 = 4 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Shoal,
    Valkey,
}

impl Kind {
    pub const BOTH: [Self; 2] = [Self::Shoal, Self::Valkey];
}

pub struct Server {
    process: Process,
    pub port: u16,
}

impl Server {
    pub fn start(rig: &Rig, kind: Kind, memory_bytes: u64) -> anyhow::Result<Self> {
        match kind {
            Kind::Shoal => Self::shoal(rig, memory_bytes, 1),
            Kind::Valkey => {
                let port = free_ports(1)?;
                let mut command = valkey(rig, port);
                command.args(["--maxmemory", &memory_bytes.to_string(), "--maxmemory-policy", "allkeys-lru"]);
                Self::launch(&mut command, port)
            }
        }
    }

    /// Has a core for each thread.
    pub fn shoal(rig: &Rig, memory_bytes: u64, threads: usize) -> anyhow::Result<Self> {
        let port = free_ports(1)?;
        let mut command = rig.on_server_cores(threads, rig.programs.join("shoal-node"));
        command.args(["--port", &port.to_string(), "--memory", &memory_bytes.to_string()]);
        Self::launch(command.args(["--threads", &threads.to_string()]), port)
    }

    pub fn launch(command: &mut Command, port: u16) -> anyhow::Result<Self> {
        let mut process = Process::start(command)?;
        process.wait_until("an answer to PING", || Client::connect(port)?.call("PING"))?;
        Ok(Self { process, port })
    }

    /// Loads the keys that valkey-benchmark asks for, and checks that all were kept.
    pub fn holding(self, keys: u64) -> anyhow::Result<Self> {
        load_keys(self.port, keys, Shape::USUAL, &[])?;
        Ok(self)
    }

    pub fn client(&self) -> anyhow::Result<Client> {
        Client::connect(self.port)
    }

    pub fn pid(&self) -> Pid {
        self.process.pid()
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }
}

pub fn load_keys(port: u16, keys: u64, shape: Shape, options: &[&str]) -> anyhow::Result<()> {
    let mut client = Client::connect(port)?;
    client.fill(0..keys, shape, options)?;
    let held = client.key_count()?;
    ensure!(held == keys, "the server kept {held} of {keys} keys");
    Ok(())
}

/// Valkey with its defaults, but nothing written to disk.
pub fn valkey(rig: &Rig, port: u16) -> Command {
    let mut command = rig.on_server_cores(1, "valkey-server");
    command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", "", "--appendonly", "no"]);
    command.args(["--dbfilename", &format!("shoal-bench-{port}.rdb")]);
    command
}

pub struct Memcached {
    process: Process,
    port: u16,
}

impl Memcached {
    pub fn start(rig: &Rig) -> anyhow::Result<Self> {
        let port = free_ports(1)?;
        let mut command = rig.on_server_cores(1, "memcached");
        // The user applies only when started as root, which memcached refuses without one.
        command.args(["-l", "127.0.0.1", "-p", &port.to_string(), "-t", "1", "-u", "nobody"]);
        let mut process = Process::start(command.args(["-m", &(AMPLE_BYTES >> 20).to_string()]))?;
        process.wait_until("memcached to listen", || client::socket(port, Client::TIMEOUT))?;
        Ok(Self { process, port })
    }

    pub fn pid(&self) -> Pid {
        self.process.pid()
    }

    pub fn load_keys(&self, keys: u64, shape: Shape, ttl_seconds: &str) -> anyhow::Result<()> {
        let socket = client::socket(self.port, Client::TIMEOUT)?;
        let (values, mut requests) = (Values::new(), BufWriter::new(&socket));
        for number in 0..keys {
            write!(requests, "set {} 0 {ttl_seconds} {} noreply\r\n", shape.key(number), shape.value_bytes)?;
            requests.write_all(values.pick(shape.value_bytes))?;
            requests.write_all(b"\r\n")?;
        }
        requests.write_all(b"stats\r\n")?;
        requests.flush()?;
        let mut lines = BufReader::new(&socket).lines().map_while(Result::ok);
        let held = lines.find_map(|line| line.strip_prefix("STAT curr_items ")?.parse::<u64>().ok());
        let held = held.context("memcached did not say how many items it has")?;
        ensure!(held == keys, "memcached kept {held} of {keys} keys");
        Ok(())
    }
}
