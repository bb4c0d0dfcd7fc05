//! The streams between nodes: ordered, and subject to delays, one-way cuts and resets.

use std::collections::VecDeque;
use std::time::Duration;

use shoal_map::{Epoch, Incarnation, NodeId};
use shoal_replication::Frame;

use crate::world::{Event, World};

/// A stream takes no more while this many frames are on their way.
const WINDOW: usize = 32;

#[derive(Default)]
pub struct Stream {
    packets: VecDeque<Packet>,
    /// Nothing arrives before this, and nothing is lost meanwhile.
    pub cut_until: Duration,
}

struct Packet {
    arrives: Duration,
    sender: Incarnation,
    receiver: Incarnation,
    /// `None` closes the stream.
    frame: Option<(Epoch, Frame)>,
}

impl World<'_> {
    pub fn stream(&mut self, from: NodeId, to: NodeId) -> &mut Stream {
        &mut self.streams[from.index() * self.pods.len() + to.index()]
    }

    fn post(&mut self, from: NodeId, to: NodeId, packet: Packet) {
        let (arrives, stream) = (packet.arrives, self.stream(from, to));
        stream.packets.push_back(packet);
        if stream.packets.len() == 1 {
            self.schedule(arrives, Event::Deliver { from, to });
        }
    }

    /// Sends whatever the link from `from` to `to` has ready.
    pub fn transmit(&mut self, from: NodeId, to: NodeId) {
        let (now, limit) = (self.now, self.scenario.backlog_bytes);
        loop {
            let full = self.stream(from, to).packets.len() >= WINDOW;
            let Some(node) = self.node(from) else { return };
            let (sender, epoch, local) = (node.incarnation, node.map.epoch, node.clock.read(now));
            let Some(peer) = node.wires.peer(to) else { return };
            if peer.link.backlog_bytes() > limit {
                peer.link.overflow();
            }
            let Some(frame) = (!full).then(|| peer.link.next_frame(local)).flatten() else { return };
            let (receiver, frame) = (peer.incarnation, Some((epoch, frame)));
            let arrives = now + self.delay();
            self.post(from, to, Packet { arrives, sender, receiver, frame });
        }
    }

    /// Loses what is on its way. The receiver sees the stream close, unless `silently`.
    pub fn break_stream(&mut self, from: NodeId, to: NodeId, silently: bool) {
        let kept = self.stream(from, to).packets.len();
        let kept = self.rng.usize(..=kept);
        self.stream(from, to).packets.truncate(kept);
        let arrives = self.now + self.delay();
        let Some(node) = self.node(from) else { return };
        let sender = node.incarnation;
        let Some(peer) = node.wires.peer(to) else { return };
        peer.link.reconnect();
        let receiver = peer.incarnation;
        if !silently {
            self.post(from, to, Packet { arrives, sender, receiver, frame: None });
        }
    }

    /// Hands over the packets that have arrived, and arranges to come back for the rest.
    pub fn deliver(&mut self, from: NodeId, to: NodeId) {
        let now = self.now;
        while let Some(arrives) = self.stream(from, to).packets.front().map(|packet| packet.arrives) {
            let paused_until = self.node(to).map_or(now, |node| node.paused_until);
            let due = arrives.max(paused_until).max(self.stream(from, to).cut_until);
            if due > now {
                self.schedule(due, Event::Deliver { from, to });
                break;
            }
            let Some(packet) = self.stream(from, to).packets.pop_front() else { break };
            if let Some(early) = self.accept(from, to, packet) {
                self.stream(from, to).packets.push_front(early);
                self.fetch_map(to, from);
                let again = now + Duration::from_millis(2) + self.delay();
                self.schedule(again, Event::Deliver { from, to });
                break;
            }
        }
        self.collect(to);
    }

    /// Gives the packet back if the receiver needs a later map first.
    fn accept(&mut self, from: NodeId, to: NodeId, packet: Packet) -> Option<Packet> {
        let (now, sender_lives) =
            (self.now, self.node(from).is_some_and(|node| node.incarnation == packet.sender));
        let node = self.node(to).filter(|node| node.incarnation == packet.receiver)?;
        if packet.frame.as_ref().is_some_and(|(epoch, _)| *epoch > node.map.epoch) {
            if !sender_lives {
                // The fetch fails, which ends the stream with all that it still holds.
                let stream = self.stream(from, to);
                stream.packets.retain(|later| later.sender != packet.sender || later.frame.is_none());
            }
            return sender_lives.then_some(packet);
        }
        let peer = node.wires.peer(from).filter(|peer| peer.incarnation == packet.sender)?;
        match &packet.frame {
            Some((_, frame)) => node.receive(from, frame, now),
            None => (peer.open, node.wires.news) = (false, true),
        }
        None
    }

    fn fetch_map(&mut self, node: NodeId, from: NodeId) {
        let now = self.now;
        let reachable = self.stream(node, from).cut_until <= now;
        let map =
            self.node(from).filter(|peer| reachable && peer.paused_until <= now).map(|peer| peer.map.clone());
        let Some((map, asker)) = map.zip(self.node(node).filter(|asker| !asker.fetching)) else { return };
        asker.fetching = true;
        let (incarnation, arrives) = (asker.incarnation, now + self.delay() + self.delay());
        self.schedule(arrives, Event::Map { node, incarnation, map });
    }
}
