//! The operator's Deployment and its Lease.

use anyhow::{Result, ensure};
use serde_json::Value;
use shoal_e2e::eventually;

use super::api::{items, text};
use super::sandbox::Sandbox;
use super::tools::{kubectl, run};

const NAMESPACE: &str = "shoal-system";
const DEPLOYMENT: &str = "deployment/shoal-operator";
/// What a process that the tests killed exits with.
const KILLED: i64 = 137;

#[derive(Clone, Copy)]
pub struct Operator<'a>(pub &'a Sandbox);

impl Operator<'_> {
    pub fn kubectl(self, arguments: &[&str]) -> Result<String> {
        run(&mut kubectl(NAMESPACE, arguments))
    }

    pub fn pods(self) -> Result<Vec<Value>> {
        Ok(items(&self.0.api.get(NAMESPACE, "pods")?["items"]).to_vec())
    }

    /// Empty while nobody holds the Lease.
    pub fn holder(self) -> Result<String> {
        Ok(text(&self.0.api.get(NAMESPACE, "leases/shoal-operator")?["spec"]["holderIdentity"]).to_owned())
    }

    /// The pod that holds the Lease.
    pub fn leader(self) -> Result<Value> {
        eventually(|| {
            let holder = self.holder()?;
            ensure!(!holder.is_empty(), "nobody holds the Lease");
            self.0.api.get(NAMESPACE, &format!("pods/{holder}"))
        })
    }

    /// The leader's.
    pub fn metrics(self) -> Result<String> {
        self.0.api.metrics(NAMESPACE, text(&self.leader()?["metadata"]["name"]), 8080)
    }

    pub fn stop(self) -> Result<()> {
        self.scale(0)
    }

    /// Starts a stopped operator, with this image for clusters that name none.
    pub fn start(self, node_image: &str) -> Result<()> {
        self.kubectl(&["set", "env", DEPLOYMENT, &format!("SHOAL_NODE_IMAGE={node_image}")])?;
        self.scale(2)?;
        self.leader().map(drop)
    }

    fn scale(self, replicas: usize) -> Result<()> {
        self.kubectl(&["scale", DEPLOYMENT, &format!("--replicas={replicas}")])?;
        eventually(|| {
            let pods = self.pods()?;
            let settled = pods.len() == replicas && pods.iter().all(super::is_ready);
            ensure!(settled, "the operator does not have {replicas} pods, all ready");
            Ok(())
        })
    }

    pub fn log(self) -> Result<String> {
        self.kubectl(&[
            "logs",
            "--selector",
            "app.kubernetes.io/name=shoal-operator",
            "--tail=-1",
            "--prefix",
        ])
    }

    pub fn verify_no_crash(self) -> Result<()> {
        for pod in self.pods()? {
            let exit = &pod["status"]["containerStatuses"][0]["lastState"]["terminated"];
            let was_killed = exit["exitCode"] == KILLED && exit["reason"] != "OOMKilled";
            ensure!(exit.is_null() || was_killed, "the operator crashed: {exit}");
        }
        Ok(())
    }
}
