//! At a primary: which nodes want to hear of the next change to which keys. An interest is good
//! for one notice. It is not replicated: a node that sees the primary change assumes the worst.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use shoal_map::{NodeId, NodeSet, VNODES, Vnode};
use shoal_resp::{Args, Reply};
use shoal_store::{Key, KeyHash};

use crate::commands::{Command, Error};
use crate::node::Node;
use crate::routing::{self, Author};

pub const COMMANDS: &[Command] = &[Command::on_node("node.touched", 3, touched)];

const VNODES_IN_A_STEP: usize = 64;

/// Stands for a key. Two keys of a vnode rarely share one, and then a notice too many is harmless.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(pub(super) u64);

impl Tag {
    pub fn new(vnode: Vnode, db: u8, hash: KeyHash) -> Self {
        Self(u64::from(vnode.0) << 32 | u64::from(hash.rank()) << 8 | u64::from(db))
    }

    pub fn vnode(self) -> Vnode {
        Vnode((self.0 >> 32) as u16)
    }
}

/// Boxed, so that a vnode with none pays one word.
#[derive(Default)]
pub struct Interests(Option<Box<Table>>);

#[derive(Default)]
struct Table(BTreeMap<Tag, NodeSet>);

impl Interests {
    pub fn add(&mut self, node: &Node, tag: Tag, origin: NodeId) {
        // Only when interests come faster than `shed_interests` gives them up.
        if node.messaging.interests.load(Relaxed) >= node.limits.watched_keys / 4 * 5
            && self.0.as_ref().is_some_and(|table| !table.0.contains_key(&tag))
        {
            self.fire_all(node);
        }
        let nodes = self.0.get_or_insert_default().0.entry(tag).or_default();
        if nodes.is_empty() {
            node.messaging.interests.fetch_add(1, Relaxed);
        }
        nodes.insert(origin);
    }

    pub fn fire_all(&mut self, node: &Node) {
        for (tag, nodes) in self.0.take().into_iter().flat_map(|table| table.0) {
            fire(node, tag, nodes, Author::default());
        }
    }
}

/// Interests outlive the clients that had them. Past the limit, those of some vnodes are given up, so
/// that new ones have room. Returns whether there are still too many.
pub fn shed_interests(node: &Node) -> bool {
    let too_many = || node.messaging.interests.load(Relaxed) > node.limits.watched_keys;
    for _ in (0..VNODES_IN_A_STEP).take_while(|_| too_many()) {
        let vnode = Vnode((node.messaging.shedding_hand.fetch_add(1, Relaxed) % VNODES) as u16);
        node.store.lock(vnode).parts().1.interests.fire_all(node);
    }
    too_many()
}

/// A key has been written, expired or evicted.
#[inline]
pub fn changed(node: &Node, interests: &mut Interests, vnode: Vnode, key: Key<'_>, author: Author) {
    if let Some(table) = &mut interests.0 {
        let tag = Tag::new(vnode, key.db, key.hash);
        if let Some(nodes) = table.0.remove(&tag) {
            fire(node, tag, nodes, author);
        }
    }
    for listener in node.messaging.broadcast_nodes.get().iter() {
        if listener == node.id() {
            node.messaging.trackers.broadcast(node, key.bytes, author.client_at(listener));
        } else {
            routing::tell(
                node,
                listener,
                &[b"node.changed", key.bytes, &author.client_at(listener).to_le_bytes()],
            );
        }
    }
}

/// A hot copy has gone. A client that listens to broadcasts on another node may have heard of the
/// change first, and then read the old value here.
pub fn repeat_change(node: &Node, key: &[u8]) {
    for listener in (node.messaging.broadcast_nodes.get() - NodeSet::of(node.id())).iter() {
        routing::tell(node, listener, &[b"node.changed", key, &0u64.to_le_bytes()]);
    }
}

fn fire(node: &Node, tag: Tag, nodes: NodeSet, author: Author) {
    node.messaging.interests.fetch_sub(1, Relaxed);
    for origin in nodes.iter() {
        if origin == node.id() {
            node.messaging.watchers.fire(node, tag, author.client_at(origin));
        } else {
            routing::tell(
                node,
                origin,
                &[b"node.touched", &tag.0.to_le_bytes(), &author.client_at(origin).to_le_bytes()],
            );
        }
    }
}

fn touched(node: &'static Node, _: NodeId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let tag = Tag(routing::number(&args[1])?);
    // First, so that a client which is told, and reads again, cannot get the old value.
    node.cluster.iter().for_each(|cluster| cluster.hot.copies.outdate(node, Some(tag)));
    node.messaging.watchers.fire(node, tag, routing::number(&args[2])?);
    Ok(())
}
