//! Keeps records in step with values: gives one to a key that lacks it, and collects those whose
//! values have gone. Records cannot be evicted, so this is also what bounds their memory.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shoal_map::{Sharing, Vnode};
use shoal_regions::{Marks, Record};
use shoal_replication::wire::Reader;
use shoal_resp::{Args, Reply};
use shoal_store::{Entry, RANKS};
use tokio::time::{Instant, sleep};

use super::records::{self, KEPT};
use super::{Context, NO_REGIONS, RECORD_BYTES, Setup, vnodes};
use crate::cluster::Cluster;
use crate::commands::Error;
use crate::data::{Change, Slot};
use crate::keyspaces::visit;
use crate::limits::DATABASES;
use crate::node::{Node, all_vnodes};

pub const TIDY: &str = "vnode.region_tidy";
/// In one vnode at a time, which bounds the replicated write.
const MAX_CHORES: usize = 4096;
const CHECK_INTERVAL: Duration = Duration::from_millis(20);
const REMOVAL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Nothing is collected.
    Adopting,
    /// Only what every region has confirmed.
    Routine,
    /// Also what has been delivered. A repair may then bring an evicted key back once.
    Pressed,
    /// Everything. A peer that has missed some of it gives up its older keys, and is filled again.
    Desperate,
}

#[derive(Default)]
pub struct Tidied {
    pub is_done: bool,
    /// The last time that this region wrote, or zero if it never did. `None` without records.
    pub latest_own: Option<u64>,
    /// Of the records that stay although their values have gone.
    loose_bytes: usize,
}

enum Chore {
    Adopt(u8),
    Drop,
}

struct Survey<'a, 's> {
    slot: &'a Slot<'s>,
    setup: &'a Setup,
    marks: &'a mut Marks,
    urgency: Urgency,
    delivered_before: u64,
    tidied: Tidied,
}

impl Survey<'_, '_> {
    fn value(&mut self, entry: Entry<'_>) -> Option<Chore> {
        let (node, rule) = (self.slot.node, self.setup.spec.rule(entry.db(), entry.key()));
        // What was loaded from a source is this region's own business.
        let is_shared = rule.sharing == Sharing::Update && !rule.has_source;
        let lacks_record =
            || records::get(node, &self.slot.table, node.key(entry.db(), entry.key())).is_none();
        let has_room = || node.store.used_bytes() < node.limits.budget_bytes;
        (is_shared && self.urgency <= Urgency::Routine && lacks_record() && has_room())
            .then(|| Chore::Adopt(records::kind_of(entry)))
    }

    fn record(&mut self, db: u8, key: &[u8], record: &Record) -> Option<Chore> {
        let (version, own) = (&record.version, record.version.time_of(self.setup.me));
        self.tidied.latest_own = self.tidied.latest_own.max(Some(own.unwrap_or(0)));
        if self.setup.spec.rule(db, key).sharing == Sharing::Local {
            return Some(Chore::Drop);
        }
        let has_value = || self.slot.table.get(self.slot.node.key(db, key)).is_some();
        if self.urgency == Urgency::Adopting || (!record.deleted && has_value()) {
            return None;
        }
        let is_settled = self.marks.is_settled(version, self.setup.peers.iter().map(|peer| peer.id));
        // Another region's write is for that one to deliver, until this one has vouched for it.
        let is_delivered = match record.written.region == self.setup.me {
            true => own < Some(self.delivered_before) && !record.is_adopted(),
            false => {
                !self.marks.seen.includes(record.written) && own.is_none_or(|own| own < self.delivered_before)
            }
        };
        if !is_settled && self.urgency >= Urgency::Pressed && is_delivered {
            return Some(Chore::Drop);
        }
        if !is_settled && self.urgency < Urgency::Desperate {
            self.tidied.loose_bytes += key.len() + RECORD_BYTES;
            return None;
        }
        if !is_settled {
            // A repair that is under way must not vouch for what it has not sent.
            self.marks.generation = fastrand::u64(..);
        }
        self.marks.collected.join(version);
        Some(Chore::Drop)
    }
}

