//! The state of the link to each peer, and the forwarded requests that await its answer.
//!
//! A peer's lock may be taken while a vnode is locked, and never the other way round.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use shoal_map::{Incarnation, Member, MemberState, NodeId, NodeSet, PeerContact};
use shoal_replication::{Arrival, Frame, FrameHeader, Link};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::link::Accepted;
use super::sets::SharedNodeSet;
use crate::clock;
use crate::limits::Limits;
use crate::routing::Ticket;

/// A peer that has been silent this long gets no more requests, and reads go to its replicas.
const SUSPECT_AFTER: Duration = Duration::from_millis(500);
const FIRST_CONTACT: Duration = Duration::from_secs(2);
/// Snapshots keep no more than this on a link, so that writes do not queue behind them.
const MAX_FILL_WINDOW_BYTES: usize = 512 << 10;
/// While all backlogs together are over their bound, a link with this much takes no more.
const CROWDED_BYTES: usize = 64 << 10;
/// A backlog younger than this is draining, and is not dropped to make room for others.
const LAGGING: Duration = Duration::from_secs(1);

pub struct Peers {
    slots: Box<[Mutex<Peer>]>,
    members: SharedNodeSet,
    /// The peers whose links can take more.
    open: SharedNodeSet,
    reachable: SharedNodeSet,
    present: SharedNodeSet,
    /// Starts anywhere, so that a response meant for an earlier incarnation matches nothing.
    next_request: AtomicU64,
    overflows: AtomicU64,
    crowded: AtomicBool,
    backlog_bytes: usize,
    congested_bytes: usize,
}

#[derive(Default)]
struct Peer {
    /// Kept when the peer leaves the map: if it is put back, its end of the link is as it was.
    incarnation: Option<Incarnation>,
    link: Link,
    /// When this incarnation was first seen in a map.
    introduced_at: Duration,
    task: Option<(AbortHandle, mpsc::Sender<Accepted>)>,
    /// Counts connections and disconnections, so that an old connection can touch nothing.
    generation: u64,
    connected: bool,
    down: bool,
    suspect: bool,
    /// Of the stream that sends frames, while it has nothing to send.
    sender: Option<Waker>,
    pending: HashMap<u64, Pending>,
}

struct Pending {
    ticket: Ticket,
    read_only: bool,
}

/// One connection to a peer.
#[derive(Clone, Copy, Debug)]
pub struct Connection {
    pub peer: NodeId,
    generation: u64,
}

impl Peer {
    #[inline]
    fn wake(&mut self) {
        if let Some(sender) = self.sender.take() {
            sender.wake();
        }
    }

    fn give_up(&mut self, hopeless: impl Fn(&Pending) -> bool) {
        for (_, pending) in self.pending.extract_if(|_, pending| hopeless(pending)) {
            pending.ticket.respond(None);
        }
    }

    fn disconnect(&mut self) {
        (self.generation, self.connected) = (self.generation + 1, false);
        self.wake();
        // Writes stay: the link may yet deliver them, and they cannot be sent anywhere else.
        self.give_up(|pending| pending.read_only);
    }
}

impl Peers {
    pub fn new(limits: &Limits) -> Self {
        Self {
            slots: (0..NodeId::LIMIT).map(|_| Mutex::default()).collect(),
            members: SharedNodeSet::default(),
            open: SharedNodeSet::default(),
            reachable: SharedNodeSet::default(),
            present: SharedNodeSet::default(),
            next_request: AtomicU64::new(fastrand::u64(1..1 << 48)),
            overflows: AtomicU64::new(0),
            crowded: AtomicBool::new(false),
            backlog_bytes: limits.backlog_bytes,
            congested_bytes: limits.congested_bytes,
        }
    }

    /// The nodes whose links are down or too full to take more.
    #[inline]
    pub fn congested(&self) -> NodeSet {
        NodeSet(u128::MAX) - self.open.get()
    }

    #[inline]
    pub fn reachable(&self) -> NodeSet {
        self.reachable.get()
    }

    /// The peers that are connected and not taken for dead, even if they have been silent a while.
    pub fn present(&self) -> NodeSet {
        self.present.get()
    }

    /// Whether a new peer's link is probably about to come up for the first time.
    pub fn awaits_newcomer(&self) -> bool {
        (self.members.get() - self.present()).iter().any(|id| {
            let peer = self.lock(id);
            !peer.down
                && peer.link.last_heard().is_none()
                && clock::uptime() < peer.introduced_at + FIRST_CONTACT
        })
    }

