//! The regions of the settings in force, and what a node keeps for each peer.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use shoal_map::{Conflicts, RegionLag, Settings, Sharing, WhenStale};
use shoal_regions::RegionId;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::backlog::Backlog;
use super::control::Orders;
use crate::clock;
use crate::stats::{self, Figure};

pub struct Setup {
    pub(super) spec: Spec,
    pub(super) me: RegionId,
    /// See [`shoal_regions::Marks::rules`].
    pub(super) rules: u64,
    pub peers: Vec<Arc<Peer>>,
}

/// A change of anything else in the settings leaves the links as they are.
#[derive(PartialEq)]
pub(super) struct Spec {
    pub regions: Arc<shoal_map::Regions>,
    /// The longest prefix comes first.
    keyspaces: Vec<(String, Rule)>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Rule {
    pub sharing: Sharing,
    pub when_stale: WhenStale,
    pub has_source: bool,
}

impl Spec {
    #[inline]
    pub fn rule(&self, db: u8, key: &[u8]) -> Rule {
        let found = self.keyspaces.iter().find(|(prefix, _)| db == 0 && key.starts_with(prefix.as_bytes()));
        found.map(|(_, rule)| *rule).unwrap_or_default()
    }

    /// Leaves out the keyspaces that share as their keys would without them.
    fn hash_of_rules(&self) -> u64 {
        self.keyspaces.iter().fold(xxh3_64(self.regions.name.as_bytes()), |hash, (prefix, rule)| {
            let around = prefix.as_bytes().split_last().map(|(_, shorter)| self.rule(0, shorter));
            if rule.sharing == around.unwrap_or_default().sharing {
                return hash;
            }
            hash.wrapping_add(xxh3_64_with_seed(prefix.as_bytes(), rule.sharing as u64))
        })
    }
}

impl Setup {
    /// A peer that `old` had too keeps its backlog and its counts.
    pub(super) fn new(settings: &Settings, old: Option<&Self>, backlog_bytes: usize) -> Option<Self> {
        let regions = settings.regions.clone()?;
        let rule = |it: &shoal_map::Keyspace| {
            let has_source = it.source.is_some();
            (it.prefix.clone(), Rule { sharing: it.sharing, when_stale: it.when_stale, has_source })
        };
        let mut keyspaces: Vec<_> = settings.keyspaces.iter().map(rule).collect();
        keyspaces.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.len()));
        let peer = |wanted: &shoal_map::RegionPeer| {
            let kept = old.and_then(|old| old.peer(wanted.name.as_bytes())).cloned();
            kept.unwrap_or_else(|| Arc::new(Peer::new(&wanted.name, backlog_bytes)))
        };
        let (me, peers) = (RegionId::of(&regions.name), regions.peers.iter().map(peer).collect());
        let spec = Spec { regions, keyspaces };
        Some(Self { me, rules: spec.hash_of_rules(), peers, spec })
    }

    pub fn name(&self) -> &str {
        &self.spec.regions.name
    }

    pub fn max_staleness(&self) -> Duration {
        self.spec.regions.max_staleness
    }

    pub(super) fn peer(&self, name: &[u8]) -> Option<&Arc<Peer>> {
        self.peers.iter().find(|peer| peer.name.as_bytes() == name)
    }

    /// Where no value is sent, no region could take the winner's.
    pub(super) fn conflicts(&self, rule: Rule) -> Conflicts {
        if rule.sharing == Sharing::Invalidate { Conflicts::Invalidate } else { self.spec.regions.conflicts }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Count {
    SentChanges,
    SentBytes,
    RepairedKeys,
    RepairBytes,
    Repairs,
    Conflicts,
    Overflows,
}

/// The first [`COUNTS`] are those of [`Count`], and the rest can fall too.
#[rustfmt::skip]
pub const FIGURES: [Figure; 9] = [
    ("sent_changes", "region_sent_changes_total", "Changed keys that the peer has taken."),
    ("sent_bytes", "region_sent_bytes_total", "Bytes of those calls in both directions, compressed."),
    ("repaired_keys", "region_repaired_keys_total", "Keys that repair has sent to the peer."),
    ("repair_bytes", "region_repair_bytes_total", "Bytes of repair in both directions, digests included."),
    ("repairs", "region_repairs_total", "Rounds of repair that have ended."),
    ("conflicts", "region_conflicts_total", "Writes from the peer that were concurrent with one known here."),
    ("overflows", "region_backlog_overflows_total", "Backlogs that were given up for a repair."),
    ("backlog_bytes", "region_backlog_bytes", "Names of changed keys that wait to be sent."),
    ("up", "region_up", "Whether the peer answered the last question about its lag."),
];
const COUNTS: usize = Count::Overflows as usize + 1;

pub struct Peer {
    pub name: String,
    pub(super) id: RegionId,
    pub(super) backlog: Backlog,
    pub(super) orders: Orders,
    pub(super) contact: Mutex<Contact>,
    counts: [AtomicU64; COUNTS],
}

pub(super) struct Contact {
    /// The uptime at which the peer was last asked and answered, or else at which it was listed.
    pub asked_at: Duration,
    /// What it said then.
    pub lag: Option<Duration>,
    pub problem: String,
}

impl Peer {
    fn new(name: &str, backlog_bytes: usize) -> Self {
        Self {
            name: name.to_owned(),
            id: RegionId::of(name),
            backlog: Backlog::new(backlog_bytes),
            orders: Orders::default(),
            contact: Mutex::new(Contact { asked_at: clock::uptime(), lag: None, problem: String::new() }),
            counts: Default::default(),
        }
    }

    pub(super) fn count(&self, count: Count, amount: usize) {
        self.counts[count as usize].fetch_add(amount as u64, Relaxed);
    }

    /// Whether this region is known to have all that the peer had `bound` before `uptime`.
    pub(super) fn is_within(&self, bound: Duration, uptime: Duration) -> bool {
        let contact = self.contact.lock();
        contact.lag.is_some_and(|lag| lag + uptime.saturating_sub(contact.asked_at) <= bound)
    }

    /// The time since the last answer counts only once the next is overdue.
    pub fn report(&self) -> RegionLag {
        let contact = self.contact.lock();
        let silence = clock::uptime().saturating_sub(contact.asked_at);
        let overdue = if silence > 2 * super::control::LAG_INTERVAL { silence } else { Duration::ZERO };
        let lag = contact.lag.unwrap_or_default() + overdue;
        RegionLag { name: self.name.clone(), lag, problem: contact.problem.clone() }
    }

    /// In the order of [`FIGURES`].
    pub fn figures(&self) -> [u64; FIGURES.len()] {
        let is_up = |contact: &Contact| contact.lag.is_some() && contact.problem.is_empty();
        let levels = [self.backlog.bytes() as u64, is_up(&self.contact.lock()).into()];
        stats::figures(&self.counts, &levels)
    }
}
