//! What Prometheus gets from nodes and the operator, and the alerts and the dashboard that rest on it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_crds::yaml;
use shoal_e2e::{Background, Dataset, Reply, eventually, throughout};

use crate::support::{Dev, Ports, Prometheus, http_get, manifest, send};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../manifests/monitoring");
const MANUAL: &str = include_str!("../../../docs/monitoring.md");

fn page(port: u16) -> Result<String> {
    let response = http_get(port, "/metrics")?;
    ensure!(response.starts_with("HTTP/1.1 200"), "{response}");
    Ok(response.split_once("\r\n\r\n").unwrap_or_default().1.to_owned())
}

/// The one series of `shoal_NAME` whose labels contain `label`.
fn value(port: u16, name: &str, label: &str) -> Result<f64> {
    let (page, start) = (page(port)?, format!("shoal_{name}{{"));
    let found: Vec<_> =
        page.lines().filter(|line| line.starts_with(&start) && line.contains(label)).collect();
    ensure!(found.len() == 1, "{name} with {label:?} has the series {found:?}");
    Ok(found[0].rsplit(' ').next().unwrap_or_default().parse()?)
}

fn wait_for_value(port: u16, name: &str, label: &str, check: impl Fn(f64) -> bool) -> Result<()> {
    eventually(|| {
        let value = value(port, name, label)?;
        ensure!(check(value), "{name} with {label:?} is {value}");
        Ok(())
    })
}

fn promtool(arguments: &[&str], input: impl Into<Stdio>) -> Result<()> {
    let output = Command::new("promtool").args(arguments).current_dir(FOLDER).stdin(input).output();
    let output = output.context("cannot run promtool: install the package prometheus")?;
    let said = String::from_utf8([output.stdout, output.stderr].concat())?;
    ensure!(output.status.success(), "promtool {arguments:?}: {said}");
    Ok(())
}

fn read(file: &str) -> Result<Value> {
    Ok(yaml::read(&fs::read_to_string(format!("{FOLDER}/{file}"))?)?.remove(0))
}

/// The value of every field with this name, at any depth.
fn fields<'a>(value: &'a Value, name: &str) -> Vec<&'a Value> {
    let items = value.as_array().into_iter().flatten();
    let members = value.as_object().into_iter().flat_map(|object| object.values());
    value.get(name).into_iter().chain(items.chain(members).flat_map(|inner| fields(inner, name))).collect()
}

fn texts(value: &Value, name: &str) -> Vec<String> {
    fields(value, name).into_iter().filter_map(Value::as_str).map(str::to_owned).collect()
}

#[test]
fn every_alert_is_shown_firing_and_quiet_and_is_in_the_manual() -> Result<()> {
    promtool(&["check", "rules", "--lint-fatal", "alerts.yaml"], Stdio::null())?;
    promtool(&["test", "rules", "alerts-test.yaml"], Stdio::null())?;
    let (rules, tests) = (read("alerts.yaml")?, read("alerts-test.yaml")?);
    assert_eq!(read("prometheus-rule.yaml")?["spec"], rules);

    let cases = fields(&tests, "alert_rule_test").into_iter().filter_map(Value::as_array).flatten();
    let shown: BTreeSet<_> =
        cases.map(|it| (it["alertname"].as_str(), it["exp_alerts"] != json!([]))).collect();
    for alert in texts(&rules, "alert") {
        assert!([true, false].iter().all(|fires| shown.contains(&(Some(&alert), *fires))), "{alert}");
        assert!(MANUAL.contains(&format!("`{alert}`")), "{alert} is not in docs/monitoring.md");
    }
    Ok(())
}

