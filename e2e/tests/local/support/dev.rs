//! A cluster under `shoal-operator dev`, driven as a user drives it: by editing its file.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde::Deserialize;
use serde_json::{Value, json};
use shoal_crds::{CacheClusterStatus, yaml};
use shoal_e2e::eventually;
use shoal_map::Map;
use shoal_operator::pki::Authority;
use tempfile::TempDir;

use super::nodes::print_logs;
use super::{Node, Ports, program, send};

/// A CacheCluster with small nodes, in which silence means death only where `spec` asks for that:
/// on a busy machine a node can be silent for seconds. Large batches save epochs, which are slow in
/// a debug build.
pub fn manifest(spec: &Value) -> Value {
    let mut manifest = json!({
        "apiVersion": "shoalcache.io/v1alpha1",
        "kind": "CacheCluster",
        "metadata": {"name": "demo"},
        "spec": {
            "memory": "128Mi",
            "replication": {"failureTimeout": "10m", "replaceAfter": "10m"},
            "rebalance": {"batchKeys": 100_000},
        },
    });
    merge(&mut manifest["spec"], spec);
    manifest
}

pub fn merge(target: &mut Value, patch: &Value) {
    match patch.as_object() {
        Some(fields) => fields.iter().for_each(|(name, value)| merge(&mut target[name], value)),
        None => *target = patch.clone(),
    }
}

fn secret_document(data: Value) -> String {
    let secret =
        json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "test"}, "stringData": data});
    format!("---\n{}", yaml::write(&secret))
}

#[derive(Debug, Deserialize)]
pub struct Status {
    #[serde(flatten)]
    pub cluster: CacheClusterStatus,
    pub pids: BTreeMap<String, u32>,
}

impl Status {
    /// The reason of a condition that is true.
    pub fn holds(&self, kind: &str) -> Result<&str> {
        let conditions = &self.cluster.conditions;
        let found = conditions.iter().find(|condition| condition.type_ == kind && condition.status == "True");
        found.map(|condition| condition.reason.as_str()).with_context(|| format!("not {kind}: {self:#?}"))
    }
}

pub struct Dev {
    process: Child,
    manifest: Value,
    /// The documents that follow it in the file.
    appendix: String,
    generation: i64,
    folder: TempDir,
    pub ports: Ports,
}

impl Dev {
    pub fn start(spec: Value) -> Result<Self> {
        Self::start_with(spec, |_| {})
    }

    pub fn start_with(spec: Value, adjust: impl FnOnce(&mut Command)) -> Result<Self> {
        let dev = Self::spawn(spec, Ports::claim()?, adjust)?;
        dev.wait_ready()?;
        Ok(dev)
    }

    /// Does not wait for anything.
    pub fn spawn(spec: Value, ports: Ports, adjust: impl FnOnce(&mut Command)) -> Result<Self> {
        Self::spawn_manifest(manifest(&spec), ports, adjust)
    }

    pub fn spawn_manifest(manifest: Value, ports: Ports, adjust: impl FnOnce(&mut Command)) -> Result<Self> {
        Self::spawn_file(manifest, String::new(), ports, adjust)
    }

    /// With a Secret named `test`, which has the keys and values of `data`.
    pub fn start_with_secret(spec: Value, data: Value) -> Result<Self> {
        let dev = Self::spawn_file(manifest(&spec), secret_document(data), Ports::claim()?, |_| {})?;
        dev.wait_ready()?;
        Ok(dev)
    }

    fn spawn_file(
        manifest: Value,
        appendix: String,
        ports: Ports,
        adjust: impl FnOnce(&mut Command),
    ) -> Result<Self> {
        let folder = TempDir::with_prefix("shoal-test-")?;
        fs::write(folder.path().join("cluster.yaml"), yaml::write(&manifest) + &appendix)?;
        let mut command = Self::command(&folder, &ports)?;
        adjust(&mut command);
        Ok(Self { process: command.spawn()?, manifest, appendix, generation: 1, folder, ports })
    }

    fn command(folder: &TempDir, ports: &Ports) -> Result<Command> {
        let output = File::create(folder.path().join("dev.log"))?;
        let mut command = Command::new(program("shoal-operator")?);
        command.args(["dev", "cluster.yaml", "--data-dir", "data", "--base-port", &ports.base.to_string()]);
        command.current_dir(folder).stdout(output.try_clone()?).stderr(output);
        Ok(command)
    }

    /// Like a terminal's foreground job, so that a signal can be sent to its whole group.
    pub fn start_as_job(spec: Value) -> Result<Self> {
        Self::start_with(spec, |command| {
            command.process_group(0);
        })
    }

    /// Runs it again, after it has ended, on the same file and directory.
    pub fn run_again(&mut self) -> Result<()> {
        (self.process, self.generation) = (Self::command(&self.folder, &self.ports)?.spawn()?, 1);
        Ok(())
    }

