//! A transaction's lock on a vnode. Unlike the mutex, it lasts across requests and across nodes.

use std::sync::atomic::Ordering::SeqCst;

use shoal_map::{NodeId, Vnode};
use shoal_resp::{Args, Reply};

use super::number;
use crate::clock;
use crate::commands::{Command, Error, Flags};
use crate::data::Slot;
use crate::node::Node;

const AT_PRIMARY: Flags = Flags::PRIMARY.and(Flags::IGNORES_HOLD);

pub const COMMANDS: &[Command] = &[
    Command::internal("vnode.lock", 2, AT_PRIMARY, lock),
    Command::internal("vnode.unlock", 2, AT_PRIMARY, unlock),
    Command::internal("vnode.stamp", 1, Flags::READ, stamp),
    Command::on_node("node.inherit_lock", 3, inherit),
];

/// A lock that goes unused this long is forgotten. It outlasts the longest script, and is shorter
/// than a request is held for.
const LEASE_MS: u64 = 7000;

/// Names a transaction, and the node that runs it. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token(pub u64);

impl Token {
    pub fn new(node: &Node) -> Self {
        Self(u64::from(node.id().0) << 56 | fastrand::u64(1..1 << 56))
    }

    fn owner(self) -> NodeId {
        NodeId((self.0 >> 56) as u8 % NodeId::LIMIT as u8)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Hold {
    /// Of the transaction that has the lock. Once that has let go, a random number.
    token: u64,
    /// Zero once it is released.
    until_ms: u64,
    /// When it was taken. For keys' times to live, the vnode's clock stands still from then on.
    since_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Granted,
    Wait,
    /// The request belongs to a transaction that no longer has the lock.
    Lost,
}

impl Hold {
    fn taken(token: u64, now_ms: u64) -> Self {
        Self { token, until_ms: now_ms + LEASE_MS, since_ms: now_ms }
    }

    #[inline]
    pub fn admit(&mut self, node: &Node, token: Option<Token>, now_ms: u64) -> Access {
        match token {
            None if self.until_ms == 0 => Access::Granted,
            None if self.is_held(node, now_ms) => Access::Wait,
            None => {
                self.until_ms = 0;
                Access::Granted
            }
            Some(token) if token.0 == self.token && self.until_ms != 0 => {
                self.until_ms = now_ms + LEASE_MS;
                Access::Granted
            }
            Some(_) => Access::Lost,
        }
    }

    #[inline]
    pub fn held_since(&self, now_ms: u64) -> Option<u64> {
        (now_ms < self.until_ms).then_some(self.since_ms.min(now_ms))
    }

    pub fn is_held(&self, node: &Node, now_ms: u64) -> bool {
        let owner = Token(self.token).owner();
        now_ms < self.until_ms
            && (owner == node.id()
                || node.cluster.as_ref().is_some_and(|cluster| cluster.peers.present().contains(owner)))
    }

    /// For a primary that steps down. The lock goes ahead of the handover on the same link.
    pub fn pass_on(&mut self, node: &Node, vnode: Vnode, heir: Option<NodeId>) {
        if let (1.., Some(heir)) = (std::mem::take(&mut self.until_ms), heir) {
            let words = [u64::from(vnode.0), self.token].map(u64::to_le_bytes);
            super::tell(node, heir, &[b"node.inherit_lock", &words[0], &words[1]]);
        }
    }
}

fn lock(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let token = number(&args[1])?;
    let free = slot.hold.token == token || !slot.hold.is_held(slot.node, slot.now_ms);
    if free {
        *slot.hold = Hold::taken(token, slot.now_ms);
        slot.node.locks_taken.fetch_add(1, SeqCst);
    }
    reply.integer(free.into());
    Ok(())
}

fn unlock(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if slot.hold.token == number(&args[1])? {
        // A transaction may let go and take the lock again, and the stamp must show that too.
        *slot.hold = Hold { token: fastrand::u64(..), ..Hold::default() };
    }
    reply.ok();
    Ok(())
}

/// Stays the same only while no transaction takes the lock and the vnode stays on this node.
fn stamp(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer((slot.hold.token ^ u64::from(slot.node.id().0)) as i64);
    Ok(())
}

fn inherit(node: &'static Node, _: NodeId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let vnode = Vnode((number(&args[1])? % shoal_map::VNODES as u64) as u16);
    node.store.lock(vnode).parts().1.hold = Hold::taken(number(&args[2])?, clock::unix_ms());
    node.locks_taken.fetch_add(1, SeqCst);
    Ok(())
}
