//! What clients set for the whole cluster, outside the spec. Nodes repeat it to each other, so that
//! one that joins or was cut off learns it too; the latest change wins.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use shoal_map::NodeId;
use shoal_resp::{Args, Reply, parse_integer};

use crate::commands::{Command, Error};
use crate::node::Node;
use crate::{clock, routing};

pub const COMMANDS: &[Command] = &[Command::on_node("node.state", -3, state)];

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parameter {
    NotifyKeyspaceEvents,
    SlowlogMicroseconds,
    SlowlogLength,
    LatencyMilliseconds,
}

impl Parameter {
    pub const ALL: [Self; PARAMETERS.len()] = [
        Self::NotifyKeyspaceEvents,
        Self::SlowlogMicroseconds,
        Self::SlowlogLength,
        Self::LatencyMilliseconds,
    ];

    pub fn name(self) -> &'static str {
        PARAMETERS[self as usize].0
    }
}

/// In the order of [`Parameter`]: its name, and its value at first.
const PARAMETERS: &[(&str, i64)] = &[
    ("notify-keyspace-events", 0),
    ("slowlog-log-slower-than", 10_000),
    ("slowlog-max-len", 128),
    ("latency-monitor-threshold", 0),
];

pub struct Parameters {
    values: [AtomicI64; PARAMETERS.len()],
    /// Unix microseconds of each last change.
    versions: Mutex<[i64; PARAMETERS.len()]>,
}

impl Default for Parameters {
    fn default() -> Self {
        Self { values: std::array::from_fn(|index| PARAMETERS[index].1.into()), versions: Mutex::new([0; _]) }
    }
}

impl Parameters {
    #[inline]
    pub fn get(&self, parameter: Parameter) -> i64 {
        self.values[parameter as usize].load(Relaxed)
    }

    /// On this node. [`announce`] takes it to the others.
    pub fn set(&self, parameter: Parameter, value: i64) {
        let version = &mut self.versions.lock()[parameter as usize];
        *version = (*version + 1).max(clock::unix_time().as_micros() as i64);
        self.values[parameter as usize].store(value, Relaxed);
    }

    fn merge(&self, name: &[u8], version: i64, value: i64) {
        let Some(index) = PARAMETERS.iter().position(|(known, _)| known.as_bytes() == name) else { return };
        let mut versions = self.versions.lock();
        if (version, value) > (versions[index], self.values[index].load(Relaxed)) {
            versions[index] = version;
            self.values[index].store(value, Relaxed);
        }
    }
}

/// Whether this node has broadcast tracking, and monitors; then each parameter's name, version and value.
fn words(node: &Node) -> Vec<String> {
    let (messaging, parameters) = (&node.messaging, &node.messaging.parameters);
    let broadcasts = messaging.trackers.any_broadcast();
    messaging.broadcast_nodes.set(node.id(), broadcasts);
    let monitors = node.diagnostics.monitors.any_here();
    node.diagnostics.monitors.nodes.set(node.id(), monitors);
    let mut words =
        vec!["node.state".to_owned(), u8::from(broadcasts).to_string(), u8::from(monitors).to_string()];
    for (((name, _), version), value) in
        PARAMETERS.iter().zip(*parameters.versions.lock()).zip(&parameters.values)
    {
        words.extend([(*name).to_owned(), version.to_string(), value.load(Relaxed).to_string()]);
    }
    words
}

fn state(node: &'static Node, from: NodeId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    node.messaging.broadcast_nodes.set(from, &args[1] == b"1");
    node.diagnostics.monitors.nodes.set(from, &args[2] == b"1");
    let mut words = args.from(3);
    while let (Some(name), Some(version), Some(value)) = (words.next(), words.next(), words.next()) {
        if let Some((version, value)) = parse_integer(version).zip(parse_integer(value)) {
            node.messaging.parameters.merge(name, version, value);
        }
    }
    reply.ok();
    Ok(())
}

/// Returns once every node within reach knows this node's state.
pub async fn announce(node: &'static Node) {
    let words = words(node);
    routing::inform_nodes(node, &words.iter().map(String::as_bytes).collect::<Vec<_>>()).await;
}

/// The background task. It also tells clients when a silent peer can no longer be relied on.
pub async fn gossip(node: &'static Node) {
    let (mut told, mut trusted, mut last) =
        (shoal_map::NodeSet::EMPTY, shoal_map::NodeSet::EMPTY, Duration::ZERO);
    loop {
        tokio::time::sleep(if node.cluster.is_some() { shoal_replication::TICK } else { INTERVAL }).await;
        let (now, connected) = (
            clock::uptime(),
            node.cluster.as_ref().map(|cluster| cluster.peers.present()).unwrap_or_default(),
        );
        if connected != told || now >= last + INTERVAL {
            (told, last) = (connected, now);
            let monitors = &node.diagnostics.monitors.nodes;
            let gone = (monitors.get() - connected).iter().filter(|other| *other != node.id());
            gone.for_each(|other| monitors.set(other, false));
            routing::tell_peers(node, &words(node).iter().map(String::as_bytes).collect::<Vec<_>>());
        }
        if let Some(cluster) = &node.cluster {
            let fresh = (connected | trusted).iter().filter(|peer| cluster.is_fresh(*peer, now)).collect();
            (trusted - fresh)
                .iter()
                .filter(|peer| cluster.is_member(*peer))
                .for_each(|peer| super::distrust(node, peer));
            trusted = fresh;
        }
    }
}
