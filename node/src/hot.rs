//! Keys that are read so often that every node should answer for them.
//!
//! Nodes sample the reads that they run, and tell each key's primary, which announces its hot keys
//! to all. A hot copy is the replies that the primary has given about such a key, so it suits a value
//! of any type and size. It ends with word of the key's next change, or else with its lease.

mod copies;
mod demand;
mod lease;
mod rounds;
mod sketch;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use lease::{COMMANDS as LEASE_COMMANDS, Grant, grant, recall};
use parking_lot::Mutex;
pub use rounds::{COMMANDS as ROUND_COMMANDS, run};
use shoal_map::{Consistency, Vnode, vnode_of};

use crate::commands::Flags;
use crate::limits::Limits;
use crate::messaging::Tag;
use crate::node::Node;
use crate::routing::Request;

/// A longer key is never hot, and the reply to a read with longer arguments is never kept.
const MAX_TEXT_BYTES: usize = 1 << 10;
/// How many samples a second a key gives at the threshold.
const SAMPLES_PER_SECOND: u64 = 64;
const MAX_READS_PER_SAMPLE: u64 = 4096;
const CERTAIN: u64 = 1 << 32;

pub struct HotKeys {
    pub copies: copies::Copies,
    sketch: sketch::Sketch,
    demand: Mutex<demand::Demand>,
    /// That a read is sampled, out of [`CERTAIN`].
    chance: AtomicU64,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub db: u8,
    pub key: Arc<[u8]>,
}

/// Keys with their reads, or their reads a second.
type Counts = Vec<(Name, u64)>;

impl Name {
    fn vnode(&self) -> Vnode {
        vnode_of(&self.key)
    }

    fn tag(&self, node: &Node) -> Tag {
        Tag::new(self.vnode(), self.db, node.store.hash(&self.key))
    }
}

fn keep_highest(counts: &mut Counts, most: usize) {
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    counts.truncate(most);
}

impl HotKeys {
    pub fn new(limits: &Limits) -> Self {
        Self {
            copies: copies::Copies::new(limits.hot_keys, limits.hot_bytes),
            sketch: sketch::Sketch::new(16 * limits.hot_keys),
            demand: Mutex::new(demand::Demand::new(2 * limits.hot_keys)),
            chance: AtomicU64::new(0),
        }
    }

    fn sample_for(&self, threshold: Option<u64>) {
        let chance = |reads: u64| CERTAIN / (reads / SAMPLES_PER_SECOND).clamp(1, MAX_READS_PER_SAMPLE);
        self.chance.store(threshold.map_or(0, chance), Relaxed);
    }

    /// For a read that this node has run on its copy of the vnode.
    #[inline]
    pub fn note(&self, dice: &mut Dice, request: &Request<'_>) {
        let chance = self.chance.load(Relaxed);
        if dice.roll() < chance {
            self.count(request, CERTAIN / chance);
        }
    }

    #[cold]
    fn count(&self, request: &Request<'_>, reads: u64) {
        let (command, key) = (request.command, request.command.key(request.args));
        let counts = command.keys.first > 0 && !command.flags.has(Flags::INTERNAL);
        if counts && key.len() <= MAX_TEXT_BYTES && !self.copies.count(request, reads) {
            self.sketch.add(request.hash.seed(), request.db, key, reads);
        }
    }
}

/// One executor's source of chance. Counting to every nth read would miss keys that take turns.
pub struct Dice(u64);

impl Default for Dice {
    fn default() -> Self {
        Self(fastrand::u64(..))
    }
}

impl Dice {
    /// Below [`CERTAIN`].
    #[inline]
    fn roll(&mut self) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        self.0 >> 32
    }
}

/// Whether the reply may come from a copy, and follows from nothing but the arguments and the value.
fn suits_copy(request: &Request<'_>) -> bool {
    let command = request.command;
    request.lone
        && request.consistency != Consistency::Strong
        && command.flags.has(Flags::READ)
        && !command.flags.has(Flags::WRITE.and(Flags::PRIMARY))
        // Those with a subcommand describe the entry rather than its value.
        && command.keys.first == 1
        && !matches!(command.name, "ttl" | "pttl" | "touch" | "hrandfield" | "srandmember" | "zrandmember")
        && request.args.from(2).map(|argument| 1 + argument.len()).sum::<usize>() <= MAX_TEXT_BYTES
}
