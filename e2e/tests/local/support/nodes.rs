//! The ports and processes of the nodes that a test has started.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use shoal_e2e::{Client, Endpoint, PATIENCE, eventually};
use shoal_map::VNODES;

/// Below the ports that the kernel hands out to outgoing connections.
const FIRST_PORT: u16 = 21_000;
const BLOCKS: u16 = 100;
const BLOCK: u16 = 100;

/// A block of ports. Listening on its last port keeps other tests, in any process, off the rest.
pub struct Ports {
    pub base: u16,
    _claim: Option<TcpListener>,
}

impl Ports {
    pub fn claim() -> Result<Self> {
        static NEXT: AtomicU16 = AtomicU16::new(0);
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
        let claim = |_| {
            let base = FIRST_PORT + NEXT.fetch_add(1, Ordering::Relaxed) % BLOCKS * BLOCK;
            let claim = bind(base + BLOCK - 1).ok()?;
            (base..base + BLOCK - 1)
                .all(|port| bind(port).is_ok())
                .then_some(Self { base, _claim: Some(claim) })
        };
        (0..BLOCKS).find_map(claim).context("no block of ports is free")
    }

    /// The ports from `first` on, in a block that the test has claimed already.
    pub fn borrowed(first: Node) -> Self {
        Self { base: first.port, _claim: None }
    }

    pub fn node(&self, index: usize) -> Node {
        Node { port: self.base + 10 * index as u16 }
    }

    /// Where `dev` serves the operator's metrics.
    pub fn operator(&self) -> u16 {
        self.base + 9
    }

    /// Every node holds its share of copies and primaries, and together they hold no more.
    pub fn verify_placement(&self, nodes: usize, factor: usize) -> Result<()> {
        eventually(|| {
            for (field, total) in [("shoal_copies", VNODES * factor), ("shoal_primary_vnodes", VNODES)] {
                let counts: Vec<u64> =
                    (0..nodes).map(|index| self.node(index).count(field)).collect::<Result<_>>()?;
                let share = (total / nodes) as u64;
                let even = counts.iter().all(|count| count.abs_diff(share) <= share / 100 + 1);
                ensure!(even && counts.iter().sum::<u64>() == total as u64, "{field} is {counts:?}");
            }
            Ok(())
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Node {
    pub port: u16,
}

impl Node {
    pub fn plain(self) -> Endpoint {
        Endpoint::loopback(self.port)
    }

    pub fn cluster(self) -> Endpoint {
        Endpoint::loopback(self.port + 1)
    }

    pub fn peer_port(self) -> u16 {
        self.port + 2
    }

    pub fn http_port(self) -> u16 {
        self.port + 3
    }

    pub fn client(self) -> Result<Client> {
        self.plain().connect()
    }

    pub fn count(self, info_field: &str) -> Result<u64> {
        self.client()?.info_number(info_field)
    }

    /// One of the `name=number` pairs in a field of `INFO`.
    pub fn figure(self, info_field: &str, name: &str) -> Result<u64> {
        let line = self.client()?.info(info_field)?;
        let found = line.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        Ok(found.with_context(|| format!("{line} has no {name}"))?.parse()?)
    }

    /// A hash tag whose keys this node is the primary of.
    pub fn own_tag(self) -> Result<String> {
        let mut client = self.cluster().connect()?;
        for tag in (0..1000).map(|number| format!("{{tag{number}}}")) {
            if !client.call(&["DEL", &tag])?.is_error("MOVED") {
                return Ok(tag);
            }
        }
        anyhow::bail!("the node on port {} is the primary of nothing", self.port)
    }

    pub fn http_get(self, path: &str) -> Result<String> {
        http_get(self.http_port(), path)
    }
}

/// The whole response from a loopback port. HTTP/1.0 keeps its body in one piece.
pub fn http_get(port: u16, path: &str) -> Result<String> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    Ok(response)
}

pub fn send(signal: Signal, pid: u32) -> Result<()> {
    Ok(kill_process(Pid::from_raw(pid.try_into()?).context("pid 0")?, signal)?)
}

fn ps(column: &str, pid: u32) -> Result<String> {
    let output =
        Command::new("ps").args(["-o", column, "-p", &pid.to_string()]).output().context("cannot run ps")?;
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

/// An orphan that has ended stays a zombie where nothing reaps it.
pub fn is_running(pid: u32) -> Result<bool> {
    Ok(ps("stat=", pid)?.chars().next().is_some_and(|state| state != 'Z'))
}

/// Only Linux keeps the peak; elsewhere this is the present size.
pub fn peak_memory_bytes(pid: u32) -> Result<u64> {
    let kibibytes = if cfg!(target_os = "linux") {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        peak.context("the process has ended")?.trim().to_owned()
    } else {
        ps("rss=", pid)?
    };
    Ok(kibibytes.parse::<u64>()? << 10)
}

/// The test harness shows what is printed only if the test fails.
pub(super) fn print_logs(folder: &Path) {
    let mut logs: Vec<_> =
        folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    logs.sort();
    for log in logs.iter().filter(|path| path.extension().is_some_and(|extension| extension == "log")) {
        let text = std::fs::read_to_string(log).unwrap_or_default();
        let lines: Vec<_> = text.lines().collect();
        println!("--- {}\n{}", log.display(), lines[lines.len().saturating_sub(40)..].join("\n"));
    }
}
