//! The node's figures in Prometheus's text format.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use shoal_telemetry::{Kind, Page};

use crate::cluster::Cluster;
use crate::diagnostics::vitals;
use crate::encryption::Census;
use crate::flags::Description;
use crate::node::Node;
use crate::stats::{Counter, Figure};
use crate::warming::Standing;
use crate::{clock, data, keyspaces, regions};

/// Each counter's name in INFO, its metric, and what it counts.
#[rustfmt::skip]
pub const COUNTERS: &[(Counter, &str, &str, &str)] = &[
    (Counter::Connections, "total_connections_received", "connections", "Client connections accepted."),
    (Counter::Commands, "total_commands_processed", "commands", "Commands received from clients."),
    (Counter::RejectedConnections, "rejected_connections", "rejected_connections", "Connections refused at the limit."),
    (Counter::StalledConnections, "client_output_buffer_limit_disconnections", "stalled_connections", "Clients cut off for not reading."),
    (Counter::FailedLogins, "acl_access_denied_auth", "failed_logins", "Logins with a wrong user or password."),
    (Counter::RefusedCommands, "acl_access_denied_cmd", "refused_commands", "Commands refused for want of a login or a right."),
    (Counter::TlsConnections, "shoal_tls_connections", "tls_connections", "TLS handshakes completed with clients."),
    (Counter::PlaintextConnections, "shoal_plaintext_connections", "plaintext_connections", "Clients of a cluster that began in plaintext."),
    (Counter::TlsRefusals, "shoal_tls_refusals", "tls_refusals", "Clients whose handshake failed, or whom the TLS mode kept out."),
    (Counter::Expired, "expired_keys", "expired_keys", "Keys that this node expired as their primary."),
    (Counter::Evicted, "evicted_keys", "evicted_keys", "Keys that this node evicted as their primary."),
    (Counter::Hits, "keyspace_hits", "hits", "Reads that found their key."),
    (Counter::Misses, "keyspace_misses", "misses", "Reads that did not find their key."),
    (Counter::DroppedFromReplicas, "shoal_dropped_replica_keys", "dropped_replica_keys", "Keys dropped from replicas for lack of memory."),
    (Counter::Forwarded, "shoal_forwarded_requests", "forwarded_requests", "Requests sent on to another node."),
    (Counter::HotReads, "shoal_hot_reads", "hot_reads", "Reads answered from a copy of a hot key."),
    (Counter::SnapshotBytes, "shoal_snapshot_bytes", "snapshot_bytes", "Bytes sent to fill other copies."),
    (Counter::BadChecksums, "shoal_bad_checksums", "bad_checksums", "Snapshot chunks that failed their checksum."),
    (Counter::BacklogOverflows, "shoal_backlog_overflows", "backlog_overflows", "Backlogs dropped because a peer fell too far behind."),
    (Counter::Differences, "shoal_anti_entropy_differences", "anti_entropy_differences", "Ranges found to differ from the primary's."),
    (Counter::Repairs, "shoal_anti_entropy_repairs", "anti_entropy_repairs", "Ranges replaced with the primary's."),
];

#[derive(Clone)]
pub struct Exporter {
    description: Description,
    /// Since the Unix epoch.
    started: Duration,
}

impl Exporter {
    pub fn new(description: Description) -> Self {
        Self { description, started: clock::unix_time().saturating_sub(clock::uptime()) }
    }

    pub fn render(&self, node: &Node, cluster: &Cluster) -> String {
        let Description { namespace, cluster_name, .. } = &self.description;
        let mut page = Page::new(&[
            ("shoal_namespace", namespace),
            ("shoal_cluster", cluster_name.as_ref().unwrap_or(&cluster.identity.cluster)),
            ("shoal_node", &cluster.identity.name),
        ]);
        self.process(&mut page);
        traffic(&mut page, node);
        memory(&mut page, node);
        membership(&mut page, cluster);
        hot_keys(&mut page, cluster);
        cluster.disk.iter().for_each(|disk| disk.measure(&mut page));
        sources(&mut page, node);
        warming(&mut page, node);
        encryption(&mut page, node);
        regions(&mut page, node);
        page.finish()
    }

    fn process(&self, page: &mut Page) {
        page.family("build_info", Kind::Gauge, "The node's version, as a label.")
            .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
        page.gauge("start_time_seconds", "When the process started, in Unix time.", self.started.as_secs());
        let cpu = Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
        page.counter("cpu_seconds_total", "CPU time of the process, user and system.", cpu.as_secs_f64());
        if let Some(millicores) = self.description.cpu_millicores {
            page.gauge(
                "cpu_requested_cores",
                "The CPU set aside for this node.",
                f64::from(millicores) / 1e3,
            );
        }
    }
}

fn traffic(page: &mut Page, node: &Node) {
    for (counter, _, name, help) in COUNTERS {
        page.counter(&format!("{name}_total"), help, node.stats.get(*counter));
    }
    let latency = &node.diagnostics.latency;
    let help = "From starting a command to having its reply, forwarding and the quorum included.";
    page.histogram("request_duration_seconds", help, &latency.buckets(), latency.sum_seconds());
    page.gauge("connected_clients", "Open client connections.", node.clients.len());
    page.gauge("max_clients", "The limit on client connections.", node.limits.connections);
    if let Some(expiry) = node.tls.expiry() {
        let help = "When the certificate of the client ports expires, in Unix time.";
        page.gauge("tls_expiry_timestamp_seconds", help, expiry.as_secs());
    }
}