#[test]
fn a_real_prometheus_has_data_for_the_dashboard_and_the_alerts() -> Result<()> {
    let ports = Ports::claim()?;
    let scraped = [ports.operator(), ports.node(0).http_port(), ports.node(1).http_port()];
    let prometheus = Prometheus::start(&scraped)?;
    let source = json!({"url": prometheus.url(), "interval": "1s", "window": "6s"});
    let spec = json!({"nodes": 2, "cpu": "250m", "autoscaling": {"mode": "recommend", "prometheus": source}});
    let mut dev = Dev::spawn(spec, ports, |_| {})?;
    dev.wait_ready()?;
    // A peer that never answers has its series too.
    let address = format!("127.0.0.1:{}", dev.ports.base + 8);
    let peer = json!({"name": "us", "address": address, "caFrom": crate::support::secret("ca")});
    dev.edit_secret(json!({"ca": dev.ca()?}))?;
    dev.apply(json!({"regions": {"name": "eu", "peers": [peer]}, "keyspaces": [{"prefix": "", "regions": "local"}]}))?;
    let mut client = dev.node(0).client()?;
    Dataset::SMALL.write(&mut client)?;
    let half_there = Dataset { keys: 2 * Dataset::SMALL.keys, ..Dataset::SMALL };
    let reads = Background::start(client, Duration::from_millis(200), move |client| {
        half_there.missing(client).map(|_| true)
    });

    for expression in dashboard_queries()?.into_iter().chain(alert_selectors()?) {
        eventually(|| {
            let found = prometheus.query(&expression)?;
            ensure!(found.iter().any(|series| series.value.is_finite()), "{expression} gives {found:?}");
            Ok(())
        })?;
    }
    reads.finish()?;
    verify_figures(&prometheus)?;
    scraped.into_iter().try_for_each(|port| verify_page(&dev, port))
}

