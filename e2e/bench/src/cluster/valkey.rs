//! Valkey Cluster with a node timeout of two seconds. Each copy is a process of its own.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::ensure;
use shoal_map::VNODES;
use tempfile::TempDir;

use super::{COPIES, Cluster, PRIMARIES};
use crate::client::Client;
use crate::process::{Pid, field};
use crate::rig::{Rig, free_ports, wait_for};
use crate::router::{SlotRange, slot_ranges};
use crate::server::{Server, valkey};

const NODES: u16 = PRIMARIES * COPIES;

pub struct Valkey<'a> {
    rig: &'a Rig,
    /// Primaries first.
    servers: Vec<Server>,
    folder: TempDir,
    base_port: u16,
}

impl<'a> Valkey<'a> {
    pub fn start(rig: &'a Rig) -> anyhow::Result<Self> {
        let (folder, base_port) = (tempfile::tempdir()?, free_ports(2 * (NODES + 1))?);
        let mut cluster = Self { rig, servers: Vec::new(), folder, base_port };
        for node in 0..NODES {
            let mut client = cluster.add()?;
            if node < PRIMARIES {
                let slots = first_slots(node);
                client.call(&format!("CLUSTER ADDSLOTSRANGE {} {}", slots.start, slots.end - 1))?;
            }
        }
        cluster.wait_until_acquainted()?;
        let (primaries, replicas) = cluster.servers.split_at(PRIMARIES.into());
        for (replica, primary) in replicas.iter().zip(primaries.iter().cycle()) {
            let id = primary.client()?.text("CLUSTER MYID")?;
            wait_for("a replica to follow", || replica.client()?.call(&format!("CLUSTER REPLICATE {id}")))?;
        }
        for replica in replicas {
            wait_for("a replica to be filled", || {
                expect(replica, "INFO replication", "master_link_status", "up")
            })?;
        }
        for primary in primaries {
            // A replica is listed only once it has been sent something.
            primary.client()?.call("FLUSHALL")?;
        }
        cluster.wait_until_all_see("three copies", |ranges| {
            ranges.iter().all(|range| range.copies == COPIES.into())
        })?;
        Ok(cluster)
    }

    /// Each node has a client port, and the next one for the cluster bus.
    fn launch(&self, node: u16) -> anyhow::Result<Server> {
        let port = self.base_port + 2 * node;
        let mut command = valkey(self.rig, port);
        command.arg("--dir").arg(self.folder.path());
        command.args(["--cluster-enabled", "yes", "--cluster-node-timeout", "2000"]);
        command.args([
            "--cluster-port",
            &(port + 1).to_string(),
            "--cluster-config-file",
            &format!("{port}.conf"),
        ]);
        Server::launch(command.args(["--repl-diskless-sync-delay", "0"]), port)
    }

    fn add(&mut self) -> anyhow::Result<Client> {
        let node = self.servers.len() as u16;
        let server = self.launch(node)?;
        let mut client = server.client()?;
        client.call(&format!("CLUSTER SET-CONFIG-EPOCH {}", node + 1))?;
        for other in &self.servers {
            client.call(&format!("CLUSTER MEET 127.0.0.1 {} {}", other.port, other.port + 1))?;
        }
        self.servers.push(server);
        Ok(client)
    }

    fn wait_until_acquainted(&self) -> anyhow::Result<()> {
        self.servers.iter().try_for_each(|server| {
            wait_for("the nodes to meet", || {
                let nodes = server.client()?.text("CLUSTER NODES")?;
                ensure!(
                    nodes.lines().count() == self.servers.len() && !nodes.contains("handshake"),
                    "{nodes}"
                );
                expect(server, "CLUSTER INFO", "cluster_state", "ok")
            })
        })
    }

    fn wait_until_all_see(&self, what: &str, holds: impl Fn(&[SlotRange]) -> bool) -> anyhow::Result<()> {
        self.servers[..PRIMARIES.into()].iter().try_for_each(|server| {
            wait_for(what, || {
                ensure!(
                    holds(&slot_ranges(server.client()?.call("CLUSTER SLOTS")?)?),
                    "port {} does not",
                    server.port
                );
                Ok(())
            })
        })
    }
}

impl Cluster for Valkey<'_> {
    fn ports(&self) -> Vec<u16> {
        self.servers.iter().map(|server| server.port).collect()
    }

    fn pids(&self) -> anyhow::Result<Vec<Pid>> {
        Ok(self.servers.iter().map(Server::pid).collect())
    }

    fn kill(&mut self) -> anyhow::Result<()> {
        self.servers[0].kill();
        Ok(())
    }

    fn restart_empty(&mut self) -> anyhow::Result<()> {
        self.kill()?;
        self.servers[0] = self.launch(0)?;
        Ok(())
    }

    /// By atomic slot migration. The new primary gets no replicas.
    fn grow(&mut self) -> anyhow::Result<Duration> {
        let id = self.add()?.text("CLUSTER MYID")?;
        self.wait_until_acquainted()?;
        let started = Instant::now();
        let gift = VNODES / usize::from(PRIMARIES * (PRIMARIES + 1));
        for (node, server) in (0..PRIMARIES).zip(&self.servers) {
            let first = first_slots(node).start;
            server
                .client()?
                .call(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {} NODE {id}", first + gift - 1))?;
        }
        let port = self.base_port + 2 * NODES;
        self.wait_until_all_see("the slots to move", |ranges| {
            let moved: usize =
                ranges.iter().filter(|range| range.port == port).map(|range| range.slots.len()).sum();
            moved == gift * usize::from(PRIMARIES)
        })?;
        Ok(started.elapsed())
    }
}

fn first_slots(primary: u16) -> Range<usize> {
    let boundary = |primary: u16| VNODES * usize::from(primary) / usize::from(PRIMARIES);
    boundary(primary)..boundary(primary + 1)
}

fn expect(server: &Server, command: &str, name: &str, value: &str) -> anyhow::Result<()> {
    let text = server.client()?.text(command)?;
    let found = field(&text, name)?;
    ensure!(found == value, "{name} is {found}");
    Ok(())
}
