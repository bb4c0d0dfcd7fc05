//! What reaches the nodes and the platform when the store, the platform or a node misbehaves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use shoal_map::{Consistency, Map, NodeId};
use shoal_operator::pki::{Authority, Role};
use shoal_operator::supervisor::{Desired, Inputs, Processes, Supervisor};
use shoal_planner::{Process, Reason, Spec};
use tokio::sync::watch;

use crate::node::Node;
use crate::platform::{Fault, Memory};
use crate::{CLUSTER, eventually};

struct Cluster {
    authority: Authority,
    platform: Arc<Memory>,
    nodes: BTreeMap<NodeId, Node>,
    desired: watch::Sender<Desired>,
    processes: watch::Sender<Processes>,
}

impl Cluster {
    /// Silence is never long enough here to count as death.
    fn new() -> Self {
        let mut spec = Spec::default();
        spec.settings.failure_timeout = Duration::from_secs(600);
        let mut cluster = Self {
            authority: Authority::generate().unwrap(),
            platform: Arc::default(),
            nodes: BTreeMap::new(),
            desired: watch::Sender::new(Desired { spec, generation: 1 }),
            processes: watch::Sender::default(),
        };
        (0..3).for_each(|id| cluster.start_node(NodeId(id)));
        cluster
    }

    async fn running() -> (Self, Supervisor) {
        let cluster = Self::new();
        let supervisor = cluster.supervise();
        cluster.converges().await;
        (cluster, supervisor)
    }

    fn start_node(&mut self, id: NodeId) {
        let name = format!("demo-{id}");
        let node = Node::start(&self.authority, &name, "127.0.0.1:0");
        let process = Process { name, peer_address: node.address.to_string(), ..Default::default() };
        self.processes.send_modify(|processes| drop(processes.insert(id, process)));
        self.nodes.insert(id, node);
    }

    fn supervise(&self) -> Supervisor {
        let inputs = Inputs {
            cluster: CLUSTER.into(),
            credentials: self.authority.issue(Role::Operator).unwrap().credentials().unwrap(),
            desired: self.desired.subscribe(),
            processes: self.processes.subscribe(),
            secrets: watch::Sender::default().subscribe(),
            serving: watch::Sender::default().subscribe(),
            meter: Default::default(),
        };
        Supervisor::start(self.platform.clone(), inputs)
    }

    fn edit(&self, edit: impl FnOnce(&mut Spec)) {
        self.desired.send_modify(|desired| {
            edit(&mut desired.spec);
            desired.generation += 1;
        });
    }

    fn map(&self) -> Map {
        self.platform.contents().history.last().cloned().unwrap_or_default()
    }

    /// Also checks that nodes were only ever given stored maps, and that epochs only grew.
    async fn converges(&self) {
        eventually("the cluster is ready on the stored map", || {
            let contents = self.platform.contents();
            let status = &contents.status;
            status.summary.ready.holds
                && status.generation == self.desired.borrow().generation
                && contents.stored.is_some()
                && contents.history.last().is_some_and(|map| map.epoch == status.epoch)
                && self.nodes.values().all(|node| node.state.epoch() == status.epoch)
        })
        .await;
        let contents = self.platform.contents();
        assert!(contents.history.is_sorted_by(|a, b| a.epoch < b.epoch));
        for node in self.nodes.values() {
            assert!(node.state.maps.lock().unwrap().iter().all(|map| contents.history.contains(map)));
        }
    }

    async fn fails_over_from(&mut self, dead: NodeId) {
        self.nodes.remove(&dead);
        let led_by_others =
            |map: &Map| map.vnodes.iter().all(|vnode| vnode.primary().is_some_and(|id| id != dead));
        eventually("the survivors lead every vnode", || {
            self.nodes.values().all(|node| node.state.maps.lock().unwrap().last().is_some_and(led_by_others))
        })
        .await;
    }

    async fn announces(&self, reason: Reason) {
        eventually(reason.name(), || self.platform.contents().events.contains(&reason)).await;
    }
}

#[tokio::test]
async fn a_refused_connection_fails_over_while_other_platform_calls_hang() {
    let (mut cluster, _supervisor) = Cluster::running().await;
    cluster.platform.contents().fault = Some(Fault::AllButTheStoreHangs);
    cluster.fails_over_from(NodeId(1)).await;

    cluster.platform.contents().fault = None;
    cluster.start_node(NodeId(1));
    let returned = cluster.nodes[&NodeId(1)].state.identity.incarnation;
    eventually("it joins at its new address", || {
        cluster.map().member(NodeId(1)).is_some_and(|member| member.incarnation == returned)
    })
    .await;
    cluster.converges().await;
}

