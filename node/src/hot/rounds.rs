//! Once a second a node reports its reads to the keys' primaries, and announces its own hot keys.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::NodeId;
use shoal_resp::{Args, Reply};

use super::{Counts, MAX_TEXT_BYTES, Name, keep_highest};
use crate::client::Words;
use crate::cluster::Cluster;
use crate::commands::{Command, Error};
use crate::limits::DATABASES;
use crate::node::Node;
use crate::{clock, routing};

pub const COMMANDS: &[Command] =
    &[Command::on_node("node.hot_reads", -1, reported), Command::on_node("node.hot_keys", -1, announced)];

const ROUND: Duration = Duration::from_secs(1);
/// A key stays hot this long without a word from its primary, which covers a failover.
const ANNOUNCEMENT_LIFE: Duration = Duration::from_secs(5);
/// Until a key is hot, only the nodes with a copy of its vnode run its reads, and there are at most
/// nine. Each reports it from this part of the threshold on.
const REPORTED_PART: u64 = 16;
/// Of a hot key's reads in a round, as many as this are shown to its primary's eviction policy.
const CREDITED_READS: u64 = 64;

/// The background task.
pub async fn run(node: &'static Node, cluster: &'static Cluster) {
    let hot = &cluster.hot;
    loop {
        let (threshold, start) = (node.settings().hot_reads_per_second, clock::uptime());
        hot.sample_for(threshold);
        tokio::time::sleep(ROUND).await;
        let (candidates, now) = (hot.sketch.harvest(), clock::uptime());
        hot.copies.dismiss(node, |_, then| threshold.is_none() || now > then + ANNOUNCEMENT_LIFE);
        hot.copies.make_room(node);
        if let Some(threshold) = threshold {
            report(node, cluster, candidates, threshold, now - start);
            announce(node, cluster, threshold);
        }
    }
}

fn report(node: &'static Node, cluster: &Cluster, mut candidates: Counts, threshold: u64, elapsed: Duration) {
    let per_second = |reads: u64| (reads as f64 / elapsed.as_secs_f64()).round() as u64;
    candidates.retain(|(_, reads)| per_second(*reads) > threshold / REPORTED_PART);
    keep_highest(&mut candidates, 2 * node.limits.hot_keys);
    // A key that became hot in this round is in both.
    let mut reads = BTreeMap::<Name, u64>::new();
    for (name, count) in candidates.into_iter().chain(cluster.hot.copies.harvest()) {
        *reads.entry(name).or_default() += count;
    }
    let mut by_primary = BTreeMap::<NodeId, Counts>::new();
    for (name, count) in reads {
        if let Some(primary) = cluster.primary(name.vnode()) {
            by_primary.entry(primary).or_default().push((name, per_second(count)));
        }
    }
    for (primary, rates) in by_primary {
        send(node, std::iter::once(primary), "node.hot_reads", &rates);
    }
}

fn announce(node: &'static Node, cluster: &Cluster, threshold: u64) {
    let is_own = |(name, _): &(Name, u64)| cluster.leads(name.vnode());
    let before: BTreeSet<Name> =
        cluster.hot.copies.list().into_iter().filter(is_own).map(|it| it.0).collect();
    let threshold_of = |name: &Name| {
        node.keyspaces
            .find(name.db, &name.key)
            .map_or(threshold, |keyspace| keyspace.hot_threshold(threshold))
    };
    let mut rates =
        cluster.hot.demand.lock().judge(threshold_of, clock::uptime(), |name| before.contains(name));
    rates.retain(is_own);
    keep_highest(&mut rates, node.limits.hot_keys);
    rates.iter().for_each(|(name, rate)| credit(node, name, *rate));
    if !(rates.is_empty() && before.is_empty()) {
        send(node, cluster.peers.present().iter().chain([cluster.me()]), "node.hot_keys", &rates);
    }
}

/// Renewals keep a key recent. This keeps it frequent too, however few of its reads come here.
fn credit(node: &Node, name: &Name, rate: u64) {
    let (key, now_ms, mut guard) =
        (node.key(name.db, &name.key), clock::unix_ms(), node.store.lock(name.vnode()));
    let (mut table, _) = guard.parts();
    if table.get(key).is_some() {
        (0..rate.min(CREDITED_READS)).for_each(|_| _ = table.read(key, now_ms));
    }
}

fn send(node: &'static Node, receivers: impl Iterator<Item = NodeId>, command: &str, rates: &Counts) {
    let mut message = Words::new(&[command.as_bytes()]);
    for (name, rate) in rates {
        message.push([name.db]);
        message.push(&name.key);
        message.push(rate.to_le_bytes());
    }
    let words: Vec<&[u8]> = message.args().from(0).collect();
    for receiver in receivers {
        if receiver == node.id() {
            routing::ask_self(node, &words);
        } else {
            routing::tell(node, receiver, &words);
        }
    }
}

fn receive(args: Args<'_>) -> Result<Counts, Error> {
    let words: Vec<&[u8]> = args.from(1).collect();
    let read = |triple: &[&[u8]]| match *triple {
        [&[db @ ..DATABASES], key, rate] if key.len() <= MAX_TEXT_BYTES => {
            Ok((Name { db, key: key.into() }, routing::number(rate)?))
        }
        _ => Err(Error::SYNTAX),
    };
    words.chunks(3).map(read).collect()
}

fn reported(node: &'static Node, from: NodeId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let Some(cluster) = &node.cluster else { return Ok(()) };
    let (rates, now, mut demand) = (receive(args)?, clock::uptime(), cluster.hot.demand.lock());
    rates.into_iter().for_each(|(name, rate)| demand.report(from, name, rate, now));
    Ok(())
}

/// The list is whole: the sender's other keys have cooled.
fn announced(node: &'static Node, from: NodeId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let Some(cluster) = &node.cluster else { return Ok(()) };
    let now = clock::uptime();
    cluster.hot.copies.admit(node, receive(args)?, now);
    cluster.hot.copies.dismiss(node, |name, then| then < now && cluster.primary(name.vnode()) == Some(from));
    Ok(())
}
