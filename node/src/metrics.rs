//! The node's figures in Prometheus's text format.

use std::fmt::Display;

use crate::node::Node;
use crate::stats::Counter;

/// Each counter's name in INFO, its metric, and what it counts.
#[rustfmt::skip]
pub const COUNTERS: &[(Counter, &str, &str, &str)] = &[
    (Counter::Connections, "total_connections_received", "connections", "Client connections accepted."),
    (Counter::Commands, "total_commands_processed", "commands", "Commands received from clients."),
    (Counter::RejectedConnections, "rejected_connections", "rejected_connections", "Connections refused at the limit."),
    (Counter::StalledConnections, "client_output_buffer_limit_disconnections", "stalled_connections", "Clients cut off for not reading."),
    (Counter::Expired, "expired_keys", "expired_keys", "Keys that this node expired as their primary."),
    (Counter::Evicted, "evicted_keys", "evicted_keys", "Keys that this node evicted as their primary."),
    (Counter::Hits, "keyspace_hits", "hits", "Reads that found their key."),
    (Counter::Misses, "keyspace_misses", "misses", "Reads that did not find their key."),
    (Counter::DroppedFromReplicas, "shoal_dropped_replica_keys", "dropped_replica_keys", "Keys dropped from replicas for lack of memory."),
    (Counter::Forwarded, "shoal_forwarded_requests", "forwarded_requests", "Requests sent on to another node."),
    (Counter::SnapshotBytes, "shoal_snapshot_bytes", "snapshot_bytes", "Bytes sent to fill other copies."),
    (Counter::BadChecksums, "shoal_bad_checksums", "bad_checksums", "Snapshot chunks that failed their checksum."),
    (Counter::BacklogOverflows, "shoal_backlog_overflows", "backlog_overflows", "Backlogs dropped because a peer fell too far behind."),
    (Counter::Differences, "shoal_anti_entropy_differences", "anti_entropy_differences", "Ranges found to differ from the primary's."),
    (Counter::Repairs, "shoal_anti_entropy_repairs", "anti_entropy_repairs", "Ranges replaced with the primary's."),
];

pub fn render(node: &Node) -> String {
    let mut page = Page::default();
    for (counter, _, name, help) in COUNTERS {
        page.family(&format!("{name}_total"), "counter", help, [(String::new(), node.stats.get(*counter))]);
    }
    let usage = node.store.usage();
    page.gauge("keys", "Keys in all copies on this node.", usage.keys);
    page.gauge("memory_used_bytes", "Memory of entries and their index.", usage.used_bytes);
    page.gauge("memory_budget_bytes", "Memory allowed for entries and their index.", usage.budget_bytes);
    page.gauge("connected_clients", "Open client connections.", node.clients.len());
    let curve = node.store.miss_ratio_curve().into_iter().flatten();
    let curve = curve.map(|(factor, rate)| (format!("{{memory_factor=\"{factor}\"}}"), rate));
    page.family("projected_hit_ratio", "gauge", "The hit rate with this multiple of the memory.", curve);
    if let Some(cluster) = &node.cluster {
        page.gauge("map_epoch", "The epoch of the map in force.", cluster.map().epoch);
        let lags = cluster.peers.contacts().into_iter();
        let lags = lags.map(|contact| (format!("{{peer=\"{}\"}}", contact.node), contact.lag.as_secs_f64()));
        page.family(
            "replication_lag_seconds",
            "gauge",
            "The age of the oldest message that a peer has not confirmed.",
            lags,
        );
    }
    page.0
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, "gauge", help, [(String::new(), value)]);
    }

    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        self.0 += &format!("# HELP shoal_{name} {help}\n# TYPE shoal_{name} {kind}\n");
        self.0.extend(samples.into_iter().map(|(labels, value)| format!("shoal_{name}{labels} {value}\n")));
    }
}
