//! The background task that brings each string into the form that its keyspace asks for now: sealed with
//! the first key, or plain. A primary rewrites such values as ordinary replicated writes, and every copy
//! counts what it holds.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shoal_format::{Fingerprint, Keyring};
use shoal_map::{Epoch, NodeId, Vnode};
use shoal_replication::Admission;
use shoal_resp::{Args, Reply, Value};
use shoal_store::{Attributes, Entry, Key, RANKS};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use crate::clock;
use crate::commands::{Command, Error};
use crate::data::{self, Change, Stored};
use crate::keyspaces::{ABSENT, PENDING, Record, STALE, Site, visit};
use crate::limits::DATABASES;
use crate::node::{Node, all_vnodes};
use crate::routing::{PROMPT, ask_nodes_within};

pub const COMMANDS: &[Command] = &[Command::on_node("node.keys_in_use", 1, keys_in_use)];

const TICK: Duration = Duration::from_millis(100);
/// A round is followed by a rest of this many times its own length: when work is going on, when it is stuck,
/// and when there is none.
const BUSY_REST: u32 = 2;
const STUCK_REST: u32 = 20;
const IDLE_REST: u32 = 200;
/// A vnode is locked for this much at a time, with clients served in between.
const STEP_ENTRIES: usize = 256;
const STEP_BYTES: usize = 64 << 10;

/// A count holds only while these stay the same: after a move, it may have missed a vnode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stamp {
    pub generation: u64,
    epoch: Epoch,
}

/// The strings in all of this node's copies.
#[derive(Clone, Debug, Default)]
pub struct Census {
    pub(super) stamp: Stamp,
    pub sealed: BTreeMap<Fingerprint, u64>,
    /// Those that are plain, and should be sealed.
    pub unsealed: u64,
    /// Those that are not in the form that they should be in, `unsealed` among them.
    pub outdated: u64,
}

impl Stamp {
    fn of(node: &Node) -> Self {
        let epoch = node.cluster.as_ref().map(|cluster| cluster.map().epoch).unwrap_or_default();
        Self { generation: node.encryption.generation(), epoch }
    }
}

impl Census {
    /// `None` until a round has ended since the last change of the keys, the rules or the map.
    pub fn current(node: &Node) -> Option<Self> {
        let stamp = Stamp::of(node);
        node.encryption.census.lock().clone().filter(|census| census.stamp == stamp)
    }

    /// What the last round that ended found to be outdated.
    pub fn last_outdated(node: &Node) -> u64 {
        node.encryption.census.lock().as_ref().map_or(0, |census| census.outdated)
    }
}

pub async fn reseal(node: &'static Node) {
    tokio::spawn(retire(node));
    let (mut due, mut soonest, mut seen) = (Instant::now(), Instant::now(), Stamp::default());
    loop {
        sleep(TICK).await;
        if node.encryption.is_watched.swap(false, Relaxed) {
            due = due.min(soonest);
        }
        if node.encryption.is_unused() || (Stamp::of(node) == seen && Instant::now() < due) {
            continue;
        }
        let (stamp, started) = (Stamp::of(node), Instant::now());
        if let Some(cluster) = node.cluster.as_ref().filter(|_| stamp.generation != seen.generation) {
            cluster.hot.copies.outdate(node, None);
        }
        let census = round(node, stamp).await;
        let rest = started.elapsed()
            * match census.outdated {
                0 => IDLE_REST,
                same if same == Census::last_outdated(node) && stamp == seen => STUCK_REST,
                _ => BUSY_REST,
            };
        (due, soonest, seen) = (Instant::now() + rest, Instant::now() + BUSY_REST * started.elapsed(), stamp);
        node.encryption.state.write().filed.add(census.sealed.keys().copied());
        if Stamp::of(node) != stamp {
            // A move changes the map again and again.
            sleep(started.elapsed().min(10 * TICK) * BUSY_REST).await;
        }
        *node.encryption.census.lock() = Some(census);
    }
}

/// A key that this node's copies do not need may seal a value that a move or a failover is about to bring.
async fn retire(node: &'static Node) {
    loop {
        sleep(5 * TICK).await;
        if !node.encryption.has_retired() {
            continue;
        }
        let generation = node.encryption.generation();
        let members = node.cluster.as_ref().map_or(1, |cluster| cluster.map().members.len());
        let answers = ask_nodes_within(node, &[b"node.keys_in_use"], PROMPT).await;
        if members > 0 && answers.len() >= members && answers.iter().all(|it| matches!(it, Value::Array(_))) {
            let name = |value: Value| String::from_utf8_lossy(value.bytes().unwrap_or_default()).into_owned();
            let needed = Vec::from_iter(answers.into_iter().flat_map(Value::into_elements).map(name));
            node.encryption.forget_retired(generation, &needed);
        }
    }
}