    #[inline]
    fn lock(&self, id: NodeId) -> MutexGuard<'_, Peer> {
        self.slots[id.index()].lock()
    }

    #[inline]
    fn publish(&self, id: NodeId, peer: &Peer) {
        let limit = if self.crowded.load(Relaxed) { CROWDED_BYTES } else { self.congested_bytes };
        let has_room = !peer.link.has_overflowed() && peer.link.backlog_bytes() < limit;
        self.open.set(id, peer.connected && has_room);
        self.present.set(id, peer.connected && !peer.down);
        self.reachable.set(id, peer.connected && !peer.suspect && !peer.down);
    }

    /// Follows the members of a new map. Returns those that are new incarnations of known peers.
    pub(super) fn update(
        &self,
        members: &[&Member],
        spawn: impl Fn(&Member, mpsc::Receiver<Accepted>) -> AbortHandle,
    ) -> NodeSet {
        let listed: NodeSet = members.iter().map(|member| member.id).collect();
        let mut replaced = NodeSet::EMPTY;
        for id in (self.members.get() | listed).iter() {
            let (member, mut peer) = (members.iter().find(|member| member.id == id), self.lock(id));
            if member.map(|member| member.incarnation) != peer.incarnation {
                peer.task.take().iter().for_each(|(task, _)| task.abort());
                peer.disconnect();
                peer.give_up(|_| true);
                match member {
                    None => peer.link.overflow(),
                    Some(member) => {
                        (peer.link, peer.introduced_at) = (Link::default(), clock::uptime());
                        if peer.incarnation.replace(member.incarnation).is_some() {
                            replaced.insert(id);
                        }
                    }
                }
            }
            if let Some(member) = member {
                peer.task.get_or_insert_with(|| {
                    let (sender, receiver) = mpsc::channel(1);
                    (spawn(member, receiver), sender)
                });
                peer.down = member.state == MemberState::Down;
                if peer.down {
                    peer.give_up(|_| true);
                }
            }
            self.members.set(id, member.is_some());
            self.publish(id, &peer);
        }
        replaced
    }

    /// Appends messages to a link, unless its backlog has been dropped.
    #[inline]
    pub fn queue(&self, to: NodeId, encode: impl FnOnce(&mut Vec<u8>)) {
        self.queue_locked(to, &mut self.lock(to), encode);
    }

    #[inline]
    fn queue_locked(&self, to: NodeId, peer: &mut Peer, encode: impl FnOnce(&mut Vec<u8>)) -> bool {
        if peer.link.backlog_bytes() > self.backlog_bytes {
            self.overflow(to, peer);
        }
        let queued = peer.link.queue(encode);
        peer.wake();
        if peer.link.backlog_bytes() >= self.congested_bytes {
            self.publish(to, peer);
        }
        queued
    }

    #[cold]
    fn overflow(&self, id: NodeId, peer: &mut Peer) {
        tracing::warn!(peer = %id, bytes = peer.link.backlog_bytes(), "dropping a backlog; the peer will catch up from snapshots");
        self.overflows.fetch_add(1, Relaxed);
        peer.link.overflow();
        peer.give_up(|_| true);
        self.publish(id, peer);
    }

    /// The ticket gets the response, or word that none will come. False if nothing was sent.
    pub fn forward(
        &self,
        to: NodeId,
        read_only: bool,
        ticket: Ticket,
        encode: impl FnOnce(u64, &mut Vec<u8>),
    ) -> bool {
        let (id, mut peer) = (self.next_request.fetch_add(1, Relaxed), self.lock(to));
        let sent = peer.connected && !peer.down && self.queue_locked(to, &mut peer, |out| encode(id, out));
        if sent {
            peer.pending.insert(id, Pending { ticket, read_only });
        } else {
            ticket.respond(None);
        }
        sent
    }

    pub(super) fn respond(&self, from: NodeId, id: u64, body: Bytes) {
        let pending = self.lock(from).pending.remove(&id);
        if let Some(pending) = pending {
            pending.ticket.respond(Some(body));
        }
    }

    /// Where to hand a connection that `member` has made.
    pub(super) fn acceptor(&self, member: &Member) -> Option<mpsc::Sender<Accepted>> {
        let peer = self.lock(member.id);
        peer.task
            .as_ref()
            .filter(|_| peer.incarnation == Some(member.incarnation))
            .map(|(_, sender)| sender.clone())
    }

    /// Makes way for a new connection, which counts as up once a frame has come over it.
    pub(super) fn connect(&self, member: &Member) -> Option<Connection> {
        let mut peer = self.lock(member.id);
        (peer.task.is_some() && peer.incarnation == Some(member.incarnation)).then(|| {
            peer.disconnect();
            peer.link.reconnect();
            self.publish(member.id, &peer);
            Connection { peer: member.id, generation: peer.generation }
        })
    }

    #[inline]
    fn current(&self, connection: Connection) -> Option<MutexGuard<'_, Peer>> {
        Some(self.lock(connection.peer)).filter(|peer| peer.generation == connection.generation)
    }

    pub(super) fn disconnect(&self, connection: Connection) {
        if let Some(mut peer) = self.current(connection) {
            peer.disconnect();
            self.publish(connection.peer, &peer);
        }
    }

    /// `None` once the connection has been replaced.
    pub(super) fn poll_frame(&self, connection: Connection, waker: &Waker) -> Poll<Option<Frame>> {
        let Some(mut peer) = self.current(connection) else { return Poll::Ready(None) };
        let frame = peer.link.next_frame(clock::uptime());
        if frame.is_none() {
            peer.sender = Some(waker.clone());
            return Poll::Pending;
        }
        Poll::Ready(frame)
    }

    pub(super) fn receive(
        &self,
        connection: Connection,
        header: FrameHeader,
        payload_bytes: usize,
    ) -> Option<Arrival> {
        let mut peer = self.current(connection)?;
        let arrival = peer.link.receive(header, payload_bytes, clock::uptime());
        (peer.connected, peer.suspect) = (true, false);
        if arrival.loss {
            peer.give_up(|_| true);
        }
        self.publish(connection.peer, &peer);
        Some(arrival)
    }

    /// Returns how fresh this node now is with respect to the peer.
    pub(super) fn handled(&self, connection: Connection, header: FrameHeader) -> Option<Duration> {
        let mut peer = self.current(connection)?;
        peer.link.handled(header);
        if peer.link.has_frame(clock::uptime()) {
            peer.wake();
        }
        peer.link.fresh_as_of()
    }

    pub(super) fn fresh_as_of(&self, id: NodeId) -> Option<Duration> {
        self.lock(id).link.fresh_as_of()
    }

    /// Whether a snapshot may add to this link now.
    pub(super) fn has_window(&self, id: NodeId) -> bool {
        let window = MAX_FILL_WINDOW_BYTES.min(self.congested_bytes / 2);
        self.open.get().contains(id) && self.lock(id).link.backlog_bytes() < window
    }

    /// Sends heartbeats, notices silence, and keeps the backlogs within their common bound.
    /// Returns the number of backlogs dropped since the last call.
    pub(super) fn tick(&self) -> u64 {
        let (now, mut total_bytes, mut longest) = (clock::uptime(), 0, (0, NodeId(0)));
        for id in self.members.get().iter() {
            let mut peer = self.lock(id);
            if peer.link.has_frame(now) {
                peer.wake();
            }
            peer.suspect = peer.link.last_heard().is_none_or(|then| now.saturating_sub(then) > SUSPECT_AFTER);
            if peer.suspect {
                peer.give_up(|pending| pending.read_only || pending.ticket.is_abandoned());
            }
            self.publish(id, &peer);
            total_bytes += peer.link.backlog_bytes();
            if peer.link.lag(now) > LAGGING {
                longest = longest.max((peer.link.backlog_bytes(), id));
            }
        }
        let crowded = total_bytes > self.backlog_bytes + self.backlog_bytes / 2;
        self.crowded.store(crowded, Relaxed);
        if crowded && longest.0 > 0 {
            self.overflow(longest.1, &mut self.lock(longest.1));
        }
        self.overflows.swap(0, Relaxed)
    }

    pub fn contacts(&self) -> Vec<PeerContact> {
        let now = clock::uptime();
        let contact = |node| {
            let peer = self.lock(node);
            let silence = now.saturating_sub(peer.link.last_heard().filter(|_| peer.connected)?);
            Some(PeerContact { node, silence, lag: peer.link.lag(now) })
        };
        self.members.get().iter().filter_map(contact).collect()
    }
}
