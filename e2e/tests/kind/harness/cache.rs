//! One CacheCluster: its spec, its status, its pods, its stored map, and ways to connect to it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use k8s_openapi::ByteString;
use serde_json::{Value, json};
use shoal_e2e::{Dataset, Endpoint, Record, Reply, Writer, eventually, eventually_within};
use shoal_map::{Map, MemberState, NodeId};

use super::api::{items, text};
use super::faults::signal;
use super::sandbox::Sandbox;

/// A rollout replaces several pods, while other tests do the same.
const CONVERGENCE: Duration = Duration::from_secs(180);

#[derive(Clone, Copy)]
pub struct Cache<'a> {
    pub sandbox: &'a Sandbox,
    pub name: &'a str,
}

/// A cache that holds [`Dataset::SMALL`], and a client that keeps writing through a Service.
pub struct Load {
    pub endpoint: Endpoint,
    pub writer: Writer,
}

impl Load {
    /// Fails if a key or an acknowledged write is gone.
    pub fn verify(self) -> Result<Record> {
        let record = self.writer.finish()?;
        let mut client = eventually(|| self.endpoint.connect())?;
        Dataset::SMALL.verify(&mut client)?;
        record.verify_nothing_lost(&mut client)?;
        Ok(record)
    }
}

impl<'a> Cache<'a> {
    pub fn object(name: &str, spec: Value) -> Value {
        json!({"apiVersion": "shoalcache.io/v1alpha1", "kind": "CacheCluster", "metadata": {"name": name}, "spec": spec})
    }

    /// With nodes so small that every test's fit at once.
    pub fn apply(sandbox: &'a Sandbox, name: &'a str, mut spec: Value) -> Result<Self> {
        (spec["memory"], spec["cpu"]) = ("128Mi".into(), "50m".into());
        sandbox.apply(&Self::object(name, spec))?;
        Ok(Self { sandbox, name })
    }

    /// Returns once the cluster is ready and under load.
    pub fn start(sandbox: &'a Sandbox, spec: Value) -> Result<(Self, Load)> {
        let cache = Self::apply(sandbox, "cache", spec)?;
        cache.converge()?;
        Ok((cache, cache.load()?))
    }

    /// Leads to the pods that the cluster's Service leads to.
    pub fn endpoint(self) -> Result<Endpoint> {
        let selector = self.sandbox.get(&format!("services/{}", self.name))?["spec"]["selector"].take();
        self.expose(json!({"selector": selector}))
    }

    pub fn load(self) -> Result<Load> {
        let endpoint = self.endpoint()?;
        Dataset::SMALL.write(&mut endpoint.connect()?)?;
        Ok(Load { writer: Writer::start("writer", vec![endpoint.clone()])?, endpoint })
    }

    /// Leads to one pod, whether or not it is ready.
    pub fn pod_endpoint(self, node: NodeId) -> Result<Endpoint> {
        let selector = json!({"statefulset.kubernetes.io/pod-name": self.pod_name(node)});
        self.expose(json!({"selector": selector, "publishNotReadyAddresses": true}))
    }

    fn expose(self, service: Value) -> Result<Endpoint> {
        let endpoint =
            Endpoint { address: self.sandbox.expose(service)?, password: Some(self.secret("password")?) };
        eventually(|| endpoint.connect_within(Duration::from_secs(2)))?;
        Ok(endpoint)
    }

    /// A value from the application's Secret.
    pub fn secret(self, key: &str) -> Result<String> {
        let secret = self.sandbox.get(&format!("secrets/{}-app", self.name))?;
        Ok(String::from_utf8(from_base64(&secret["data"][key])?)?)
    }

    pub fn edit(self, spec: Value) -> Result<()> {
        let patch = json!({"spec": spec}).to_string();
        self.sandbox
            .kubectl(&["patch", "cachecluster", self.name, "--type", "merge", "--patch", &patch])
            .map(drop)
    }

    pub fn scale(self, nodes: usize) -> Result<()> {
        self.sandbox
            .kubectl(&["scale", &format!("cc/{}", self.name), &format!("--replicas={nodes}")])
            .map(drop)
    }

    /// Gives new pods this user, as a platform's admission control might.
    pub fn run_as(self, user: u32) -> Result<()> {
        let patch = json!({"spec": {"template": {"spec": {"securityContext": {"runAsUser": user}}}}});
        self.sandbox.kubectl(&["patch", "statefulset", self.name, "--patch", &patch.to_string()]).map(drop)
    }

    pub fn get(self) -> Result<Value> {
        self.sandbox.get(&format!("cacheclusters/{}", self.name))
    }

    pub fn map(self) -> Result<Map> {
        let stored = self.sandbox.get(&format!("configmaps/{}-map", self.name))?;
        Ok(shoal_api::decode_map(&from_base64(&stored["binaryData"]["map"])?)?)
    }

    pub fn pod_name(self, node: NodeId) -> String {
        format!("{}-{node}", self.name)
    }

    pub fn pod(self, node: NodeId) -> Result<Value> {
        self.sandbox.get(&format!("pods/{}", self.pod_name(node)))
    }

    pub fn pods(self) -> Result<Vec<Value>> {
        let pods = self.sandbox.get(&format!("pods?labelSelector=shoalcache.io/cluster={}", self.name))?;
        Ok(items(&pods["items"]).to_vec())
    }

    /// One entry for each pod, which changes when the pod is replaced or its container restarts.
    pub fn processes(self) -> Result<Vec<(Value, Value)>> {
        let identify = |mut pod: Value| {
            (pod["metadata"]["uid"].take(), pod["status"]["containerStatuses"][0]["restartCount"].take())
        };
        Ok(self.pods()?.into_iter().map(identify).collect())
    }

