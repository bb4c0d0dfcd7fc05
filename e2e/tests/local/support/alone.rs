//! Nodes that a test runs itself, with no operator.

use std::process::{Child, Command, Stdio};

use anyhow::Result;
use shoal_e2e::eventually;

use super::{Node, Ports, program};

/// Killed when dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A node alone.
pub struct Alone {
    _process: Process,
    ports: Ports,
}

impl Alone {
    pub fn start() -> Result<Self> {
        Self::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Result<Self> {
        let (ports, mut command) = (Ports::claim()?, Command::new(program("shoal-node")?));
        command.args(["--port", &ports.base.to_string(), "--threads", "1", "--exit-with-stdin"]).args(flags);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        let alone = Self { _process: Process(child), ports };
        eventually(|| alone.node().client())?;
        Ok(alone)
    }

    pub fn node(&self) -> Node {
        self.ports.node(0)
    }
}