/// Those of its panels and of its variables, filled in as Grafana would.
fn dashboard_queries() -> Result<Vec<String>> {
    let dashboard: Value = serde_json::from_reader(File::open(format!("{FOLDER}/dashboard.json"))?)?;
    let mut queries = texts(&dashboard, "expr");
    ensure!(!queries.is_empty(), "the dashboard has no queries");
    for query in texts(&dashboard["templating"], "query").iter().filter(|query| *query != "prometheus") {
        let parts =
            query.strip_prefix("label_values(").and_then(|it| it.strip_suffix(')')?.rsplit_once(", "));
        let (series, label) = parts.with_context(|| format!("cannot try {query}"))?;
        queries.push(format!(r#"{series} and on ({label}) {{{label}=~"default|demo"}}"#));
    }
    let values = [("$namespace", "default"), ("$cluster", "demo"), ("$__rate_interval", "1m")];
    let fill = |query| values.iter().fold(query, |query: String, (name, value)| query.replace(name, value));
    Ok(queries.into_iter().map(fill).collect())
}

/// Every metric that an alert names, with the labels that it selects by.
fn alert_selectors() -> Result<BTreeSet<String>> {
    let expressions = texts(&read("alerts.yaml")?, "expr");
    let words =
        expressions.iter().flat_map(|it| it.split(|c: char| c.is_whitespace() || "()[],".contains(c)));
    let is_label = |word| ["shoal_namespace", "shoal_cluster", "shoal_node"].contains(&word);
    Ok(words.filter(|word| word.starts_with("shoal_") && !is_label(*word)).map(str::to_owned).collect())
}

fn verify_figures(prometheus: &Prometheus) -> Result<()> {
    for (expression, expected) in [
        ("sum(shoal_primary_keys)", 2000.0),
        ("sum(shoal_keys)", 4000.0),
        ("sum(shoal_primary_vnodes)", 16384.0),
        ("sum(shoal_copies)", 32768.0),
        ("sum(shoal_cpu_requested_cores)", 0.5),
        ("count(shoal_cpu_seconds_total > 0)", 2.0),
        // Reads are sent again, and so run twice, when their primary is silent for half a second.
        ("round(sum(shoal_hits_total) / sum(shoal_misses_total), 0.125)", 1.0),
        ("sum(shoal_request_duration_seconds_count) / sum(shoal_commands_total)", 1.0),
        (r#"count(shoal_projected_hit_ratio{memory_factor=~"0.5|0.75|1|1.5|2"})"#, 10.0),
        (r#"count(shoal_replication_lag_seconds{shoal_node="demo-0", peer="demo-1"})"#, 1.0),
        ("shoal_operator_leader + on () shoal_operator_ready_nodes", 3.0),
    ] {
        eventually(|| {
            let found = prometheus.query(expression)?;
            ensure!(found.len() == 1 && found[0].value == expected, "{expression} gives {found:?}");
            Ok(())
        })?;
    }
    for series in
        prometheus.query(r#"{__name__=~"shoal_.+", __name__!~"shoal_operator_(leader|build_info)"}"#)?
    {
        let label = |name: &str| series.labels.get(name).map(String::as_str).unwrap_or_default();
        assert_eq!((label("shoal_namespace"), label("shoal_cluster")), ("default", "demo"), "{series:?}");
        let of_operator = label("__name__").starts_with("shoal_operator_");
        assert_eq!(label("shoal_node").is_empty(), of_operator, "{series:?}");
    }
    Ok(())
}

/// It keeps to Prometheus's conventions, and the manual has each of its metrics.
fn verify_page(dev: &Dev, port: u16) -> Result<()> {
    let (page, file) = (page(port)?, dev.path("page.txt"));
    fs::write(&file, &page)?;
    promtool(&["check", "metrics"], File::open(file)?)?;
    for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        ensure!(MANUAL.contains(&format!("`{name}`")), "{name} is not in docs/monitoring.md");
    }
    Ok(())
}

#[test]
fn latency_includes_forwarding_and_the_quorum_and_leaves_out_blocking() -> Result<()> {
    const HELD: Duration = Duration::from_secs(1);
    // At the other levels, the replica would answer for a silent primary.
    let dev = Dev::start(json!({"nodes": 2, "replication": {"consistency": "strong"}}))?;
    let (own, others) = (dev.node(0).own_tag()?, dev.node(1).own_tag()?);
    let (port, mut client) = (dev.node(0).http_port(), dev.node(0).client()?);
    let count = || value(port, "request_duration_seconds_count", "");
    let slow =
        || Ok::<_, anyhow::Error>(count()? - value(port, "request_duration_seconds_bucket", "\"0.25\"")?);

    let before = count()?;
    assert_eq!(client.call(&["BLPOP", &own, "0.3"])?, Reply::Nil);
    assert_eq!(client.call(&["MSET", &own, "1", &others, "2"])?, Reply::ok());
    assert_eq!(count()?, before + 1.0);

    for command in [&["SET", &own, "3"][..], &["GET", &others]] {
        let (before, total) = (slow()?, value(port, "request_duration_seconds_sum", "")?);
        dev.signal_node(Signal::STOP, 1)?;
        wait_for_value(port, "replication_lag_seconds", "demo-1", |lag| lag > 0.2)?;
        let (started, counted) = (Instant::now(), count()?);
        client.send(&[command; 3])?;
        throughout(HELD, || (count()? == counted).then_some(()).context("it did not wait"))?;
        dev.signal_node(Signal::CONT, 1)?;
        (0..3).try_for_each(|_| client.receive().map(drop))?;
        assert_eq!(slow()?, before + 3.0, "{command:?}");
        let mean = (value(port, "request_duration_seconds_sum", "")? - total) / 3.0;
        assert!(0.25 < mean && mean < started.elapsed().as_secs_f64(), "{command:?} took {mean}");
    }
    Ok(())
}

#[test]
fn the_operator_shows_a_move_a_failover_and_missing_copies() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 2}))?;
    let port = dev.ports.operator();
    let expect = |name: &str, label, check: fn(f64) -> bool| {
        wait_for_value(port, &format!("operator_{name}"), label, check)
    };
    Dataset { value_bytes: 4000, ..Dataset::SMALL }.write(&mut dev.node(0).client()?)?;
    let moves = value(port, "operator_moves_total", "")?;

    dev.edit(json!({"nodes": 3, "rebalance": {"bytesPerSecond": "64Ki"}}))?;
    expect("desired_nodes", "", |nodes| nodes == 3.0)?;
    expect("move_remaining_vnodes", "", |left| left > 0.0)?;
    expect("move_remaining_bytes", "", |left| left > 0.0)?;
    expect("condition", "Reconciling", |holds| holds == 1.0)?;
    wait_for_value(dev.node(2).http_port(), "filling_copies", "", |copies| copies > 0.0)?;
    dev.apply(json!({"rebalance": {"bytesPerSecond": "100Mi"}}))?;
    expect("move_remaining_vnodes", "", |left| left == 0.0)?;
    assert_eq!(value(port, "operator_moves_total", "")?, moves + 1.0);
    assert_eq!(value(port, "operator_failovers_total", "")?, 0.0);
    expect("reconciles_total", "success", |count| count == 3.0)?;

    // With one of its ports taken, the node cannot come back.
    send(Signal::STOP, dev.pid())?;
    dev.signal_node(Signal::KILL, 2)?;
    let squatter = eventually(|| Ok(TcpListener::bind(dev.node(2).plain().address)?))?;
    send(Signal::CONT, dev.pid())?;
    expect("vnodes_missing_copies", "", |vnodes| vnodes == 16384.0)?;
    expect("condition", "Degraded", |holds| holds == 1.0)?;
    expect("failovers_total", "", |count| count == 1.0)?;
    drop(squatter);
    expect("vnodes_missing_copies", "", |vnodes| vnodes == 0.0)?;
    expect("failovers_total", "", |count| count == 1.0)
}