/// Null while the count is not complete.
fn keys_in_use(node: &'static Node, _: NodeId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match super::filed::in_use(node) {
        Some(keys) => {
            reply.array(keys.len());
            keys.iter().for_each(|key| reply.text(&key.to_string()));
        }
        None => reply.null(),
    }
    Ok(())
}

async fn round(node: &'static Node, stamp: Stamp) -> Census {
    let (mut census, mut work) = (Census { stamp, ..Census::default() }, 0);
    for vnode in all_vnodes() {
        let mut rank = 0;
        while rank < RANKS {
            let found = visit(node, vnode, |site| survey(site, rank, &mut census));
            (rank, work) = (found.next_rank, work + 1 + found.entries + found.bytes / 64);
            if !found.outdated.is_empty() {
                rewrite_all(node, vnode, &found);
            }
            if work >= STEP_ENTRIES {
                work = 0;
                yield_now().await;
            }
        }
    }
    census
}

#[derive(Default)]
struct Found {
    next_rank: u32,
    entries: usize,
    /// What this node is to rewrite, and about how large that is.
    outdated: Vec<(u8, Vec<u8>)>,
    bytes: usize,
}

fn survey(site: &Site<'_, '_>, rank: u32, census: &mut Census) -> Found {
    if site.table.is_empty() {
        return Found { next_rank: RANKS, ..Found::default() };
    }
    let (current, mut found) = (site.node.encryption.sealer().map(|ring| ring.current()), Found::default());
    found.next_rank = site.table.walk(rank..RANKS, |entry| {
        if let Some(Form { sealed_by, is_wanted }) = Form::of(site.node, &entry) {
            sealed_by.inspect(|fingerprint| *census.sealed.entry(*fingerprint).or_default() += 1);
            census.unsealed += u64::from(is_wanted && sealed_by.is_none());
            if is_wanted != sealed_by.is_some() || (is_wanted && sealed_by != current) {
                census.outdated += 1;
                if site.is_primary() {
                    found.outdated.push((entry.db(), entry.key().to_vec()));
                    found.bytes += entry.key().len() + entry.value_len();
                }
            }
        }
        found.entries += 1;
        found.entries < STEP_ENTRIES && found.bytes < STEP_BYTES
    });
    found
}

struct Form {
    sealed_by: Option<Fingerprint>,
    /// Whether it should be sealed.
    is_wanted: bool,
}

impl Form {
    /// `None` for an entry that has no string.
    fn of(node: &Node, entry: &Entry<'_>) -> Option<Self> {
        let (db, key) = (entry.db(), entry.key());
        let sealed_by = match db {
            PENDING => Record::decode(&entry.value()).ok()?.value?.sealed_by(),
            ABSENT => return None,
            _ if !data::is_string(entry) || (db >= DATABASES && db != STALE) => return None,
            _ if entry.kind() == data::SEALED => Keyring::sealed_by(&entry.value()),
            _ => None,
        };
        // A write whose keyspace is gone may be waiting for its return.
        let is_orphan = || db == PENDING && sealed_by.is_some() && node.keyspaces.find(0, key).is_none();
        let is_wanted = node.keyspaces.encrypts(if db < DATABASES { db } else { 0 }, key)
            || (is_orphan() && node.encryption.sealer().is_some());
        Some(Self { sealed_by, is_wanted })
    }
}

/// What cannot be done now is left for a later round.
fn rewrite_all(node: &'static Node, vnode: Vnode, found: &Found) {
    // Eviction locks other vnodes, so it comes before this one is locked.
    let has_room = data::make_room(node, found.bytes, clock::unix_ms());
    visit(node, vnode, |site| {
        let admission = node.cluster.as_ref().map(|cluster| site.state.copy.admit(cluster.peers.congested()));
        if matches!(admission, None | Some(Admission::Admitted)) {
            for (db, key) in &found.outdated {
                rewrite(site, node.key(*db, key), has_room);
            }
        }
    });
}

fn rewrite(site: &mut Site<'_, '_>, key: Key<'_>, has_room: bool) -> Option<()> {
    let (node, entry) = (site.node, site.table.get(key)?);
    // Only sealing a plain value makes it larger.
    let form = Form::of(node, &entry).filter(|form| has_room || form.sealed_by.is_some())?;
    let sealer = if form.is_wanted { Some(node.encryption.sealer()?) } else { None };
    let convert =
        |old: Stored| Some(Stored::new(sealer.as_deref(), key.bytes, &old.open(node, key.bytes).ok()?));
    if key.db == PENDING {
        let record = Record::decode(&entry.value()).ok()?;
        let record = Record { value: Some(convert(record.value?)?), ..record };
        record.store(|change| site.change(key, PENDING, change));
    } else {
        let value = convert(Stored::of(&entry))?;
        let attributes = Attributes { kind: value.kind(), ..entry.attributes() };
        site.change(key, key.db, Change::Put { value: &value.bytes, attributes });
    }
    Some(())
}
