//! `INFO`: this node's figures, under the names that tools look for in Redis. Only the keyspace
//! section is the whole cluster's.

use std::fmt::Display;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shoal_map::{Eviction, EvictionPolicy, NodeId, PersistenceMode};
use shoal_resp::{Args, Reply, Value};
use shoal_script::Sha;

use super::{Command, Error, Flags, is, survey};
use crate::client::{Port, Session};
use crate::clock;
use crate::diagnostics::vitals;
use crate::disk::{Disk, Figures};
use crate::keyspaces::FIGURES;
use crate::limits::DATABASES;
use crate::messaging::Kind;
use crate::node::{Node, all_vnodes, random_bytes};

/// The version of Redis whose commands and replies a node follows.
const REDIS_VERSION: &str = "7.2.0";

pub const COMMANDS: &[Command] = &[
    Command::task("info", -1, Flags::SCRIPTABLE, |caller, args, reply| {
        Box::pin(info(&caller.session, args, reply))
    }),
    Command::session("role", 1, Flags::NONE, role),
    Command::on_node("node.keyspace", 1, node_keyspace),
];

/// Clients send a plain `INFO` to see whether the server is ready, so it hardly waits for a peer.
const READY_CHECK_WAIT: Duration = Duration::from_millis(250);

type Section = (&'static str, fn(&Session, &mut Fields));

const SECTIONS: &[Section] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication),
    ("CPU", cpu),
    ("Cluster", |session, fields| fields.add("cluster_enabled", u8::from(session.port == Port::Cluster))),
    ("Shoal", shoal),
    ("Sources", sources),
    ("Warming", warming),
    ("Regions", regions),
];

struct Fields(String);

impl Fields {
    fn add(&mut self, name: &str, value: impl Display) {
        self.0 += &format!("{name}:{value}\r\n");
    }