#[test]
fn a_namespace_stays_text_in_labels_and_logs_are_json_when_asked() -> Result<()> {
    let mut cluster = manifest(&json!({"nodes": 1}));
    cluster["metadata"]["namespace"] = "-a\"b\\c\nd".into();
    let dev = Dev::spawn_manifest(cluster, Ports::claim()?, |command| {
        command.args(["--log-format", "json", "--log-level", "debug"]);
    })?;
    dev.wait_ready()?;
    let label = r#"shoal_namespace="-a\"b\\c\nd""#;
    for (port, name) in [(dev.node(0).http_port(), "ready"), (dev.ports.operator(), "operator_ready_nodes")] {
        wait_for_value(port, name, label, |count| count == 1.0)?;
        verify_page(&dev, port)?;
    }

    let script = "redis.log(redis.LOG_DEBUG, ARGV[1])";
    dev.node(0).client()?.call(&["EVAL", script, "0", "two\nlines"])?;
    let log = dev.node_log(0)?;
    let lines = log.lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
    assert!(
        lines.iter().any(|line| line["message"] == "listening" && line["budget_bytes"].is_u64()),
        "{log}"
    );
    assert!(lines.iter().any(|line| line["level"] == "DEBUG" && line["text"] == "two\nlines"), "{log}");
    Ok(())
}

#[test]
fn a_busy_metrics_port_is_named_in_the_chosen_format() -> Result<()> {
    let ports = Ports::claim()?;
    let _squatter = TcpListener::bind((Ipv4Addr::LOCALHOST, ports.operator()))?;
    let mut dev = Dev::spawn(json!({}), ports, |command| {
        command.env("SHOAL_LOG_FORMAT", "json");
    })?;
    assert!(!dev.wait_for_exit()?.success());
    let line: Value = serde_json::from_str(&dev.output()?)?;
    let error = line["error"].as_str().unwrap_or_default();
    assert!(
        error.contains(&format!("port {}", dev.ports.operator())) && error.contains("--base-port"),
        "{line}"
    );
    Ok(())
}
