//! Nodes with disks.

mod damage;
mod kills;
mod restarts;
mod sealed;

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_e2e::{Client, Reply, eventually};

use crate::support::{Dev, Node, call, is_running, merge, send};

fn always(patch: Value) -> Value {
    let mut spec = json!({"persistence": {"mode": "log", "fsync": "always"}});
    merge(&mut spec, &patch);
    spec
}

/// Ends the operator and every node at once, as a power cut would.
fn kill_all(dev: &mut Dev) -> Result<()> {
    let pids = eventually(|| {
        let status = dev.status()?;
        ensure!(!status.pids.is_empty(), "no node has started");
        Ok(status.pids)
    })?;
    // Stopped first, so that it starts no node in between.
    send(Signal::STOP, dev.pid())?;
    pids.values().try_for_each(|pid| send(Signal::KILL, *pid))?;
    send(Signal::KILL, dev.pid())?;
    dev.wait_for_exit()?;
    // It would describe the dead until the next operator removes it.
    fs::remove_file(dev.path("data/status.json"))?;
    eventually(|| {
        for (index, pid) in pids.values().enumerate() {
            let mut ports = dev.node(index).port..=dev.node(index).http_port();
            let listens = ports.any(|port| TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok());
            ensure!(!listens && !is_running(*pid)?, "process {pid} is still there");
        }
        Ok(())
    })
}

/// Returns a client of the first node.
fn start_again(dev: &mut Dev) -> Result<Client> {
    dev.run_again()?;
    dev.wait_ready()?;
    dev.node(0).client()
}

fn disk(dev: &Dev, index: usize) -> PathBuf {
    dev.path(&format!("data/disks/demo-{index}"))
}

/// The newest file of a stopped node that has this extension.
fn file(dev: &Dev, index: usize, extension: &str) -> Result<PathBuf> {
    let paths = fs::read_dir(disk(dev, index))?.flatten().map(|entry| entry.path());
    let snapshot = paths.filter(|path| path.extension().is_some_and(|it| it == "snapshot")).max();
    Ok(snapshot.context("there is no snapshot")?.with_extension(extension))
}

/// Makes `to` hold the files of `from`, and no others.
fn copy_files(from: &Path, to: &Path) -> Result<()> {
    if to.exists() {
        fs::remove_dir_all(to)?;
    }
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)?.flatten().filter(|entry| entry.path().is_file()) {
        fs::copy(entry.path(), to.join(entry.file_name()))?;
    }
    Ok(())
}

/// An error reply is a failure.
fn perform(client: &mut Client, command: &str) -> Result<Reply> {
    let reply = call(client, command)?;
    ensure!(!reply.is_error(""), "{command} answered {reply:?}");
    Ok(reply)
}

fn await_snapshots(node: Node, more: u64) -> Result<()> {
    let wanted = node.count("rdb_saves")? + more;
    eventually(|| {
        // Without a change there is nothing to save.
        perform(&mut node.client()?, "SET nudge 1")?;
        ensure!(node.count("rdb_saves")? >= wanted, "no snapshot has been taken");
        Ok(())
    })
}

fn verify_no_loss_is_reported(dev: &Dev) -> Result<()> {
    let loss = dev.status()?.cluster.last_data_loss;
    ensure!(loss.is_none(), "{loss:?}");
    Ok(())
}
