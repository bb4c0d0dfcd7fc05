//! One test's namespace, which enforces the restricted Pod Security level.

use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError, RwLock};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::eventually;

use super::api::Api;
use super::operator::Operator;
use super::tools::{docker, kind_cluster, kubectl, run, run_with_input};

/// The node ports that cluster.yaml publishes, and whether each is taken.
const FIRST_NODE_PORT: usize = 30000;
static NODE_PORTS: Mutex<[bool; 8]> = Mutex::new([false; 8]);
static KIND_CLUSTER: RwLock<()> = RwLock::new(());

pub fn scenario(name: &str, test: impl FnOnce(&Sandbox) -> Result<()>) -> Result<()> {
    let _shared = KIND_CLUSTER.read().unwrap_or_else(PoisonError::into_inner);
    Sandbox::new(name)?.host(test)
}

/// For a test with two namespaces.
pub fn scenario_pair(names: [&str; 2], test: impl FnOnce([&Sandbox; 2]) -> Result<()>) -> Result<()> {
    scenario(names[0], |first| Sandbox::new(names[1])?.host(|second| test([first, second])))
}

/// For a test that disturbs a host or the operator.
pub fn scenario_alone(name: &str, test: impl FnOnce(&Sandbox) -> Result<()>) -> Result<()> {
    let _exclusive = KIND_CLUSTER.write().unwrap_or_else(PoisonError::into_inner);
    Sandbox::new(name)?.host(test)
}

pub struct Sandbox {
    pub namespace: String,
    pub api: Api,
    node_ports: Mutex<Vec<usize>>,
}

impl Sandbox {
    fn new(name: &str) -> Result<Self> {
        let namespace = format!("{name}-{:04x}", fastrand::u16(..));
        let sandbox = Self { namespace, api: Api::start()?, node_ports: Mutex::default() };
        let metadata = json!({"name": sandbox.namespace, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
        sandbox.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}))?;
        Ok(sandbox)
    }

    fn host(&self, test: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        let result = test(self).and_then(|()| Operator(self).verify_no_crash());
        if result.is_err() {
            self.print_diagnostics();
        }
        result
    }

    pub fn kubectl(&self, arguments: &[&str]) -> Result<String> {
        run(&mut kubectl(&self.namespace, arguments))
    }

    pub fn kubectl_with(&self, arguments: &[&str], object: &Value) -> Result<String> {
        run_with_input(kubectl(&self.namespace, arguments).args(["--filename", "-"]), &object.to_string())
    }

    pub fn apply(&self, object: &Value) -> Result<()> {
        self.kubectl_with(&["apply"], object).map(drop)
    }

    pub fn get(&self, path: &str) -> Result<Value> {
        self.api.get(&self.namespace, path)
    }

    /// Puts a quota named `none` in force, which allows none of `resource`.
    pub fn forbid(&self, resource: &str) -> Result<()> {
        self.kubectl(&["create", "quota", "none", &format!("--hard={resource}=0")])?;
        eventually(|| {
            ensure!(
                self.get("resourcequotas/none")?["status"]["used"].is_object(),
                "the quota is not in force"
            );
            Ok(())
        })
    }

    /// Makes a Service with this spec that leads from the loopback address to the plain port.
    pub fn expose(&self, mut spec: Value) -> Result<SocketAddr> {
        let port = {
            let mut taken = NODE_PORTS.lock().unwrap();
            let free = taken.iter().position(|taken| !taken).context("every node port is in use")?;
            taken[free] = true;
            FIRST_NODE_PORT + free
        };
        self.node_ports.lock().unwrap().push(port);
        spec["type"] = "NodePort".into();
        spec["ports"] = json!([{"port": 6379, "nodePort": port}]);
        let metadata = json!({"name": format!("outside-{port}")});
        self.apply(&json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": spec}))?;
        let published = docker(&["port", &format!("{}-control-plane", kind_cluster()), &port.to_string()])?;
        let address: SocketAddr = published.parse()?;
        ensure!(address.ip().is_loopback(), "node port {port} is published on {address}");
        Ok(address)
    }

    fn print_diagnostics(&self) {
        for arguments in [
            &["get", "cacheclusters,pods,poddisruptionbudgets", "--output", "wide"][..],
            &["events"],
            &[
                "logs",
                "--selector",
                "shoalcache.io/cluster",
                "--prefix",
                "--tail",
                "30",
                "--request-timeout",
                "10s",
            ],
        ] {
            println!("{}\n", self.kubectl(arguments).unwrap_or_else(|error| error.to_string()));
        }
        let log = Operator(self).log().unwrap_or_default();
        log.lines().filter(|line| line.contains(&self.namespace)).for_each(|line| println!("{line}"));
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // A namespace takes its time, and the pods and the node ports should go now.
        if self.kubectl(&["delete", "cacheclusters,services", "--all", "--wait=false"]).is_ok() {
            for port in self.node_ports.get_mut().unwrap() {
                NODE_PORTS.lock().unwrap()[*port - FIRST_NODE_PORT] = false;
            }
        }
        let _ = self.kubectl(&["delete", "namespace", &self.namespace, "--wait=false"]);
    }
}
