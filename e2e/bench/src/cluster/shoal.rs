//! A cluster under `shoal-operator dev`, with the default replication settings.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use shoal_map::VNODES;
use tempfile::TempDir;

use super::{COPIES, Cluster, PRIMARIES};
use crate::client::Client;
use crate::load::Target;
use crate::process::{Pid, Process};
use crate::rig::{Rig, free_ports};

const PORTS_PER_NODE: u16 = 10;
const MANIFEST: &str = "cluster.yaml";
const NODE: &str = "shoal-node";
const OPERATOR: &str = "shoal-operator";

pub struct Shoal {
    /// Its nodes end with it.
    operator: Process,
    folder: TempDir,
    base_port: u16,
    nodes: u16,
    /// Further fields of the spec, as in a YAML flow mapping.
    settings: String,
}

impl Shoal {
    pub fn start(rig: &Rig) -> anyhow::Result<Self> {
        Self::start_with(rig, PRIMARIES, "")
    }

    pub fn start_with(rig: &Rig, nodes: u16, settings: &str) -> anyhow::Result<Self> {
        // The operator restarts a dead node at once, from the program beside its own. Running
        // both from links lets `kill` take that program away.
        let folder = tempfile::tempdir_in(&rig.programs)?;
        let here = folder.path();
        for program in [NODE, OPERATOR] {
            std::fs::hard_link(rig.programs.join(program), here.join(program))
                .with_context(|| format!("{program} must be built into {}", rig.programs.display()))?;
        }
        write_manifest(here, nodes, settings)?;
        let base_port = free_ports((nodes + 1) * PORTS_PER_NODE)?;
        let mut command = rig.on_server_cores(1, here.join(OPERATOR));
        command.arg("dev").arg(here.join(MANIFEST)).arg("--data-dir").arg(here.join("data"));
        command.args(["--base-port", &base_port.to_string()]).env("PATH", path_without_nodes()?);
        let mut cluster = Self {
            operator: Process::start(&mut command)?,
            folder,
            base_port,
            nodes,
            settings: settings.to_owned(),
        };
        cluster.wait_until_even()?;
        Ok(cluster)
    }

    /// The path of a file in the data directory.
    pub fn file(&self, name: &str) -> String {
        self.folder.path().join("data").join(name).display().to_string()
    }

    /// Replaces the further settings, and puts another `document` after the manifest. Does not wait for
    /// the nodes to have them.
    pub fn edit(&mut self, settings: &str, document: &str) -> anyhow::Result<()> {
        settings.clone_into(&mut self.settings);
        Ok(write_file(self.folder.path(), &format!("{}---\n{document}", manifest(self.nodes, settings)))?)
    }

    pub fn ca(&self) -> anyhow::Result<String> {
        Ok(std::fs::read_to_string(self.file("ca.crt"))?)
    }

    pub fn plain_ports(&self) -> Vec<u16> {
        (0..self.nodes).map(|node| self.base_port + node * PORTS_PER_NODE).collect()
    }

    /// The first node's plain port.
    pub fn target(&self, keys: u64) -> anyhow::Result<Target> {
        Ok(Target { port: self.base_port, pids: self.pids()?, keys, cluster: false })
    }

    /// Every node leads and holds its share, to within 1%, and no copy is left over.
    fn wait_until_even(&mut self) -> anyhow::Result<()> {
        let ports = self.plain_ports();
        self.operator.wait_until("the vnodes to be spread evenly", || {
            for (field, total) in
                [("shoal_copies", VNODES * ports.len().min(COPIES.into())), ("shoal_primary_vnodes", VNODES)]
            {
                let counts = ports.iter().map(|port| Client::connect(*port)?.info(field));
                let counts = counts.collect::<anyhow::Result<Vec<_>>>()?;
                let least = (total / ports.len() * 99 / 100) as u64;
                let even =
                    counts.iter().sum::<u64>() == total as u64 && counts.iter().all(|count| *count >= least);
                ensure!(even, "{field} are {counts:?}");
            }
            Ok(())
        })
    }
}

impl Cluster for Shoal {
    fn ports(&self) -> Vec<u16> {
        self.plain_ports().iter().map(|port| port + 1).collect()
    }

    fn pids(&self) -> anyhow::Result<Vec<Pid>> {
        let pid = |port| Ok(Pid(Client::connect(port)?.info("process_id")?.try_into()?));
        self.plain_ports().into_iter().map(pid).collect()
    }

    fn kill(&mut self) -> anyhow::Result<()> {
        std::fs::remove_file(self.folder.path().join(NODE))?;
        self.pids()?[0].signal("KILL")
    }

    fn restart_empty(&mut self) -> anyhow::Result<()> {
        let (killed, port) = (self.pids()?[0], self.base_port);
        killed.signal("KILL")?;
        self.operator.wait_until("the node to start again", || {
            ensure!(Client::connect(port)?.info("process_id")? != u64::from(killed.0), "it has not ended");
            Ok(())
        })
    }

    fn grow(&mut self) -> anyhow::Result<Duration> {
        let port = self.base_port + self.nodes * PORTS_PER_NODE;
        self.nodes += 1;
        write_manifest(self.folder.path(), self.nodes, &self.settings)?;
        self.operator.wait_until("the new node to listen", || Client::connect(port))?;
        let started = Instant::now();
        self.wait_until_even()?;
        Ok(started.elapsed())
    }
}

fn write_manifest(folder: &Path, nodes: u16, settings: &str) -> std::io::Result<()> {
    write_file(folder, &manifest(nodes, settings))
}

fn manifest(nodes: u16, settings: &str) -> String {
    format!(
        "apiVersion: shoalcache.io/v1alpha1\nkind: CacheCluster\nmetadata: {{name: bench}}\n\
         spec: {{nodes: {nodes}, memory: 2Gi, replication: {{factor: {COPIES}, writeQuorum: 2, failureTimeout: 2s}}, {settings}}}\n"
    )
}

fn write_file(folder: &Path, manifest: &str) -> std::io::Result<()> {
    let draft = folder.join("draft.yaml");
    std::fs::write(&draft, manifest)?;
    std::fs::rename(draft, folder.join(MANIFEST))
}

/// The operator falls back on PATH, where an installed node would undo `kill`.
fn path_without_nodes() -> anyhow::Result<std::ffi::OsString> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    Ok(std::env::join_paths(std::env::split_paths(&path).filter(|folder| !folder.join(NODE).exists()))?)
}