#[tokio::test]
async fn a_node_that_ignores_pushes_delays_no_other_and_is_pushed_to_again() {
    let (cluster, _supervisor) = Cluster::running().await;
    let before = cluster.map().epoch;
    let [hung, healthy] = [0, 2].map(|id| &cluster.nodes[&NodeId(id)].state);
    hung.ignores_pushes.store(true, Ordering::Relaxed);
    cluster.edit(|spec| spec.settings.consistency = Consistency::Weak);
    eventually("the healthy node has the new map", || healthy.epoch() > before).await;
    assert_eq!(hung.epoch(), before);

    hung.ignores_pushes.store(false, Ordering::Relaxed);
    cluster.converges().await;
}

#[tokio::test]
async fn a_map_that_cannot_be_stored_is_not_pushed_and_the_status_says_why() {
    let (cluster, _supervisor) = Cluster::running().await;
    let before = cluster.map().epoch;
    cluster.platform.contents().fault = Some(Fault::StoreRefuses);
    cluster.edit(|spec| spec.settings.consistency = Consistency::Weak);
    eventually("the cluster is stalled", || {
        let summary = cluster.platform.contents().status.summary.clone();
        summary.stalled.holds && summary.stalled.message.contains("quota") && !summary.ready.holds
    })
    .await;
    assert!(cluster.nodes.values().all(|node| node.state.epoch() == before));

    cluster.platform.contents().fault = None;
    cluster.converges().await;
    assert_eq!(cluster.map().settings.consistency, Consistency::Weak);
}

#[tokio::test]
async fn writes_whose_answers_are_lost_still_count_and_keep_their_events() {
    let cluster = Cluster::new();
    cluster.platform.contents().fault = Some(Fault::StoreAnswersAreLost);
    let _supervisor = cluster.supervise();
    cluster.converges().await;
    cluster.announces(Reason::Created).await;
}

#[tokio::test]
async fn a_deleted_map_is_put_back_by_the_running_supervisor() {
    let (cluster, _supervisor) = Cluster::running().await;
    let before = cluster.map();
    cluster.platform.contents().stored = None;
    cluster.announces(Reason::MapRebuilt).await;
    cluster.converges().await;
    assert!(cluster.map().vnodes == before.vnodes);
}

#[tokio::test]
async fn a_new_supervisor_takes_a_deleted_corrupt_or_outdated_map_from_the_nodes() {
    let (cluster, supervisor) = Cluster::running().await;
    let outdated = cluster.platform.contents().stored.clone();
    let mut corrupt = outdated.clone();
    corrupt.as_mut().unwrap().0.map.truncate(20);
    cluster.edit(|spec| spec.settings.consistency = Consistency::Weak);
    cluster.converges().await;
    drop(supervisor);

    for stored in [None, corrupt, outdated] {
        let before = cluster.map();
        cluster.platform.contents().stored = stored;
        let _supervisor = cluster.supervise();
        eventually("a map is stored", || cluster.map().epoch != before.epoch).await;
        cluster.converges().await;
        assert!(cluster.map().vnodes == before.vnodes && cluster.map().members == before.members);
    }
}

#[tokio::test]
async fn a_supervisor_that_finds_no_map_stops_no_running_node() {
    let (cluster, supervisor) = Cluster::running().await;
    drop(supervisor);
    for node in cluster.nodes.values() {
        node.state.ignores_pushes.store(true, Ordering::Relaxed);
    }
    cluster.edit(|spec| spec.nodes = 1);
    cluster.platform.contents().stored = None;
    cluster.platform.contents().counts.clear();
    let _supervisor = cluster.supervise();
    cluster.announces(Reason::MapRebuilt).await;
    eventually("a count is set", || !cluster.platform.contents().counts.is_empty()).await;
    assert!(cluster.platform.contents().counts.iter().all(|count| *count == 3));
}

#[tokio::test]
async fn a_cluster_whose_nodes_have_no_address_waits_and_starts_once_they_do() {
    let cluster = Cluster::new();
    let started = cluster.processes.borrow().clone();
    cluster.processes.send_modify(|all| all.values_mut().for_each(|process| process.peer_address.clear()));
    let _supervisor = cluster.supervise();
    eventually("it asks for its nodes, and waits", || {
        let contents = cluster.platform.contents();
        contents.counts == [3] && contents.status.summary.ready.reason == Reason::WaitingForNodes
    })
    .await;
    assert!(cluster.platform.contents().stored.is_none());

    cluster.processes.send_replace(started);
    cluster.converges().await;
}

#[tokio::test]
async fn two_supervisors_make_one_history() {
    let mut cluster = Cluster::new();
    let _supervisors = [cluster.supervise(), cluster.supervise()];
    cluster.converges().await;
    cluster.start_node(NodeId(3));
    cluster.edit(|spec| spec.nodes = 4);
    cluster.converges().await;
    cluster.fails_over_from(NodeId(0)).await;
    assert!(!cluster.platform.contents().events.contains(&Reason::MapRebuilt));
}

#[tokio::test]
async fn a_dropped_supervisor_lets_go_of_its_platform_and_inputs() {
    let (cluster, supervisor) = Cluster::running().await;
    drop(supervisor);
    eventually("its tasks end", || Arc::strong_count(&cluster.platform) == 1 && cluster.desired.is_closed())
        .await;
}
