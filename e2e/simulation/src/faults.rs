//! What goes wrong, and what users change.

use std::time::Duration;

use shoal_map::{Lead, MemberState, NodeId};

use crate::scenario::{self, Mode};
use crate::world::World;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Scale,
    ChangeReplication,
    RollOut,
    TogglePause,
    Drain,
    RestartOperator,
    SecondOperator,
    PauseOperator,
    BlindOperator,
    SkewOperatorClock,
    StoreOutage,
    // From here on, clients may notice.
    ResetStream,
    Overflow,
    Slowness,
    // From here on, a node fails.
    Kill,
    Vanish,
    Freeze,
    Isolate,
    CutOneWay,
    HideFromOperator,
}

const PLANNED: &[Fault] = {
    use Fault::*;
    &[
        Scale,
        Scale,
        Scale,
        ChangeReplication,
        ChangeReplication,
        RollOut,
        TogglePause,
        Drain,
        RestartOperator,
        SecondOperator,
        PauseOperator,
        BlindOperator,
        SkewOperatorClock,
        StoreOutage,
    ]
};
const MISHAPS: &[Fault] = &[Fault::ResetStream, Fault::Overflow, Fault::Slowness];
const FAILURES: &[Fault] = {
    use Fault::*;
    &[Kill, Kill, Kill, Vanish, Freeze, Freeze, Isolate, Isolate, CutOneWay, CutOneWay, HideFromOperator]
};

impl World<'_> {
    pub fn strike(&mut self) {
        let faults = match (self.scenario.mode, self.rng.u8(..10)) {
            (Mode::Planned, _) | (_, 0..3) => PLANNED,
            (_, 3..5) => MISHAPS,
            (Mode::Covered, _) if !self.can_lose_a_node() => MISHAPS,
            _ => FAILURES,
        };
        let fault = faults[self.rng.usize(..faults.len())];
        let (node, other) = (self.any_node(), self.any_node());
        let length =
            if self.rng.bool() { self.spec.settings.failure_timeout * 3 } else { Duration::from_millis(400) };
        let length = self.up_to(length);
        self.tally.faults += 1;
        self.log(format_args!("{fault:?}: node {node}, other {other}, for {length:?}"));
        self.change_spec(fault, node);
        self.disturb_operator(fault, length);
        self.disturb_network(fault, node, other, length);
        if self.fail_node(fault, node, other, self.now + length) {
            // Its failure may be noticed just as it ends.
            self.failing_until =
                self.failing_until.max(self.now + length + self.spec.settings.failure_timeout);
        }
    }

    fn any_node(&mut self) -> NodeId {
        NodeId(self.rng.usize(..self.processes.max(1)) as u8)
    }

    /// Whether the last failure is over, and every vnode has been repaired since.
    fn can_lose_a_node(&self) -> bool {
        let map = &self.stored.map;
        let is_sound = |id: NodeId| {
            let (pod, member) =
                (&self.pods[id.index()], map.member(id).filter(|it| it.state != MemberState::Down));
            let same =
                pod.node.as_ref().zip(member).is_some_and(|(node, it)| node.incarnation == it.incarnation);
            same && !pod.terminating
        };
        self.now >= self.failing_until
            && map.vnodes.iter().all(|vnode| {
                let repaired = vnode.replicas.len() >= 2 && vnode.assured == vnode.quorum;
                repaired && vnode.lead != Lead::Vacant && vnode.voters().iter().all(is_sound)
            })
    }

    fn change_spec(&mut self, fault: Fault, node: NodeId) {
        match fault {
            Fault::Scale => self.spec.nodes = self.rng.usize(self.scenario.sizes.clone()),
            Fault::ChangeReplication if self.scenario.sabotage.is_none() => {
                scenario::choose_replication(&mut self.spec, self.scenario.mode, &mut self.rng);
            }
            // One node at a time takes too long for a hundred, so there only a few are outdated.
            Fault::RollOut if self.processes > 10 => self.pods[node.index()].template = u32::MAX,
            Fault::RollOut => self.template += 1,
            Fault::TogglePause => self.spec.paused = !self.spec.paused && self.rng.bool(),
            Fault::Drain if self.scenario.mode == Mode::Wild || self.can_spare_a_node() => {
                let pod = &mut self.pods[node.index()];
                pod.terminating = pod.exists;
            }
            _ => return,
        }
        let spec = &self.spec;
        let replication = (spec.factor, spec.write_quorum, spec.settings.consistency);
        self.log(format_args!("spec: {} nodes, {replication:?}, paused: {}", spec.nodes, spec.paused));
    }

    /// Whether the disruption budget allows an eviction, and the spec leaves a quorum without it.
    fn can_spare_a_node(&self) -> bool {
        let spare_copy =
            self.stored.map.vnodes.iter().all(|vnode| vnode.replicas.len() >= vnode.quorum.into());
        self.operators[0].summary.may_disrupt && self.can_lose_a_node() && spare_copy
    }

    fn disturb_operator(&mut self, fault: Fault, length: Duration) {
        let (slot, until) = (usize::from(self.operators[1].running && self.rng.bool()), self.now + length);
        match fault {
            Fault::RestartOperator => self.start_operator(slot, length),
            Fault::SecondOperator if self.operators[1].running => self.operators[1].running = false,
            Fault::SecondOperator => self.start_operator(1, Duration::ZERO),
            Fault::PauseOperator => {
                self.operators[slot].paused_until = until.max(self.operators[slot].paused_until)
            }
            Fault::BlindOperator => self.operators[slot].cut_until.fill(until),
            Fault::SkewOperatorClock => self.operators[slot].skew = self.up_to(Duration::from_secs(3600)),
            Fault::StoreOutage => self.store_down_until = until,
            _ => {}
        }
    }

    fn disturb_network(&mut self, fault: Fault, node: NodeId, other: NodeId, length: Duration) {
        match fault {
            Fault::ResetStream => self.break_stream(node, other, false),
            Fault::Overflow => {
                let peer = self.node(node).and_then(|node| node.wires.peer(other));
                peer.into_iter().for_each(|peer| peer.link.overflow());
            }
            Fault::Slowness => self.slow_until = self.now + length,
            _ => {}
        }
    }

    /// Returns whether `fault` is a failure of a node.
    fn fail_node(&mut self, fault: Fault, node: NodeId, other: NodeId, until: Duration) -> bool {
        match fault {
            Fault::Kill | Fault::Vanish => {
                self.end_process(node, matches!(fault, Fault::Vanish));
                self.pods[node.index()].starts_at = until;
            }
            Fault::Freeze => self.node(node).into_iter().for_each(|node| node.paused_until = until),
            Fault::Isolate => {
                let (hears, speaks) =
                    [(false, false), (false, false), (true, false), (false, true)][self.rng.usize(..4)];
                for peer in self.ordinals() {
                    self.cut(peer, node, if hears { self.now } else { until });
                    self.cut(node, peer, if speaks { self.now } else { until });
                }
                self.hide(node, until);
            }
            Fault::CutOneWay if self.rng.bool() => self.cut(node, other, until),
            Fault::CutOneWay => self.cut(other, node, until),
            Fault::HideFromOperator => self.hide(node, until),
            _ => return false,
        }
        true
    }

    fn cut(&mut self, from: NodeId, to: NodeId, until: Duration) {
        let stream = self.stream(from, to);
        stream.cut_until = stream.cut_until.max(until);
    }

    fn hide(&mut self, node: NodeId, until: Duration) {
        for operator in self.operators.iter_mut().filter(|operator| operator.running) {
            operator.cut_until[node.index()] = until;
        }
    }
}
