//! Keeps a heartbeat to every node that the platform or the map knows of.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context as _;
use shoal_api::tls::{Credentials, Serving};
use shoal_api::{Identity, proto};
use shoal_map::{Map, NodeId, SecretValues};
use shoal_planner::Observation;
use tokio::sync::{Notify, watch};

use super::Processes;
use super::clock::AwakeClock;
use super::heartbeat::{Context, Heartbeat, Target};

pub struct Nodes {
    context: Arc<Context>,
    heartbeats: BTreeMap<NodeId, Heartbeat>,
}

impl Nodes {
    pub fn new(
        identity: Identity,
        credentials: Credentials,
        secrets: watch::Receiver<SecretValues>,
        serving: watch::Receiver<Option<Serving>>,
    ) -> Self {
        let map = watch::Sender::default();
        let context = Context {
            identity,
            credentials,
            clock: AwakeClock::new(),
            map,
            secrets,
            serving,
            news: Notify::new(),
            history: Arc::default(),
        };
        Self { context: Arc::new(context), heartbeats: BTreeMap::new() }
    }

    /// Starts and stops heartbeats as needed, and returns what is known of each node.
    pub fn observe(&mut self, processes: &Processes, map: &Map) -> Vec<Observation> {
        let targets = targets(processes, map);
        self.heartbeats.retain(|id, _| targets.contains_key(id));
        for (id, target) in targets {
            if self.heartbeats.get(&id).is_none_or(|heartbeat| *heartbeat.target() != target) {
                let earlier = self.heartbeats.remove(&id);
                self.heartbeats.insert(id, Heartbeat::start(&self.context, id, target, earlier));
            }
        }
        let now = self.context.clock.now();
        self.heartbeats
            .iter()
            .map(|(id, heartbeat)| Observation {
                process: processes.get(id).cloned(),
                ..heartbeat.observe(now)
            })
            .collect()
    }

    /// Whether any node had an address when they were last observed.
    pub fn has_addresses(&self) -> bool {
        self.heartbeats.values().any(|heartbeat| !heartbeat.target().address.is_empty())
    }

    /// Has a stored map sent to every node that is behind it, now or later.
    pub fn push(&self, map: &Map) {
        if self.context.map.borrow().epoch < map.epoch.0 {
            self.context.map.send_replace(Arc::new(proto::Map::from(map)));
        }
    }

    pub fn history(&self) -> Arc<super::history::Exchange> {
        self.context.history.clone()
    }

    pub async fn news(&self) {
        self.context.news.notified().await;
    }

    pub async fn fetch_map(&self, id: NodeId) -> anyhow::Result<Map> {
        let heartbeat = self.heartbeats.get(&id).context("no such node")?;
        heartbeat
            .fetch_map()
            .await
            .with_context(|| format!("cannot fetch the map of {}", heartbeat.target().name))
    }
}

/// A member for which the platform has no address is dialled where it last was: only an answer
/// from there tells whether it is gone.
fn targets(processes: &Processes, map: &Map) -> BTreeMap<NodeId, Target> {
    let target = |name: &str, address: &str| Target { name: name.to_owned(), address: address.to_owned() };
    let mut targets: BTreeMap<_, _> =
        map.members.iter().map(|member| (member.id, target(&member.name, &member.peer_address))).collect();
    for (id, process) in processes {
        if !process.peer_address.is_empty() || !targets.contains_key(id) {
            targets.insert(*id, target(&process.name, &process.peer_address));
        }
    }
    targets
}
