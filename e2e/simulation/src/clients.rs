//! Clients. A request enters at any node, and goes wherever that node's map sends it.

use std::time::Duration;

use shoal_map::{Consistency, NodeId, NodeSet, Vnode};
use shoal_replication::{Admission, Contents, RANKS};

use crate::data::{self, KEYS, LIST, Write};
use crate::history::{Operation, Reading, Status};
use crate::node::Port;
use crate::scenario::Sabotage;
use crate::world::{Event, World};

/// How long a request is held while there is nobody to carry it out.
const HOLD: Duration = Duration::from_millis(1500);
const RETRY: Duration = Duration::from_millis(20);

impl World<'_> {
    pub fn issue_request(&mut self) {
        let (vnode, key) = (self.history.choose_vnode(&mut self.rng), self.rng.usize(..KEYS));
        let write = match (self.rng.u8(..10), key) {
            (0..4, _) => None,
            (_, LIST) => Some(Write::Append),
            (4, _) => Some(Write::Delete),
            _ => Some(Write::Set),
        };
        let request = self.history.begin(Operation::new(vnode, key, write, self.now));
        self.enter(request, Duration::ZERO);
    }

    fn enter(&mut self, request: usize, after: Duration) {
        let members = &self.stored.map.members;
        let node = members[self.rng.usize(..members.len())].id;
        self.schedule(self.now + after, Event::Request { request, node });
    }

    /// A request has reached `id`. Until it is carried out it can be retried without harm.
    pub fn serve(&mut self, request: usize, id: NodeId) {
        let (now, operation) = (self.now, &self.history.operations[request]);
        let (vnode, reads) = (operation.vnode, operation.write.is_none());
        if now - operation.invoked > HOLD {
            return self.history.operations[request].status = Status::Refused;
        }
        let Some(node) = self.node(id).filter(|node| !node.map.vnodes.is_empty()) else {
            return self.enter(request, RETRY / 4);
        };
        if node.paused_until > now {
            let wakes = node.paused_until;
            // The request stays in its socket, and a later one meets the node as it wakes.
            self.history.operations[request].invoked = wakes;
            return self.schedule(wakes, Event::Request { request, node: id });
        }
        let strong = node.map.settings.consistency == Consistency::Strong;
        let primary = node.map.vnodes[vnode.index()].primary();
        let admission = node.copies[vnode.index()].0.admit(NodeSet(u128::MAX) - node.wires.clear());
        if reads && !strong && self.read_unconfirmed(request, id, vnode) {
            return;
        }
        match (admission, primary) {
            (Admission::Admitted, _) => self.execute(request, id),
            (Admission::TooFewReplicas, _) => self.history.operations[request].status = Status::Refused,
            (Admission::NotPrimary, Some(primary))
                if primary != id && self.stream(id, primary).cut_until <= now =>
            {
                let arrives = now + self.delay();
                self.schedule(arrives, Event::Request { request, node: primary });
            }
            _ => self.enter(request, RETRY),
        }
    }

    /// Answers a read from the primary alone, or from a copy that is fresh enough.
    fn read_unconfirmed(&mut self, request: usize, id: NodeId, vnode: Vnode) -> bool {
        let (now, term) = (self.now, self.stored.map.vnodes[vnode.index()].term);
        let Some(node) = self.pods[id.index()].node.as_mut() else { return false };
        let ((copy, data), limit) = (&node.copies[vnode.index()], node.map.settings.max_staleness);
        let followed = copy.following().filter(|(primary, _)| {
            let fresh_as_of = node.wires.peer(*primary).and_then(|peer| peer.link.fresh_as_of());
            fresh_as_of.is_some_and(|then| node.clock.read(now) - then <= limit)
        });
        let reading = match followed {
            // A slow clock stretches the limit by as much as it is slow.
            Some((_, position)) if position.term == term => Reading::Within(limit + limit / 16),
            None if !copy.is_primary() => return false,
            _ => Reading::Unbounded,
        };
        self.tally.replica_reads += u64::from(followed.is_some());
        let operation = &mut self.history.operations[request];
        (operation.saw, operation.reading) = (data.0[operation.key].clone(), reading);
        operation.status = Status::Acknowledged(now);
        true
    }

    fn execute(&mut self, request: usize, id: NodeId) {
        let Some(node) = self.pods[id.index()].node.as_mut() else { return };
        let operation = &mut self.history.operations[request];
        let (copy, data) = &mut node.copies[operation.vnode.index()];
        operation.saw = data.0[operation.key].clone();
        let effect = operation.write.map(|write| data::effect(write, operation.key, request as u32));
        let effect = effect.as_ref().map_or(&[][..], |effect| effect);
        data.apply(effect, RANKS);

        let flaw = if effect.is_empty() { Sabotage::UnfencedReads } else { Sabotage::UnfencedWrites };
        let (fenced, mut waits) = (self.scenario.sabotage != Some(flaw), false);
        let ticket = || {
            waits = fenced;
            fenced.then_some(request)
        };
        copy.write(effect, ticket, &mut Port(&mut node.wires, operation.vnode));
        operation.status = if waits { Status::Unknown } else { Status::Acknowledged(self.now) };
        let vnode = operation.vnode;
        self.log(format_args!("node {id} carries out request {request} on vnode {vnode}"));
        self.collect(id);
    }
}