fn memory(page: &mut Page, node: &Node) {
    let usage = node.store.usage();
    page.gauge("keys", "Keys in all copies on this node.", usage.keys);
    page.gauge("primary_keys", "Keys that this node is the primary of.", usage.primary_keys);
    page.gauge("memory_used_bytes", "Memory of entries and their index.", usage.used_bytes);
    page.gauge("memory_budget_bytes", "Memory allowed for entries and their index.", usage.budget_bytes);
    if let Some(bytes) = vitals::resident_bytes() {
        page.gauge("memory_resident_bytes", "Memory of the whole process.", bytes);
    }
    page.gauge("memory_limit_bytes", "Memory allowed for the whole process.", node.limits.memory_bytes);
    page.gauge(
        "evicts_any_key",
        "Whether any key may go to make room.",
        u8::from(data::evicts_anything(node)),
    );
    let mut curve =
        page.family("projected_hit_ratio", Kind::Gauge, "The hit rate with this multiple of the memory.");
    for (factor, rate) in node.store.miss_ratio_curve().into_iter().flatten() {
        curve.sample(&[("memory_factor", &factor.to_string())], rate);
    }
}

fn membership(page: &mut Page, cluster: &Cluster) {
    let (map, me) = (cluster.map(), cluster.me());
    page.gauge("ready", "Whether new clients should be sent here.", u8::from(cluster.readiness().is_ok()));
    page.gauge("map_epoch", "The epoch of the map in force.", map.epoch);
    page.gauge("primary_vnodes", "Vnodes that this node is the primary of.", cluster.primary_vnodes());
    page.gauge("copies", "Vnodes that this node has a copy of.", cluster.copies());
    let filling = map.vnodes.iter().filter(|vnode| vnode.learners.contains(me)).count();
    page.gauge("filling_copies", "Copies on this node that a move or a repair is filling.", filling);
    let help = "The age of the oldest message that a peer has not confirmed.";
    let mut lags = page.family("replication_lag_seconds", Kind::Gauge, help);
    for contact in cluster.peers.contacts() {
        if let Some(peer) = map.member(contact.node) {
            lags.sample(&[("peer", &peer.name)], contact.lag.as_secs_f64());
        }
    }
}

fn hot_keys(page: &mut Page, cluster: &Cluster) {
    let copies = &cluster.hot.copies;
    page.gauge("hot_keys", "Hot keys in the whole cluster, as this node knows them.", copies.list().len());
    page.gauge("hot_copy_bytes", "Memory of this node's copies of hot keys.", copies.bytes());
}

fn encryption(page: &mut Page, node: &Node) {
    let help = "Strings in this node's copies that wait to be sealed, resealed or unsealed.";
    page.gauge("encryption_outdated_values", help, Census::last_outdated(node));
}

fn sources(page: &mut Page, node: &Node) {
    let keyspaces = node.keyspaces.all();
    let with_source = keyspaces.iter().filter(|keyspace| keyspace.source.is_some());
    let rows: Vec<_> = with_source.map(|it| (it.rule.prefix.as_str(), it.figures())).collect();
    if !rows.is_empty() {
        table(page, &keyspaces::FIGURES, "keyspace", &rows);
    }
}

/// A family for each of `figures`, with a sample for each row. A row begins with its value of `label`.
fn table<const N: usize>(page: &mut Page, figures: &[Figure; N], label: &str, rows: &[(&str, [u64; N])]) {
    for (index, (_, name, help)) in figures.iter().enumerate() {
        let kind = if name.ends_with("_total") { Kind::Counter } else { Kind::Gauge };
        let mut family = page.family(name, kind, help);
        rows.iter().for_each(|(row, values)| family.sample(&[(label, row)], values[index]));
    }
}

fn warming(page: &mut Page, node: &Node) {
    if !node.warmer.is_on() {
        return;
    }
    page.gauge("warming_active", "Whether this node is warming.", u8::from(node.warmer.is_cold()));
    let standings = node.warmer.standings();
    let mut by_reason = |name, kind, help, figure: fn(&Standing) -> u64| {
        let mut family = page.family(name, kind, help);
        for standing in &standings {
            family.sample(&[("reason", standing.reason.name())], figure(standing));
        }
    };
    by_reason("warming_loads_total", Kind::Counter, "Keys that warming set out to load.", |it| it.loads);
    by_reason("warming_used_total", Kind::Counter, "Those of them that a client then read.", |it| it.used);
    by_reason("warming_backing_off", Kind::Gauge, "Whether too few were.", |it| it.is_backing_off.into());
}

fn regions(page: &mut Page, node: &Node) {
    let Some(setup) = node.regions.setup() else { return };
    let help = "How far this region may be behind a peer.";
    page.gauge("region_max_staleness_seconds", help, setup.max_staleness().as_secs_f64());
    let mut lags = page.family("region_lag_seconds", Kind::Gauge, "How far this region is behind a peer.");
    setup.peers.iter().for_each(|peer| lags.sample(&[("peer", &peer.name)], peer.report().lag.as_secs_f64()));
    let rows: Vec<_> = setup.peers.iter().map(|peer| (peer.name.as_str(), peer.figures())).collect();
    table(page, &regions::FIGURES, "peer", &rows);
}
