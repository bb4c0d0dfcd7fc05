//! The autoscaler, on real nodes that a real Prometheus scrapes.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_crds::AutoscalingStatus;
use shoal_e2e::{CacheAside, Dataset, eventually, throughout};

use crate::support::{Dev, Ports, Prometheus, Status, http_get, merge, send};

/// Long enough for several readings, and for a step if there were to be one.
const A_WHILE: Duration = Duration::from_secs(3);

/// Seconds in place of minutes. CPU and latency are left out of it, since they depend on what else
/// the machine is doing: a test that wants pressure overrides a query.
fn spec(prometheus: &Prometheus, more: Value) -> Value {
    let mut autoscaling = json!({
        "prometheus": {"url": prometheus.url(), "interval": "500ms", "window": "4s"},
        "maxNodes": 4,
        "targets": {"p99Latency": "1m", "cpu": 0.99},
        "scaleUp": {"cooldown": "2s", "after": "1s"},
        "scaleDown": {"cooldown": "2s"},
        "forecast": {"enabled": false},
    });
    merge(&mut autoscaling, &more);
    json!({"memory": "64Mi", "cpu": 1, "compression": {"enabled": false}, "autoscaling": autoscaling})
}

fn queries(queries: Value) -> Value {
    json!({"prometheus": {"queries": queries}})
}

fn metrics_ports(ports: &Ports, nodes: usize) -> Vec<u16> {
    (0..nodes).map(|node| ports.node(node).http_port()).collect()
}

fn start(more: Value) -> Result<(Prometheus, Dev)> {
    let ports = Ports::claim()?;
    let prometheus = Prometheus::start(&metrics_ports(&ports, 5))?;
    let dev = Dev::spawn(spec(&prometheus, more), ports, |_| {})?;
    Ok((prometheus, dev))
}

fn report(status: &Status) -> Result<&AutoscalingStatus> {
    status.cluster.autoscaling.as_ref().with_context(|| format!("no autoscaling in {status:#?}"))
}

fn has_nodes(status: &Status, nodes: usize) -> Result<()> {
    ensure!(report(status)?.nodes == nodes as i64 && status.pids.len() == nodes, "not {nodes}: {status:#?}");
    Ok(())
}

/// Waits for a ready cluster of this size, whose `Autoscaling` condition reads like `True Steady: text`.
fn expect(dev: &Dev, nodes: usize, reason: &str, says: &str) -> Result<Status> {
    dev.wait_for(|status| {
        let found = status.cluster.conditions.iter().find(|condition| condition.type_ == "Autoscaling");
        let is_expected = found.is_some_and(|it| {
            format!("{} {}", it.status, it.reason) == reason
                && it.message.contains(says)
                && it.observed_generation == Some(status.cluster.observed_generation)
        });
        ensure!(is_expected, "not {reason} with {says:?}: {status:#?}");
        status.holds("Ready").and_then(|_| has_nodes(status, nodes))
    })
}

#[test]
fn load_grows_the_cluster_until_its_keys_hit_and_its_end_shrinks_it() -> Result<()> {
    let (_prometheus, dev) = start(json!({}))?;
    expect(&dev, 3, "True Steady", "minNodes")?;
    let load = CacheAside::start(dev.node(0).client()?, 3)?;
    dev.wait_to_print("From 3 to 4 nodes, because keys are evicted")?;
    dev.wait_for(|status| {
        let signals = report(status)?.signals.as_ref().context("there are no signals")?;
        ensure!(signals.hit_rate > 0.85 && signals.commands_per_second > 10.0, "{status:#?}");
        status.holds("Ready").and_then(|_| has_nodes(status, 4))
    })?;
    let page = http_get(dev.ports.operator(), "/metrics")?;
    for gauge in ["score", "recommended_nodes"] {
        assert!(page.contains(&format!("\nshoal_operator_autoscaling_{gauge}{{")), "{page}");
    }

    // Without reads the keys are of no use, but they stay for as long as they would not fit.
    let data = load.finish()?;
    expect(&dev, 4, "True Steady", "waits for scaleDown.evictAfter")?;
    let mut client = dev.node(0).client()?;
    let kept = data.cut_to(data.keys / 3, &mut client)?;
    let status = expect(&dev, 3, "True Steady", "minNodes")?;
    assert!(report(&status)?.last_step.as_ref().is_some_and(|step| step.message.contains("hold every key")));
    assert_eq!(status.cluster.observed_generation, 1);
    assert_eq!(dev.output()?.matches("nodes, because").count(), 2);
    kept.verify(&mut client)
}