    /// Also as `1.50M`.
    fn add_bytes(&mut self, name: &str, bytes: u64) {
        self.add(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(4);
        let (amount, unit) =
            (bytes as f64 / (1u64 << (10 * power)) as f64, ["B", "K", "M", "G", "T"][power as usize]);
        self.add(&format!("{name}_human"), format!("{amount:.*}{unit}", if power == 0 { 0 } else { 2 }));
    }
}

async fn info(session: &Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let named = |name: &str| args.from(1).any(|word| is(word, name));
    let all = args.len() == 1 || ["all", "default", "everything"].into_iter().any(named);
    let sections = SECTIONS.iter().filter(|(name, _)| all || named(name)).map(|(name, fill)| {
        let mut fields = Fields(format!("# {name}\r\n"));
        fill(session, &mut fields);
        fields.0
    });
    let mut sections: Vec<String> = sections.collect();
    if all || named("keyspace") {
        let wait = if named("keyspace") { session.node.hold_limit() } else { READY_CHECK_WAIT };
        sections.push(keyspace(session, wait).await.0);
    }
    reply.verbatim(&sections.join("\r\n"));
    Ok(())
}

fn server(session: &Session, fields: &mut Fields) {
    static RUN_ID: LazyLock<Sha> = LazyLock::new(|| Sha::of(&random_bytes::<20>()));
    let uptime = clock::uptime().as_secs();
    fields.add("redis_version", REDIS_VERSION);
    fields.add("shoal_version", env!("CARGO_PKG_VERSION"));
    fields.add("redis_mode", session.port.mode());
    fields.add("os", format!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    fields.add("arch_bits", usize::BITS);
    fields.add("process_id", std::process::id());
    fields.add("run_id", *RUN_ID);
    fields.add("tcp_port", session.local_port());
    fields.add("server_time_usec", clock::unix_time().as_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
}

fn clients(session: &Session, fields: &mut Fields) {
    let clients = session.node.clients.all();
    fields.add("connected_clients", clients.len());
    fields.add("maxclients", session.node.limits.connections);
    fields.add("blocked_clients", session.node.messaging.lines.blocked_clients());
    fields.add(
        "tracking_clients",
        clients.iter().filter(|client| client.profile.lock().tracking.is_some()).count(),
    );
    fields
        .add("pubsub_clients", clients.iter().filter(|client| client.profile.lock().is_subscribed()).count());
}

fn memory(session: &Session, fields: &mut Fields) {
    let (node, usage) = (session.node, session.node.store.usage());
    fields.add_bytes("used_memory", usage.used_bytes);
    if let Some(bytes) = vitals::resident_bytes() {
        fields.add_bytes("used_memory_rss", bytes);
    }
    fields.add_bytes("used_memory_peak", node.diagnostics.vitals.peak_bytes(usage.used_bytes));
    fields.add("used_memory_dataset", usage.used_bytes);
    let (scripts, script_bytes) = node.scripts.cache.usage();
    fields.add_bytes("used_memory_scripts", script_bytes as u64);
    fields.add("number_of_cached_scripts", scripts);
    fields.add_bytes("maxmemory", usage.budget_bytes);
    fields.add("maxmemory_policy", redis_policy(node.settings().eviction));
    let fragmentation = usage.resident_bytes.max(1) as f64 / usage.used_bytes.max(1) as f64;
    fields.add("mem_fragmentation_ratio", format!("{fragmentation:.2}"));
    fields.add("mem_clients_normal", node.pool.used_bytes());
    fields.add("shoal_compression_saved_bytes", usage.compressed_saved_bytes);
}

/// The nearest of Redis's names, since libraries act on them.
pub fn redis_policy(eviction: Eviction) -> &'static str {
    use EvictionPolicy as Policy;
    match (eviction.policy, eviction.only_with_ttl) {
        (Policy::None, _) => "noeviction",
        (Policy::Ttl, true) => "volatile-ttl",
        (Policy::Random, true) => "volatile-random",
        (Policy::Random, false) => "allkeys-random",
        (Policy::Adaptive | Policy::Lfu | Policy::CostAware, true) => "volatile-lfu",
        (Policy::Adaptive | Policy::Lfu | Policy::CostAware, false) => "allkeys-lfu",
        (Policy::Lru | Policy::LruK | Policy::Slru, true) => "volatile-lru",
        (Policy::Lru | Policy::LruK | Policy::Slru | Policy::Ttl, false) => "allkeys-lru",
    }
}

/// What Redis calls `appendonly`.
pub fn keeps_log(node: &Node) -> bool {
    node.settings().persistence.is_some_and(|persistence| persistence.mode == PersistenceMode::Log)
}

fn persistence(session: &Session, fields: &mut Fields) {
    let disk = session.node.cluster.as_ref().and_then(|cluster| cluster.disk.as_ref());
    let Figures { loading, saving, snapshots, unsaved } = disk.map(Disk::figures).unwrap_or_default();
    fields.add("loading", u8::from(loading));
    fields.add("async_loading", 0);
    fields.add("rdb_changes_since_last_save", u8::from(unsaved));
    fields.add("rdb_bgsave_in_progress", u8::from(saving));
    fields.add("rdb_saves", snapshots);
    fields.add("aof_enabled", u8::from(keeps_log(session.node)));
    fields.add("aof_rewrite_in_progress", 0);
}

fn stats(session: &Session, fields: &mut Fields) {
    let (node, vitals) = (session.node, &session.node.diagnostics.vitals);
    let counts = vitals.counts(node).into_iter();
    counts.filter(|(name, _)| !name.starts_with("shoal_")).for_each(|(name, count)| fields.add(name, count));
    fields.add("instantaneous_ops_per_sec", vitals.commands_per_second.load(Relaxed));
    fields.add("pubsub_channels", node.messaging.channels.len(Kind::Channel));
    fields.add("pubsub_patterns", node.messaging.channels.len(Kind::Pattern));
    fields.add("pubsubshard_channels", node.messaging.channels.len(Kind::Shard));
}

/// Copies belong to vnodes, not to nodes, so there is no replica to show.
fn replication(_: &Session, fields: &mut Fields) {
    fields.add("role", "master");
    fields.add("connected_slaves", 0);
    fields.add("master_repl_offset", 0);
}

fn role(_: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.array(3);
    reply.text("master");
    reply.integer(0);
    reply.array(0);
    Ok(())
}

fn cpu(_: &Session, fields: &mut Fields) {
    if let Some((user, system)) = vitals::cpu_seconds() {
        fields.add("used_cpu_sys", format!("{system:.6}"));
        fields.add("used_cpu_user", format!("{user:.6}"));
    }
}

async fn keyspace(session: &Session, wait: Duration) -> Fields {
    let answers = survey::answers(session, &[b"node.keyspace"], wait).await;
    let answers: Vec<Vec<Value>> = answers.into_iter().map(Value::into_elements).collect();
    let sum = |index: usize| answers.iter().filter_map(|counts| counts.get(index)?.integer()).sum::<i64>();
    let mut fields = Fields("# Keyspace\r\n".to_owned());
    let databases = if session.port == Port::Cluster { 1 } else { DATABASES.into() };
    for db in (0..databases).filter(|db| sum(2 * db) > 0) {
        fields.add(&format!("db{db}"), format!("keys={},expires={},avg_ttl=0", sum(2 * db), sum(2 * db + 1)));
    }
    fields
}

/// The keys of each database in this node's primaries, and how many expire. A vnode counts those
/// for all its databases together, so where it has several they are shared out.
fn node_keyspace(node: &'static Node, _: NodeId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut counts = [(0, 0.0); DATABASES as usize];
    for vnode in
        all_vnodes().filter(|vnode| node.cluster.as_ref().is_none_or(|cluster| cluster.leads(*vnode)))
    {
        let mut guard = node.store.lock(vnode);
        let table = guard.parts().0;
        let all = table.len() - crate::regions::KEPT.iter().map(|db| table.len_in(*db)).sum::<u64>();
        let mut uncounted = all;
        for (db, (keys, expiring)) in (0..).zip(&mut counts) {
            if uncounted == 0 {
                break;
            }
            let here = table.len_in(db);
            (*keys, uncounted) = (*keys + here, uncounted - here);
            *expiring += here as f64 * table.len_with_ttl() as f64 / all as f64;
        }
    }
    reply.array(2 * counts.len());
    for (keys, expiring) in counts {
        reply.count(keys as usize);
        reply.count(expiring.round() as usize);
    }
    Ok(())
}

fn shoal(session: &Session, fields: &mut Fields) {
    let node = session.node;
    fields.add("shoal_eviction_policy", node.settings().eviction.policy.name());
    fields.add("shoal_consistency", node.settings().consistency.name());
    fields.add("shoal_keys_held", node.store.usage().keys);
    fields.add("shoal_max_value_bytes", node.limits.value_bytes());
    for (factor, hit_rate) in node.store.miss_ratio_curve().into_iter().flatten() {
        fields.add(&format!("shoal_hit_rate_at_{:.0}pct_memory", factor * 100.0), format!("{hit_rate:.4}"));
    }
    let Some(cluster) = &node.cluster else { return };
    fields.add("shoal_node", &cluster.identity.name);
    fields.add("shoal_epoch", cluster.map().epoch);
    fields.add("shoal_primary_vnodes", cluster.primary_vnodes());
    fields.add("shoal_copies", cluster.copies());
    let lag = cluster.peers.contacts().iter().map(|contact| contact.lag).max().unwrap_or_default();
    fields.add("shoal_replication_lag_ms", lag.as_millis());
    let counts = node.diagnostics.vitals.counts(node).into_iter();
    counts.filter(|(name, _)| name.starts_with("shoal_")).for_each(|(name, count)| fields.add(name, count));
}

/// A line for each keyspace that has a source. The prefix is encoded as in a URL, to keep the line whole.
fn sources(session: &Session, fields: &mut Fields) {
    let plain = |byte: u8| byte.is_ascii_graphic() && !b"%,=".contains(&byte);
    let encode = |byte: u8| if plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") };
    let keyspaces = session.node.keyspaces.all();
    for (index, keyspace) in keyspaces.iter().filter(|keyspace| keyspace.source.is_some()).enumerate() {
        let prefix: String = keyspace.rule.prefix.bytes().map(encode).collect();
        let figures: Vec<String> = FIGURES
            .iter()
            .zip(keyspace.figures())
            .map(|((name, ..), count)| format!("{name}={count}"))
            .collect();
        fields.add(&format!("source{index}"), format!("prefix={prefix},{}", figures.join(",")));
    }
}

fn warming(session: &Session, fields: &mut Fields) {
    let warmer = &session.node.warmer;
    fields.add("warming_enabled", u8::from(warmer.is_on()));
    if !warmer.is_on() {
        return;
    }
    fields.add("warming_active", u8::from(warmer.is_cold()));
    fields.add("warming_hit_rate", format!("{:.2}", warmer.hit_rate()));
    let queue = warmer.queue.lock();
    let [historical, predictive] = queue.list_lengths();
    fields.add("warming_waiting", queue.waiting() + queue.running);
    fields.add("warming_lists", format!("historical={historical},predictive={predictive}"));
    drop(queue);
    for it in warmer.standings() {
        let figures =
            format!("loads={},used={},backing_off={}", it.loads, it.used, u8::from(it.is_backing_off));
        fields.add(&format!("warming_{}", it.reason.name()), figures);
    }
}

fn regions(session: &Session, fields: &mut Fields) {
    let Some(setup) = session.node.regions.setup() else { return };
    fields.add("region", setup.name());
    for peer in &setup.peers {
        let figures = crate::regions::FIGURES.iter().zip(peer.figures());
        let figures: String = figures.map(|((name, ..), count)| format!(",{name}={count}")).collect();
        fields.add(
            &format!("peer_{}", peer.name),
            format!("lag_ms={}{figures}", peer.report().lag.as_millis()),
        );
    }
}
