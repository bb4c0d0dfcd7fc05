//! The default queries, run by `promtool` on series made to order.

use std::process::Command;

use serde_json::{Value, json};

use super::*;

const NAMESPACE: &str = "a\"b\\$window";

fn defaults() -> Rendered {
    render(&Queries::default(), NAMESPACE, "demo", Duration::from_secs(60))
}

/// One sample a second, `length` seconds long, after `delay` seconds. With a `load` of 1 a node
/// serves 100 reads a second with half of its CPU.
fn node(labels: &str, load: f64, delay: usize, length: usize) -> Vec<Value> {
    let counters = [
        ("hits_total{", 80.0),
        ("misses_total{", 20.0),
        ("commands_total{", 120.0),
        ("evicted_keys_total{", 4.0),
        ("cpu_seconds_total{", 0.25),
        ("request_duration_seconds_count{", 120.0),
        (r#"request_duration_seconds_bucket{le="1","#, 120.0),
        (r#"request_duration_seconds_bucket{le="+Inf","#, 120.0),
    ];
    let gauges = [
        ("cpu_requested_cores{", 0.5),
        ("memory_used_bytes{", 250.0 * load),
        ("memory_budget_bytes{", 1000.0),
        (r#"projected_hit_ratio{memory_factor="2","#, 0.25 * load),
    ];
    let counters = counters.map(|(name, rate)| (name, 0.0, rate * load));
    let series = |(name, start, rise)| {
        let values = format!("{}{start}+{rise}x{length}", "_ ".repeat(delay));
        json!({"series": format!("shoal_{name}{labels}}}"), "values": values})
    };
    counters.into_iter().chain(gauges.map(|(name, value)| (name, value, 0.0))).map(series).collect()
}

fn ours(node: u8, instance: &str) -> String {
    format!(r#"shoal_namespace={NAMESPACE:?},shoal_cluster="demo",shoal_node="{node}",instance="{instance}""#)
}

/// Each query's value after 200 seconds.
fn check(nodes: &[Vec<Value>], expected: &[(&Query, Option<f64>)]) {
    let test = |(query, value): &(&Query, Option<f64>)| {
        let samples: Vec<_> =
            value.iter().map(|value| json!({"labels": "{}", "value": (value * 1e3).round()})).collect();
        json!({"expr": format!("round(1000 * sum({}))", query.text), "eval_time": "200s", "exp_samples": samples})
    };
    let tests: Vec<_> = expected.iter().map(test).collect();
    let group = json!({"interval": "1s", "input_series": nodes.concat(), "promql_expr_test": tests});
    let file = tempfile::NamedTempFile::new().unwrap();
    // promtool loads samples only up to the last evaluation.
    let unit = json!({"evaluation_interval": "100s", "tests": [group]});
    std::fs::write(&file, shoal_crds::yaml::write(&unit)).unwrap();
    let run = Command::new("promtool").args(["test", "rules"]).arg(file.path()).output();
    let run = run.expect("promtool, which comes with Prometheus");
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&[run.stdout, run.stderr].concat()));
}

#[test]
fn a_node_counts_once_when_it_is_scraped_twice_or_has_been_replaced() {
    let nodes = [
        node(&ours(0, "by-pod"), 1.0, 0, 200),
        node(&ours(0, "by-service"), 1.0, 0, 200),
        node(&ours(1, "before"), 4.0, 0, 130),
        node(&ours(1, "after"), 3.0, 135, 65),
        node(r#"shoal_namespace="other",shoal_cluster="demo",shoal_node="2""#, 4.0, 0, 200),
    ];
    let all = defaults();
    let expected = [
        (&all.hit_rate, 0.8),
        (&all.p99_latency, 0.99),
        (&all.cpu, 1.0),
        (&all.memory, 0.5),
        (&all.commands, 480.0),
        (&all.reads, 400.0),
        (&all.evictions, 16.0),
        (&all.projected_hit_rate, 0.625),
        (&all.nodes, 2.0),
        (&all.sample_age, 0.0),
    ];
    check(&nodes, &expected.map(|(query, value)| (query, Some(value))));
}

#[test]
fn an_idle_cluster_has_numbers_and_an_unknown_one_has_none() {
    let all = defaults();
    let idle = [(&all.hit_rate, Some(1.0)), (&all.p99_latency, Some(0.0)), (&all.projected_hit_rate, None)];
    check(&[node(&ours(0, "a"), 0.0, 0, 200)], &idle);
    check(&[], &idle.map(|(query, _)| (query, None)));
}

#[test]
fn a_node_that_is_new_or_no_longer_scraped_shows() {
    let all = defaults();
    let nodes = [node(&ours(0, "old"), 1.0, 0, 150), node(&ours(1, "new"), 1.0, 170, 30)];
    check(&nodes, &[(&all.nodes, Some(1.0)), (&all.sample_age, Some(50.0))]);
}

#[test]
fn an_override_gets_the_names_and_keeps_other_dollars() {
    let cpu = r#"label_replace(x{a="$namespace",b=~"$cluster-.*$"}[$window], "c", "$1$clusters")"#;
    let overrides = Queries { cpu: Some(cpu.into()), ..Queries::default() };
    assert_eq!(
        render(&overrides, NAMESPACE, "demo", Duration::from_secs(2)).cpu.text,
        r#"label_replace(x{a="a\"b\\$window",b=~"demo-.*$"}[2000ms], "c", "$1$clusters")"#
    );
}