    /// How many of some earlier [`Self::processes`] still run.
    pub fn survivors(self, before: &[(Value, Value)]) -> Result<usize> {
        Ok(self.processes()?.iter().filter(|it| before.contains(it)).count())
    }

    /// Kills a node's process, and waits until the map no longer counts on it.
    pub fn kill(self, node: NodeId) -> Result<()> {
        self.replace(node, || signal(&self.pod(node)?, "SIGKILL"))
    }

    /// Waits until, after `fault`, the map has another process in the node's place.
    pub fn replace(self, node: NodeId, fault: impl FnOnce() -> Result<()>) -> Result<()> {
        let incarnation =
            || Ok::<_, anyhow::Error>(self.map()?.member(node).map(|member| member.incarnation));
        let before = incarnation()?;
        fault()?;
        eventually(|| {
            ensure!(incarnation()? != before, "node {node} has not been replaced in the map");
            Ok(())
        })
    }

    /// Fails unless the status is of the current generation.
    pub fn condition(self, kind: &str) -> Result<Value> {
        condition(&self.get()?, kind)
    }

    /// Waits for a condition to be true for this reason, and returns it.
    pub fn wait_for(self, kind: &str, reason: &str) -> Result<Value> {
        eventually(|| {
            let condition = self.condition(kind)?;
            ensure!(
                condition["status"] == "True" && condition["reason"] == reason,
                "not {reason}: {condition}"
            );
            Ok(condition)
        })
    }

    pub fn wait_for_event(self, reason: &str) -> Result<()> {
        eventually(|| {
            ensure!(self.count_events(reason)? > 0, "there is no {reason} event");
            Ok(())
        })
    }

    pub fn count_events(self, reason: &str) -> Result<usize> {
        let query = format!("events?fieldSelector=involvedObject.name={},reason={reason}", self.name);
        Ok(items(&self.sandbox.get(&query)?["items"]).len())
    }

    /// Waits until the status shows a move with data left to copy.
    pub fn wait_for_move(self) -> Result<()> {
        eventually(|| {
            let object = self.get()?;
            let progress = &object["status"]["move"];
            let left = |field: &str| progress[field].as_i64() > Some(0);
            ensure!(left("vnodesLeft") && left("bytesLeft"), "no data is left to move: {}", object["status"]);
            ensure!(condition(&object, "Reconciling")?["status"] == "True", "a move is not Reconciling");
            Ok(())
        })
    }

    /// Waits until the status says Ready, and the map and the pods bear that out.
    pub fn converge(self) -> Result<Map> {
        eventually_within(CONVERGENCE, || {
            let object = self.get()?;
            let ready = condition(&object, "Ready")?;
            ensure!(ready["status"] == "True", "not ready: {ready}");
            let map = self.map()?;
            ensure!(object["status"]["epoch"] == map.epoch.0, "the status is not of the stored map");
            verify_whole(&object, &map, &self.pods()?)?;
            Ok(map)
        })
    }
}

/// Repeats the command, so that must be safe. Each host learns of a Service in its own time, and a first
/// connection may be slow.
pub fn await_reply(endpoint: &Endpoint, command: &[&str], expected: &Reply) -> Result<()> {
    eventually(|| {
        let reply = endpoint.connect()?.call(command)?;
        ensure!(reply == *expected, "{command:?} answered {reply:?}");
        Ok(())
    })
}

/// As the endpoints of a Service see it.
pub fn is_ready(pod: &Value) -> bool {
    let ready = |condition: &Value| condition["type"] == "Ready" && condition["status"] == "True";
    pod["metadata"]["deletionTimestamp"].is_null() && items(&pod["status"]["conditions"]).iter().any(ready)
}

fn condition(object: &Value, kind: &str) -> Result<Value> {
    let (status, generation) = (&object["status"], &object["metadata"]["generation"]);
    ensure!(status["observedGeneration"] == *generation, "the status is not of generation {generation}");
    let found = items(&status["conditions"]).iter().find(|condition| condition["type"] == kind);
    found.cloned().with_context(|| format!("there is no {kind} condition"))
}

fn verify_whole(object: &Value, map: &Map, pods: &[Value]) -> Result<()> {
    let (spec, autoscaled) = (&object["spec"], object["status"]["autoscaling"]["nodes"].as_u64());
    let nodes = autoscaled.or(spec["nodes"].as_u64()).context("the spec has no nodes")? as usize;
    let copies =
        nodes.min(spec["replication"]["factor"].as_u64().context("the spec has no factor")? as usize);
    ensure!(pods.len() == nodes && pods.iter().all(is_ready), "there are not {nodes} pods, all ready");
    ensure!(map.members.len() == nodes, "the members are {:?}", map.members);
    for member in &map.members {
        let pod =
            pods.iter().find(|pod| pod["metadata"]["name"] == member.name).context("a member has no pod")?;
        let is_there = member.peer_address == format!("{}:6381", text(&pod["status"]["podIP"]));
        ensure!(is_there && member.state == MemberState::Serving, "{member:?} is not its pod, serving");
    }
    for (vnode, assignment) in map.assignments() {
        let is_whole = assignment.replicas.len() == copies - 1 && assignment.holders().len() == copies;
        ensure!(is_whole && assignment.primary().is_some(), "vnode {vnode} is {assignment:?}");
    }
    Ok(())
}

fn from_base64(value: &Value) -> Result<Vec<u8>> {
    Ok(serde_json::from_value::<ByteString>(value.clone())?.0)
}