#[test]
fn a_full_cache_that_nobody_reads_does_not_grow_and_shrinks_in_the_end() -> Result<()> {
    let (_prometheus, mut dev) = start(json!({"minNodes": 4, "maxNodes": 5}))?;
    dev.wait_for(|status| status.holds("Ready").and_then(|_| has_nodes(status, 4)))?;
    let mut client = dev.node(0).client()?;
    let room = client.info_number("maxmemory")? as usize / 8000;
    let data = Dataset { prefix: "large", keys: 2 * room, value_bytes: 8000 };
    data.write(&mut client)?;
    dev.wait_for(|status| {
        let signals = report(status)?.signals.as_ref().context("there are no signals")?;
        // The status is not written again for a change of one eviction a second.
        ensure!(signals.memory > 0.9 && signals.evictions_per_second <= 1.0, "{status:#?}");
        Ok(())
    })?;

    dev.edit(json!({"autoscaling": {"minNodes": 3, "scaleDown": {"evictAfter": "4s"}}}))?;
    expect(&dev, 3, "True Steady", "minNodes")?;
    assert!(dev.output()?.contains("From 4 to 3 nodes, because reads can do without"));
    assert!(!dev.output()?.contains("to 5 nodes"));
    let kept = data.keys - data.missing(&mut client)?;
    assert!(kept > room * 7 / 10, "{kept} keys are left, and there is room for {room}");
    Ok(())
}

#[test]
fn it_holds_and_says_why_until_the_answers_are_whole() -> Result<()> {
    let ports = Ports::claim()?;
    let partial = Prometheus::start(&metrics_ports(&ports, 2))?;
    let mut whole = Prometheus::start(&metrics_ports(&ports, 4))?;
    let mut dev = Dev::spawn(spec(&partial, queries(json!({"cpu": "2"}))), ports, |_| {})?;
    expect(&dev, 3, "False PartialData", "samples of 2 nodes, and the cluster has 3")?;
    dev.wait_to_print("Warning  PartialData")?;
    drop(partial);
    expect(&dev, 3, "False QueryFailed", "refused")?;
    let written = || Ok::<_, anyhow::Error>(fs::metadata(dev.path("data/autoscaling.json"))?.modified()?);
    let before = written()?;
    throughout(A_WHILE, || {
        (written()? == before).then_some(()).context("the same status was written again")
    })?;

    for (name, query, reason, says) in [
        ("memory", "no_such_metric{$selector}", "False NoData", "memory gave nothing"),
        ("hitRate", "0 / 0", "False InvalidData", "hitRate gave NaN"),
        ("reads", "shoal_keys{$selector}", "False InvalidData", "reads must give one number"),
        ("projectedHitRate", "vector(1)", "False PartialData", "each memory_factor"),
        ("sampleAge", "60", "False StaleData", "over 3s old"),
        ("evictions", "sum(", "False QueryFailed", "evictions failed: invalid parameter"),
    ] {
        let mut own = json!({"hitRate": null, "reads": null, "memory": null});
        merge(&mut own, &json!({"projectedHitRate": null, "sampleAge": null, name: query}));
        dev.edit(json!({"autoscaling": {"prometheus": {"url": whole.url(), "queries": own}}}))?;
        assert_eq!(report(&expect(&dev, 3, reason, says)?)?.score, None);
    }
    assert!(!dev.output()?.contains("ScaledUp"));

    dev.edit(json!({"autoscaling": queries(json!({"evictions": null}))}))?;
    expect(&dev, 4, "True AtMaximum", "CPU is over its target")?;
    whole.stop();
    dev.edit(json!({"autoscaling": queries(json!({"cpu": "0"}))}))?;
    expect(&dev, 4, "False QueryFailed", "refused")?;
    throughout(A_WHILE, || has_nodes(&dev.status()?, 4))
}

#[test]
fn a_prometheus_that_hangs_delays_no_failover() -> Result<()> {
    let (prometheus, dev) = start(json!({"prometheus": {"timeout": "1m"}}))?;
    expect(&dev, 3, "True Steady", "")?;
    Dataset::SMALL.write(&mut dev.node(0).client()?)?;
    send(Signal::STOP, prometheus.pid())?;
    throughout(Duration::from_secs(1), || has_nodes(&dev.status()?, 3))?;
    let status = dev.replace_node(Signal::KILL, 1)?;
    // The query has not even timed out yet.
    assert!(!dev.output()?.contains("QueryFailed"), "{status:#?}");
    Dataset::SMALL.verify(&mut dev.node(1).client()?)?;
    send(Signal::CONT, prometheus.pid())?;
    expect(&dev, 3, "False Settling", "")?;
    expect(&dev, 3, "True Steady", "").map(drop)
}

