//! The replication protocol, with no I/O, clock or threads, so that it can be simulated.
//!
//! A node keeps a [`VnodeCopy`] for every vnode and a [`Link`] for every peer, and owes them this:
//!
//! - A frame is stamped with the sender's epoch, and is handled only once the receiver has applied
//!   that map or a later one. Frames pass only between the incarnations that the map names.
//! - Applying a map calls [`VnodeCopy::assign`] on each vnode whose assignment changed, or on all
//!   of them when epochs were skipped. A peer with a new incarnation gets a new [`Link`] first.
//! - After a new link, and when [`Link::receive`] reports a loss, [`VnodeCopy::resume`] is called
//!   on every vnode before any further message is handled.
//! - While [`VnodeCopy::needs_attention`], the vnode gets [`VnodeCopy::fill`] calls as the links
//!   have room, and a [`VnodeCopy::tick`] every [`TICK`].

mod copy;
mod follower;
mod leader;
mod link;
mod message;
#[cfg(test)]
mod tests;
pub mod wire;

use std::ops::Range;
use std::time::Duration;

pub use copy::{Admission, VnodeCopy};
pub use link::{Arrival, Frame, FrameHeader, Link};
pub use message::{Message, Span};
use shoal_map::NodeId;

pub const TICK: Duration = Duration::from_millis(25);

/// A vnode's keys are spread over this many ranks, the same way on every node.
pub const RANKS: u32 = 1 << 24;

/// The data of one vnode.
pub trait Contents {
    fn is_empty(&self) -> bool;

    fn clear(&mut self);

    /// Carries out a primary's write, leaving alone the keys of rank `below` and above.
    fn apply(&mut self, effect: &[u8], below: u32);

    /// Goes through `ranks` from the start until about `max_bytes` are covered, appending the
    /// entries to `out` if it is given. Covers at least one rank.
    fn export(&mut self, ranks: Range<u32>, max_bytes: usize, out: Option<&mut Vec<u8>>) -> Span;

    /// Makes `exported` the whole content of `ranks`.
    fn import(&mut self, ranks: Range<u32>, exported: &[u8]);

    /// While true, and only then, the owner may expire and evict keys as writes of its own.
    fn set_primary(&mut self, primary: bool);
}

/// The node around one vnode. `T` stands for a client that waits for a quorum.
pub trait Host<T> {
    fn me(&self) -> NodeId;

    fn send(&mut self, to: NodeId, message: &Message<'_>);

    fn resolve(&mut self, ticket: T, outcome: Outcome);

    fn notice(&mut self, notice: Notice);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    /// The node stopped being the primary first. The write may survive or not.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// What the vnode reports, or the attention that it needs, has changed.
    Progress,
    /// A part of a snapshot did not match its digest. The snapshot starts again.
    BadChecksum,
    /// Anti-entropy found that this copy differs from the primary's.
    Differed,
    /// Anti-entropy replaced a part of this copy.
    Repaired,
}