    pub fn node(&self, index: usize) -> Node {
        self.ports.node(index)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn status(&self) -> Result<Status> {
        let status = fs::read(self.path("data/status.json")).context("there is no status.json")?;
        Ok(serde_json::from_slice(&status)?)
    }

    pub fn map(&self) -> Result<Map> {
        let stored = fs::read(self.path("data/map"))?;
        let after_notes = stored.splitn(2, |byte| *byte == b'\n').last().unwrap_or_default();
        Ok(shoal_api::decode_map(after_notes)?)
    }

    pub fn cluster_id(&self) -> Result<String> {
        Ok(fs::read_to_string(self.path("data/cluster"))?.trim().trim_start_matches("demo ").to_owned())
    }

    /// The CAs that are trusted now, in PEM.
    pub fn ca(&self) -> Result<String> {
        Ok(fs::read_to_string(self.path("data/ca.crt"))?)
    }

    pub fn authority(&self) -> Result<Authority> {
        Ok(Authority::from_pem(&self.ca()?, &fs::read_to_string(self.path("data/ca.key"))?)?)
    }

    pub fn node_log(&self, index: usize) -> Result<String> {
        Ok(fs::read_to_string(self.path(&format!("data/logs/demo-{index}.log")))?)
    }

    /// Waits for a status of the latest edit that `check` takes.
    pub fn wait_for(&self, check: impl Fn(&Status) -> Result<()>) -> Result<Status> {
        eventually(|| {
            let status = self.status()?;
            ensure!(
                status.cluster.observed_generation == self.generation,
                "the edit is not seen: {status:#?}"
            );
            check(&status).map(|()| status)
        })
    }

    /// Waits until a condition is true, and returns its reason.
    pub fn wait_for_condition(&self, kind: &str) -> Result<String> {
        Ok(self.wait_for(|status| status.holds(kind).map(drop))?.holds(kind)?.to_owned())
    }

    pub fn wait_ready(&self) -> Result<Status> {
        self.wait_ready_after(0)
    }

    /// After a fault, only a later epoch shows that the operator has seen it.
    pub fn wait_ready_after(&self, epoch: i64) -> Result<Status> {
        let nodes = self.manifest["spec"]["nodes"].as_u64().unwrap_or(3) as usize;
        self.wait_for(|status| {
            status.holds("Ready")?;
            ensure!(status.cluster.epoch > epoch && status.pids.len() == nodes, "{status:#?}");
            Ok(())
        })
    }

    pub fn edit(&mut self, patch: Value) -> Result<()> {
        merge(&mut self.manifest["spec"], &patch);
        self.generation += 1;
        self.save()
    }

    pub fn edit_secret(&mut self, data: Value) -> Result<()> {
        self.appendix = secret_document(data);
        self.save()
    }

    fn save(&self) -> Result<()> {
        Ok(fs::write(self.path("cluster.yaml"), yaml::write(&self.manifest) + &self.appendix)?)
    }

    /// Makes `document` the second one of the file, until the next edit.
    pub fn put_beside(&self, document: &Value) -> Result<()> {
        let text = format!("{}---\n{}", yaml::write(&self.manifest), yaml::write(document));
        Ok(fs::write(self.path("cluster.yaml"), text)?)
    }

    pub fn apply(&mut self, patch: Value) -> Result<Status> {
        self.edit(patch.clone())?;
        self.wait_ready().with_context(|| format!("after {patch}"))
    }

    pub fn output(&self) -> Result<String> {
        Ok(fs::read_to_string(self.path("dev.log"))?)
    }

    pub fn wait_to_print(&self, text: &str) -> Result<()> {
        eventually(|| {
            self.output()?.contains(text).then_some(()).with_context(|| format!("no {text:?} printed"))
        })
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn node_pid(&self, index: usize) -> Result<u32> {
        self.status()?.pids.get(&format!("demo-{index}")).copied().context("the node has no process")
    }

    pub fn signal_node(&self, signal: Signal, index: usize) -> Result<()> {
        send(signal, self.node_pid(index)?)
    }

    /// Ends a node's process, and waits until the cluster is whole again with a new one.
    pub fn replace_node(&self, signal: Signal, index: usize) -> Result<Status> {
        let (epoch, pid) = (self.status()?.cluster.epoch, self.node_pid(index)?);
        send(signal, pid)?;
        eventually(|| (self.node_pid(index)? != pid).then_some(()).context("the process is still there"))?;
        self.wait_ready_after(epoch)
    }

    /// Ends it in good order.
    pub fn stop(&mut self) -> Result<()> {
        send(Signal::TERM, self.pid())?;
        ensure!(self.wait_for_exit()?.success(), "dev failed");
        Ok(())
    }

    pub fn wait_for_exit(&mut self) -> Result<ExitStatus> {
        eventually(|| self.process.try_wait()?.context("dev still runs"))
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        // A signal that it can handle lets it end frozen nodes too.
        if let Ok(None) = self.process.try_wait() {
            let stopped = send(Signal::TERM, self.pid()).and_then(|()| send(Signal::CONT, self.pid()));
            if stopped.and_then(|()| self.wait_for_exit()).is_err() {
                let _ = self.process.kill();
            }
        }
        print_logs(self.folder.path());
        print_logs(&self.path("data/logs"));
    }
}