/// The caller stores the marks.
pub fn tidy(slot: &mut Slot<'_>, setup: &Setup, marks: &mut Marks, urgency: Urgency) -> Tidied {
    let delivered =
        setup.peers.iter().filter(|_| urgency >= Urgency::Pressed).map(|it| it.backlog.delivered_before());
    let delivered_before = delivered.min().unwrap_or(0);
    let mut survey = Survey { slot, setup, marks, urgency, delivered_before, tidied: Tidied::default() };
    let mut chores = Vec::new();
    let end = slot.table.walk(0..RANKS, |entry| {
        let (db, key, chore) = match records::read(entry) {
            Some((db, key, record)) => (db, key, survey.record(db, key, &record)),
            None if entry.db() < DATABASES => (entry.db(), entry.key(), survey.value(entry)),
            None => return true,
        };
        chores.extend(chore.map(|chore| (db, key.to_vec(), chore)));
        chores.len() < MAX_CHORES
    });
    let mut tidied = Tidied { is_done: end >= RANKS, ..survey.tidied };
    for (db, key, chore) in chores {
        slot.at(slot.node.key(db, &key), |slot| match chore {
            Chore::Drop => records::remove(slot),
            Chore::Adopt(kind) => {
                let stamp = records::stamp_for(slot, setup, 0);
                records::put(slot, &Record::adopted(stamp, kind));
                tidied.latest_own = Some(stamp.time);
            }
        });
    }
    tidied
}

/// Takes an [`Urgency`], and gives the loose bytes that are left.
pub fn command(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (setup, wanted) = (slot.node.regions.setup().ok_or(NO_REGIONS)?, Reader(&args[2]).byte()?);
    let urgency = [Urgency::Pressed, Urgency::Desperate].into_iter().find(|it| *it as u8 == wanted);
    let mut marks = records::marks(slot.node, &setup, &slot.table);
    let tidied = tidy(slot, &setup, &mut marks, urgency.unwrap_or(Urgency::Routine));
    records::put_marks(slot, &marks);
    reply.bulk(&(tidied.loose_bytes as u64).to_le_bytes());
    Ok(())
}

/// Those of `among` that this node leads and that have entries, with how many.
pub fn occupied(context: &Context, among: impl IntoIterator<Item = Vnode>) -> Vec<(Vnode, usize)> {
    let led = among.into_iter().filter(|vnode| context.cluster.leads(*vnode));
    let entries = |vnode| (vnode, context.node.store.lock(vnode).parts().0.len() as usize);
    led.map(entries).filter(|(_, entries)| *entries > 0).collect()
}

/// Repairs tidy as they go. This is for when that is not enough, or there is no peer to repair.
pub async fn run(context: Context) {
    let (node, budget, mut last) = (context.node, context.node.limits.budget_bytes, Instant::now());
    loop {
        sleep(CHECK_INTERVAL).await;
        let is_full = || node.store.used_bytes() > budget - budget / 8;
        // A record takes room on every copy.
        let share = (budget as f64 * context.cluster.primary_share()) as u64;
        if is_full() && node.regions.loose_bytes.load(Relaxed) > share / 16 {
            node.regions.loose_bytes.store(0, Relaxed);
            if sweep(&context, Urgency::Pressed).await > share / 4 && is_full() {
                tracing::warn!("memory is short: dropping tombstones that a peer region has not confirmed");
                sweep(&context, Urgency::Desperate).await;
            }
        } else if last.elapsed() > 2 * context.setup.spec.regions.repair_interval
            && context.setup.peers.is_empty()
        {
            sweep(&context, Urgency::Routine).await;
            last = Instant::now();
        }
    }
}

async fn sweep(context: &Context, urgency: Urgency) -> u64 {
    let requests: Vec<_> =
        occupied(context, all_vnodes()).into_iter().map(|(it, _)| (it, [urgency as u8])).collect();
    let replies = vnodes::call(context, TIDY, "", &requests).await.unwrap_or_default();
    replies.iter().flat_map(|reply| vnodes::words(reply)).sum()
}

/// Without regions, a vnode must not keep records: writes would leave them behind.
pub async fn remove_all(node: &'static Node, cluster: &'static Cluster) {
    let untidy = &node.regions.untidy;
    loop {
        for (done, vnode) in untidy.iter().enumerate() {
            visit(node, vnode, |site| {
                // A map that brings regions also makes primaries, and this task may not have ended yet.
                if site.is_primary() && node.regions.setup().is_none() {
                    for db in KEPT {
                        if site.table.len_in(db) > 0 {
                            site.change(node.key(db, b""), db, Change::FlushDatabase);
                        }
                    }
                }
                if site.is_primary() || !cluster.leads(vnode) {
                    untidy.remove(vnode);
                }
            });
            if done % 256 == 255 {
                tokio::task::yield_now().await;
            }
        }
        // Under the setup's lock, so that regions which come meanwhile are not switched off.
        node.regions.setup.send_if_modified(|setup| {
            node.regions.active.store(setup.is_some(), Relaxed);
            false
        });
        sleep(REMOVAL_INTERVAL).await;
    }
}
