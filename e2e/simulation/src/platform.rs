//! Starts, stops and replaces node processes, as a StatefulSet and its kubelets would.

use std::time::Duration;

use shoal_map::{Incarnation, NodeId};
use shoal_planner::Process;
use shoal_replication::TICK;

use crate::node::{Clock, Node};
use crate::world::{Event, World};

/// A node that was asked to stop exits after this long, released or not.
const GRACE: Duration = Duration::from_secs(25);

#[derive(Default)]
pub struct Pod {
    pub exists: bool,
    pub template: u32,
    pub terminating: bool,
    pub node: Option<Node>,
    pub starts_at: Duration,
    /// Its machine is gone: connections are neither closed nor refused.
    pub vanished: bool,
}

impl World<'_> {
    pub fn run_platform(&mut self) {
        for id in self.ordinals() {
            let (now, wanted, template) = (self.now, id.index() < self.processes, self.template);
            let startup = self.up_to(Duration::from_millis(150));
            let pod = &mut self.pods[id.index()];
            pod.terminating |= pod.exists && !wanted;
            match &mut pod.node {
                Some(node) if pod.terminating => {
                    node.wires.news |= node.stopping_since.is_none();
                    let since = *node.stopping_since.get_or_insert(now);
                    if node.is_released() && node.paused_until <= now || now - since >= GRACE {
                        self.log(format_args!("node {id} exits"));
                        self.end_process(id, false);
                    }
                }
                Some(_) => {}
                None if pod.terminating => *pod = Pod::default(),
                None if !pod.exists && wanted => {
                    *pod = Pod { exists: true, template, starts_at: now + startup, ..Pod::default() };
                }
                None if pod.exists && now >= pod.starts_at => self.start_process(id),
                None => {}
            }
        }
    }

    fn start_process(&mut self, id: NodeId) {
        let incarnation = Incarnation(self.rng.u64(..));
        let clock =
            Clock { origin: self.up_to(Duration::from_secs(1000)), per_mille: self.rng.u64(950..=1050) };
        let pod = &mut self.pods[id.index()];
        (pod.node, pod.vanished) = (Some(Node::new(id, incarnation, self.spec.vnodes, clock)), false);
        self.log(format_args!("node {id} starts"));
        let first_tick = self.now + self.up_to(TICK);
        self.schedule(first_tick, Event::Tick { node: id, incarnation });
    }

    pub fn end_process(&mut self, id: NodeId, silently: bool) {
        for peer in self.ordinals() {
            self.break_stream(id, peer, silently);
        }
        let pod = &mut self.pods[id.index()];
        (pod.node, pod.vanished) = (None, silently);
    }

    pub fn describe(&self, id: NodeId) -> Option<Process> {
        let pod = Some(&self.pods[id.index()]).filter(|pod| pod.exists)?;
        let zone = id.index().checked_rem(self.scenario.zones);
        Some(Process {
            name: format!("node-{id}"),
            peer_address: format!("node-{id}:6381"),
            zone: zone.map_or_else(String::new, |zone| format!("zone-{zone}")),
            outdated: pod.template != self.template,
            terminating: pod.terminating,
            ..Process::default()
        })
    }
}