#[test]
fn the_password_and_the_ca_come_from_secrets_and_are_never_shown() -> Result<()> {
    let ports = Ports::claim()?;
    let (prometheus, ca) = Prometheus::start_guarded(&metrics_ports(&ports, 3))?;
    let (password_from, ca_from) =
        (json!({"name": "login", "key": "password"}), json!({"name": "login", "key": "ca"}));
    let login = json!({"username": Prometheus::USER, "passwordFrom": password_from, "caFrom": ca_from});
    let dev = Dev::spawn(spec(&prometheus, json!({"prometheus": login})), ports, |command| {
        command.args(["--log-level", "debug"]);
    })?;
    let stranger = rcgen::generate_simple_self_signed([])?.cert.pem();
    let right = format!("{}\n", Prometheus::PASSWORD);
    for (namespace, password, ca, reason, says) in [
        ("other", &*right, &*ca, "False SecretUnreadable", "no Secret login"),
        ("default", &right, "text", "False SecretUnreadable", "PEM"),
        ("default", &right, &stranger, "False QueryFailed", "certificate"),
        ("default", "shut sesame", &ca, "False QueryFailed", "401"),
        ("default", &right, &ca, "True Steady", ""),
    ] {
        let metadata = json!({"name": "login", "namespace": namespace});
        let data = json!({"password": password, "ca": ca});
        dev.put_beside(
            &json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data}),
        )?;
        let status = expect(&dev, 3, reason, says)?;
        assert!(!format!("{status:?}{}", dev.output()?).contains("sesame"));
    }
    Ok(())
}

#[test]
fn the_size_and_the_cooldown_outlive_the_operator() -> Result<()> {
    let mut more = json!({"maxNodes": 5, "scaleUp": {"cooldown": "1h", "maxStep": 0}});
    merge(&mut more, &queries(json!({"cpu": "2"})));
    let (_prometheus, mut dev) = start(more)?;
    let before = expect(&dev, 4, "True CoolingDown", "CPU")?;
    dev.stop()?;

    dev.run_again()?;
    expect(&dev, 4, "False Settling", "")?;
    let after = expect(&dev, 4, "True CoolingDown", "CPU")?;
    assert_eq!(report(&after)?.last_step, report(&before)?.last_step);
    assert_eq!(report(&after)?.recommended_nodes, Some(5));
    dev.edit(json!({"autoscaling": {"scaleUp": {"cooldown": "5s"}}}))?;
    expect(&dev, 5, "True AtMaximum", "").map(drop)
}

#[test]
fn neither_recommending_nor_an_edit_nor_turning_it_off_shrinks_a_cluster() -> Result<()> {
    let mut more = json!({"mode": "recommend", "maxNodes": 5, "scaleUp": {"after": "0s"}});
    merge(&mut more, &queries(json!({"cpu": "2"})));
    let (prometheus, mut dev) = start(more)?;
    expect(&dev, 3, "True Recommended", "4 nodes are recommended")?;
    dev.wait_to_print("4 nodes are recommended and there are 3, because CPU")?;
    throughout(A_WHILE, || has_nodes(&dev.status()?, 3))?;
    Dataset::SMALL.write(&mut dev.node(0).client()?)?;

    let on_target = json!({"mode": "auto", "prometheus": {"queries": {"cpu": "0.9"}}});
    dev.edit(json!({"nodes": 4, "autoscaling": on_target}))?;
    dev.wait_to_print("From 3 to 4 nodes, because spec.nodes was raised")?;
    dev.edit(json!({"nodes": 2}))?;
    dev.wait_to_print("NodesIgnored")?;
    expect(&dev, 4, "True Steady", "would lack CPU")?;

    dev.edit(json!({"autoscaling": null}))?;
    expect(&dev, 4, "False SizeKept", "until spec.nodes, now 2, is changed")?;
    dev.apply(json!({"nodes": 3}))?;
    eventually(|| dev.status()?.cluster.autoscaling.is_none().then_some(()).context("the report stays"))?;

    let again = spec(&prometheus, json!({"minNodes": 1, "prometheus": {"queries": {"cpu": "0.9"}}}));
    dev.edit(json!({"nodes": 1, "autoscaling": again["autoscaling"]}))?;
    expect(&dev, 3, "True Steady", "would lack CPU")?;
    Dataset::SMALL.verify(&mut dev.node(2).client()?)
}
