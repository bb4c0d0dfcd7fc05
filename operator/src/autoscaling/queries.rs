//! The PromQL behind each signal.
//!
//! A node that is scraped twice has two series, and so has one that came back at another address.
//! The defaults therefore take the largest for each `shoal_node` before they add up, and look no
//! further back than the window, by which time a replaced process has left it.

use std::time::Duration;

use shoal_crds::Queries;

pub struct Query {
    /// Its field under `prometheus.queries`.
    pub name: &'static str,
    pub text: String,
}

pub struct Rendered {
    pub hit_rate: Query,
    pub p99_latency: Query,
    pub cpu: Query,
    pub memory: Query,
    pub commands: Query,
    pub reads: Query,
    pub evictions: Query,
    pub projected_hit_rate: Query,
    pub nodes: Query,
    pub sample_age: Query,
}

const PRESENCE: &str = "shoal_commands_total{$selector}";

pub fn render(overrides: &Queries, namespace: &str, cluster: &str, window: Duration) -> Rendered {
    let (namespace, cluster) = (escape(namespace), escape(cluster));
    let values = [
        ("selector", format!(r#"shoal_namespace="{namespace}",shoal_cluster="{cluster}""#)),
        ("window", format!("{}ms", window.as_millis())),
        ("namespace", namespace),
        ("cluster", cluster),
    ];
    let query = |name, own: &Option<String>, default: String| Query {
        name,
        text: fill(own.as_ref().unwrap_or(&default), &values),
    };
    let (hits, node_reads) =
        (total(rate("hits_total")), format!("({} + {})", rate("hits_total"), rate("misses_total")));
    let reads = total(node_reads.clone());
    let cpu = format!("{} / {}", total(rate("cpu_seconds_total")), total(gauge("cpu_requested_cores")));
    let memory = format!("{} / {}", total(gauge("memory_used_bytes")), total(gauge("memory_budget_bytes")));
    let nodes = format!("count(count by (shoal_node) ({PRESENCE} and {PRESENCE} offset $window))");
    let age = format!("max(min by (shoal_node) (time() - timestamp({PRESENCE})))");
    Rendered {
        hit_rate: query("hitRate", &overrides.hit_rate, format!("{hits} / ({reads} > 0) or 0 * {reads} + 1")),
        p99_latency: query("p99Latency", &overrides.p99_latency, p99_latency()),
        cpu: query("cpu", &overrides.cpu, cpu),
        memory: query("memory", &overrides.memory, memory),
        commands: query("commands", &overrides.commands, total(rate("commands_total"))),
        reads: query("reads", &overrides.reads, reads),
        evictions: query("evictions", &overrides.evictions, total(rate("evicted_keys_total"))),
        projected_hit_rate: query("projectedHitRate", &overrides.projected_hit_rate, curve(&node_reads)),
        nodes: query("nodes", &overrides.nodes, nodes),
        sample_age: query("sampleAge", &overrides.sample_age, age),
    }
}

fn rate(metric: &str) -> String {
    format!("max by (shoal_node) (rate(shoal_{metric}{{$selector}}[$window]))")
}

fn gauge(metric: &str) -> String {
    format!("max by (shoal_node) (last_over_time(shoal_{metric}{{$selector}}[$window]))")
}

fn total(by_node: String) -> String {
    format!("sum({by_node})")
}

/// Without requests the quantile is NaN, which fails the comparison.
fn p99_latency() -> String {
    let buckets = "max by (shoal_node, le) (rate(shoal_request_duration_seconds_bucket{$selector}[$window]))";
    let count = total(rate("request_duration_seconds_count"));
    format!("histogram_quantile(0.99, sum by (le) ({buckets})) >= 0 or 0 * {count}")
}

/// The mean of the nodes' curves, each weighted by its reads.
fn curve(reads: &str) -> String {
    let curves =
        "max by (shoal_node, memory_factor) (last_over_time(shoal_projected_hit_ratio{$selector}[$window]))";
    format!(
        "sum by (memory_factor) ({curves} * on (shoal_node) group_left () {reads}) \
         / on () group_left () (sum({reads} and on (shoal_node) {curves}) > 0)"
    )
}

/// For the inside of a string in double quotes.
fn escape(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n")
}

/// In one pass, so that a value is never searched for names. Any other `$`, as in `label_replace`, stays.
fn fill(template: &str, values: &[(&str, String)]) -> String {
    let mut pieces = template.split('$');
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |text, piece| {
        let (word, rest) =
            piece.split_at(piece.find(|it: char| !it.is_alphanumeric()).unwrap_or(piece.len()));
        match values.iter().find(|(name, _)| *name == word) {
            Some((_, value)) => text + value + rest,
            None => text + "$" + piece,
        }
    })
}

#[cfg(test)]
mod tests;
