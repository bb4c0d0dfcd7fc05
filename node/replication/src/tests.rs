//! Three copies of one vnode, with messages delivered by hand. The simulation covers the rest.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use shoal_map::{Assignment, Epoch, Lead, NodeId, NodeSet, Offset, Position, Vnode};

use crate::wire::Reader;
use crate::{Admission, Contents, Host, Link, Message, Notice, Outcome, RANKS, Span, VnodeCopy};

/// A key is its own rank, and a chunk holds two keys.
#[derive(Default)]
struct Keys(BTreeMap<u8, u8>);

impl Contents for Keys {
    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn clear(&mut self) {
        self.0.clear();
    }

    fn apply(&mut self, effect: &[u8], below: u32) {
        self.0.extend(
            effect.chunks(2).filter(|pair| u32::from(pair[0]) < below).map(|pair| (pair[0], pair[1])),
        );
    }

    fn export(&mut self, ranks: Range<u32>, max_bytes: usize, out: Option<&mut Vec<u8>>) -> Span {
        let mut inside = self.0.iter().filter(|(key, _)| ranks.contains(&u32::from(**key)));
        let count = if max_bytes == usize::MAX { usize::MAX } else { 2 };
        let bytes: Vec<u8> = inside.by_ref().take(count).flat_map(|(key, value)| [*key, *value]).collect();
        let end = inside.next().map_or(ranks.end, |(key, _)| u32::from(*key));
        let digest = bytes.iter().fold(0u64, |digest, byte| digest.wrapping_mul(257) + u64::from(*byte));
        out.unwrap_or(&mut Vec::new()).extend(bytes);
        Span { start: ranks.start, end, digest }
    }

    fn import(&mut self, ranks: Range<u32>, exported: &[u8]) {
        self.0.retain(|key, _| !ranks.contains(&u32::from(*key)));
        self.apply(exported, RANKS);
    }

    fn set_primary(&mut self, _: bool) {}
}

#[derive(Default)]
struct Mail {
    me: NodeId,
    outbox: VecDeque<(NodeId, Vec<u8>)>,
    outcomes: Vec<Outcome>,
    notices: Vec<Notice>,
}

impl Host<()> for Mail {
    fn me(&self) -> NodeId {
        self.me
    }

    fn send(&mut self, to: NodeId, message: &Message<'_>) {
        let mut bytes = Vec::new();
        message.encode(Vnode(7), &mut bytes);
        self.outbox.push_back((to, bytes));
    }

    fn resolve(&mut self, (): (), outcome: Outcome) {
        self.outcomes.push(outcome);
    }

    fn notice(&mut self, notice: Notice) {
        self.notices.push(notice);
    }
}

#[derive(Default)]
struct Node {
    copy: VnodeCopy<()>,
    keys: Keys,
    mail: Mail,
}

impl Node {
    fn assign(&mut self, assignment: &Assignment) {
        self.copy.assign(assignment, false, &mut self.keys, &mut self.mail);
    }

    fn set(&mut self, key: u8, value: u8) {
        self.keys.apply(&[key, value], RANKS);
        self.copy.write(&[key, value], || Some(()), &mut self.mail);
    }

    fn fill(&mut self) -> bool {
        self.copy.fill(NodeSet::EMPTY, NodeSet(7), &mut self.keys, &mut self.mail).is_some()
    }
}

fn assignment(term: u64, lead: Lead, replicas: u128) -> Assignment {
    Assignment { term: Epoch(term), lead, replicas: NodeSet(replicas), quorum: 2, ..Assignment::default() }
}

fn assign_all(nodes: &mut [Node], assignment: Assignment) {
    nodes.iter_mut().for_each(|node| node.assign(&assignment));
}

fn deliver(nodes: &mut [Node]) {
    while let Some(from) = nodes.iter().position(|node| !node.mail.outbox.is_empty()) {
        let (to, bytes) = nodes[from].mail.outbox.pop_front().unwrap();
        let (_, message) = Message::decode(&mut Reader(&bytes)).unwrap();
        let node = &mut nodes[to.index()];
        node.copy.receive(NodeId(from as u8), message, &mut node.keys, &mut node.mail);
    }
}

/// Node 0 is the primary of six keys.
fn cluster(replicas: u128) -> [Node; 3] {
    let mut nodes =
        [0, 1, 2].map(|id| Node { mail: Mail { me: NodeId(id), ..Mail::default() }, ..Node::default() });
    assign_all(&mut nodes, assignment(1, Lead::Fresh(NodeId(0)), replicas));
    (1..=6).for_each(|key| nodes[0].set(key, 1));
    assert_eq!(nodes[0].mail.outcomes, []);
    deliver(&mut nodes);
    assert_eq!(std::mem::take(&mut nodes[0].mail.outcomes), [Outcome::Committed; 6]);
    nodes
}

#[test]
fn a_learner_gets_the_writes_made_during_its_snapshot() {
    let mut nodes = cluster(0b010);
    assign_all(
        &mut nodes,
        Assignment { learners: NodeSet(0b100), ..assignment(1, Lead::Primary(NodeId(0)), 0b010) },
    );
    deliver(&mut nodes);
    assert!(nodes[0].fill());
    nodes[0].set(1, 2);
    nodes[0].set(6, 2);
    deliver(&mut nodes);
    assert_eq!(nodes[0].copy.unsettled(Vnode(7)).unwrap().behind, NodeSet(0b100));
    while nodes[0].fill() {}
    deliver(&mut nodes);
    assert_eq!(nodes[0].copy.unsettled(Vnode(7)), None);
    assert_eq!(nodes[2].keys.0, nodes[0].keys.0);
}

