//! `INFO`: this node's figures, under the names that tools look for in Redis.

use std::fmt::Display;

use shoal_map::{Eviction, EvictionPolicy};
use shoal_resp::{Args, Reply};

use super::{Command, Error, Flags, is};
use crate::client::{Port, Session};
use crate::clock;
use crate::metrics::COUNTERS;

/// The version of Redis whose commands and replies a node follows.
pub const REDIS_VERSION: &str = "7.2.0";

pub const COMMANDS: &[Command] = &[Command::session("info", -1, Flags::NONE, info)];

const SECTIONS: &[(&str, fn(&Session, &mut Fields))] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Stats", stats),
    ("Replication", |_, fields| fields.add("role", "master")),
    ("Cluster", |session, fields| fields.add("cluster_enabled", u8::from(session.port == Port::Cluster))),
    ("Shoal", shoal),
];

struct Fields(String);

impl Fields {
    fn add(&mut self, name: &str, value: impl Display) {
        self.0 += &format!("{name}:{value}\r\n");
    }
}

fn info(session: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let named = |name: &str| args.from(1).any(|word| is(word, name));
    let all = args.len() == 1 || ["all", "default", "everything"].into_iter().any(named);
    let sections = SECTIONS.iter().filter(|(name, _)| all || named(name)).map(|(name, fill)| {
        let mut fields = Fields(format!("# {name}\r\n"));
        fill(session, &mut fields);
        fields.0
    });
    reply.verbatim(&sections.collect::<Vec<_>>().join("\r\n"));
    Ok(())
}

fn server(session: &Session, fields: &mut Fields) {
    fields.add("redis_version", REDIS_VERSION);
    fields.add("shoal_version", env!("CARGO_PKG_VERSION"));
    fields.add("redis_mode", session.port.mode());
    fields.add("arch_bits", usize::BITS);
    fields.add("process_id", std::process::id());
    fields.add("tcp_port", session.node.port);
    fields.add("uptime_in_seconds", clock::uptime().as_secs());
}

fn clients(session: &Session, fields: &mut Fields) {
    fields.add("connected_clients", session.node.clients.len());
    fields.add("maxclients", session.node.limits.connections);
}

fn memory(session: &Session, fields: &mut Fields) {
    let (node, usage) = (session.node, session.node.store.usage());
    fields.add("used_memory", usage.used_bytes);
    fields.add("maxmemory", usage.budget_bytes);
    fields.add("maxmemory_policy", redis_policy(node.settings().eviction));
    fields.add("mem_clients_normal", node.pool.used_bytes());
    fields.add("shoal_compression_saved_bytes", usage.compressed_saved_bytes);
}

/// The nearest of Redis's names, since libraries act on them.
fn redis_policy(eviction: Eviction) -> &'static str {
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

fn stats(session: &Session, fields: &mut Fields) {
    for (counter, name, ..) in COUNTERS.iter().filter(|(_, name, ..)| !name.starts_with("shoal_")) {
        fields.add(name, session.node.stats.get(*counter));
    }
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
    for (counter, name, ..) in COUNTERS.iter().filter(|(_, name, ..)| name.starts_with("shoal_")) {
        fields.add(name, node.stats.get(*counter));
    }
}