#[test]
fn a_fenced_primary_commits_nothing() {
    let mut nodes = cluster(0b110);
    let vacant = assignment(2, Lead::Vacant, 0b111);
    assign_all(&mut nodes[1..], vacant);
    nodes[0].set(1, 2);
    deliver(&mut nodes);
    assert_eq!((nodes[0].mail.outcomes.len(), nodes[1].keys.0[&1]), (0, 1));
    nodes[0].assign(&vacant);
    assert_eq!(nodes[0].mail.outcomes, [Outcome::Unknown]);
}

#[test]
fn a_handover_finishes_the_writes_in_flight_and_needs_no_snapshot() {
    let mut nodes = cluster(0b110);
    nodes[0].set(1, 2);
    assign_all(&mut nodes, assignment(2, Lead::Handover { from: NodeId(0), to: NodeId(1) }, 0b101));
    assert!(nodes.iter().all(|node| node.copy.admit(NodeSet::EMPTY) == Admission::NotPrimary));
    deliver(&mut nodes);
    assert_eq!(nodes[0].mail.outcomes, [Outcome::Committed]);
    assert!(nodes[1].copy.is_primary() && !nodes[1].copy.needs_attention());
    assert_eq!(nodes[1].keys.0[&1], 2);
}

#[test]
fn a_snapshot_cut_short_leaves_the_acknowledged_writes_in_place() {
    let mut nodes = cluster(0b010);
    nodes[0].set(1, 2);
    nodes[0].mail.outbox.clear();
    let primary = &mut nodes[0];
    primary.copy.resume(NodeId(1), &primary.keys, &mut primary.mail);
    deliver(&mut nodes);
    assert!(nodes[0].fill());
    deliver(&mut nodes);
    nodes[1].assign(&assignment(2, Lead::Vacant, 0b010));
    let holding = nodes[1].copy.holding(Vnode(7)).unwrap();
    assert_eq!((holding.position.offset.0, holding.mixed, nodes[1].keys.0.len()), (6, true, 6));
}

#[test]
fn a_write_lost_in_a_failover_counts_as_held_by_no_replica() {
    let mut nodes = cluster(0b110);
    let at = |offset| Position { term: Epoch(1), offset: Offset(offset) };
    assign_all(&mut nodes[1..], assignment(3, Lead::Primary(NodeId(1)), 0b100));
    deliver(&mut nodes);
    assert_eq!([6, 7].map(|offset| nodes[1].copy.replicas_holding(at(offset))), [Some(1), Some(0)]);
}

#[test]
fn an_audit_repairs_a_copy_that_differs() {
    let mut nodes = cluster(0b110);
    nodes[2].keys.0.remove(&3);
    let (primary, mut rank) = (&mut nodes[0], 0);
    while rank < RANKS {
        rank = primary.copy.audit(rank, NodeSet(7), &mut primary.keys, &mut primary.mail);
    }
    deliver(&mut nodes);
    assert_eq!(nodes[2].keys.0, nodes[0].keys.0);
    assert!(nodes[2].mail.notices.ends_with(&[Notice::Differed, Notice::Repaired]));
    assert!(!nodes[1].mail.notices.contains(&Notice::Differed));
}

/// Returns the bytes delivered, and whether the receiver learned of a loss.
fn carry(from: &mut Link, to: &mut Link, seconds: u64) -> (Vec<u8>, bool) {
    let (now, mut bytes, mut loss) = (Duration::from_secs(seconds), Vec::new(), false);
    while let Some(frame) = from.next_frame(now) {
        let arrival = to.receive(frame.header, frame.payload.len(), now);
        loss |= arrival.loss;
        bytes.extend(frame.payload.iter().filter(|_| arrival.deliver));
        to.handled(frame.header);
    }
    (bytes, loss)
}

#[test]
fn a_link_delivers_each_message_once_across_a_reconnect() {
    let (mut a, mut b) = (Link::default(), Link::default());
    a.queue(|out| out.push(1));
    assert_eq!(carry(&mut a, &mut b, 1), (vec![1], false));
    a.queue(|out| out.push(2));
    a.next_frame(Duration::from_secs(1)).unwrap();
    a.reconnect();
    assert_eq!(carry(&mut a, &mut b, 2), (vec![2], false));
    carry(&mut b, &mut a, 3);
    assert_eq!((a.backlog_bytes(), a.fresh_as_of()), (0, Some(Duration::from_secs(2))));
}

#[test]
fn both_ends_learn_of_an_overflow() {
    let (mut a, mut b) = (Link::default(), Link::default());
    a.queue(|out| out.push(1));
    a.overflow();
    assert!(!a.queue(|out| out.push(2)));
    assert_eq!(carry(&mut a, &mut b, 1), (vec![], true));
    assert_eq!(carry(&mut b, &mut a, 1), (vec![], true));
    a.queue(|out| out.push(3));
    assert_eq!(carry(&mut a, &mut b, 1), (vec![3], false));
}
