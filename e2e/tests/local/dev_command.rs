//! `shoal-operator dev` as a program: what it prints, what it refuses, and how it ends.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;

use anyhow::{Result, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::json;
use shoal_crds::yaml;
use shoal_e2e::{Dataset, eventually};

use crate::support::{Dev, Load, Ports, is_running, manifest, program, send};

fn wait_until_gone(pids: &[u32]) -> Result<()> {
    eventually(|| {
        for pid in pids {
            ensure!(!is_running(*pid)?, "process {pid} still runs");
        }
        Ok(())
    })
}

#[test]
fn ctrl_c_ends_the_nodes_and_the_directory_can_be_used_again() -> Result<()> {
    let mut dev = Dev::start_as_job(json!({}))?;
    dev.wait_to_print(&format!("redis-cli -p {}", dev.node(0).port))?;
    let (status, authority) = (dev.status()?, fs::read(dev.path("data/ca.crt"))?);
    assert_eq!(dev.node(1).count("process_id")?, u64::from(status.pids["demo-1"]));
    assert!(dev.node(2).http_get("/readyz")?.starts_with("HTTP/1.1 200"));

    kill_process_group(Pid::from_raw(dev.pid() as i32).unwrap(), Signal::INT)?;
    assert!(dev.wait_for_exit()?.success());
    assert!(!dev.output()?.contains("Warning"));
    for pid in status.pids.values() {
        assert!(!is_running(*pid)?);
    }

    dev.run_again()?;
    dev.wait_ready_after(status.cluster.epoch)?;
    assert_eq!(fs::read(dev.path("data/ca.crt"))?, authority);
    Dataset::SMALL.write(&mut dev.node(0).client()?)
}

#[test]
fn the_nodes_end_even_when_dev_is_killed() -> Result<()> {
    let dev = Dev::start(json!({}))?;
    let pids: Vec<_> = dev.status()?.pids.into_values().collect();
    send(Signal::KILL, dev.pid())?;
    wait_until_gone(&pids)
}

#[test]
fn a_busy_port_is_named_and_nothing_starts() -> Result<()> {
    let ports = Ports::claim()?;
    let busy = ports.node(2).peer_port();
    let _squatter = TcpListener::bind((Ipv4Addr::LOCALHOST, busy))?;
    let mut dev = Dev::spawn(json!({}), ports, |_| {})?;
    assert!(!dev.wait_for_exit()?.success());
    let output = dev.output()?;
    assert!(output.contains(&format!("port {busy}")) && output.contains("--base-port"));
    assert!(!dev.path("data/logs/demo-0.log").exists());
    Ok(())
}

#[test]
fn growing_onto_a_busy_port_stalls_until_it_is_free() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 1}))?;
    let squatter = TcpListener::bind(dev.node(1).plain().address)?;
    dev.edit(json!({"nodes": 2}))?;
    assert_eq!(dev.wait_for_condition("Stalled")?, "NodeCannotStart");
    dev.wait_to_print(&format!("port {}", dev.node(1).port))?;
    drop(squatter);
    dev.wait_ready()?;
    dev.ports.verify_placement(2, 2)
}

#[test]
fn a_bad_edit_is_explained_and_changes_nothing() -> Result<()> {
    let mut dev = Dev::start(json!({}))?;
    let load = Load::start(&[dev.node(0)])?;
    let before = dev.status()?;
    let head =
        "apiVersion: shoalcache.io/v1alpha1\nkind: CacheCluster\nmetadata: {name: demo}\nspec:\n  nodes: 5\n";
    for (text, explanation) in [
        (format!("{head}  replication:\n    writeQuorum: 4\n"), "line 7: spec.replication.writeQuorum"),
        (format!("{head}  memroy: 1Gi\n"), "line 6: spec.memroy: unknown field"),
        (format!("{head}  memory: [\n"), "not valid YAML"),
        (head.replace("demo", "other"), "metadata.name cannot change"),
        (String::new(), "no CacheCluster"),
    ] {
        fs::write(dev.path("cluster.yaml"), text)?;
        dev.wait_to_print(explanation)?;
    }
    fs::remove_file(dev.path("cluster.yaml"))?;
    dev.wait_to_print("cannot read cluster.yaml")?;
    let after = dev.wait_ready()?;
    assert_eq!((after.cluster.epoch, after.pids), (before.cluster.epoch, before.pids));

    dev.apply(json!({"eviction": {"policy": "lfu"}}))?;
    load.verify_unnoticed(dev.node(1))
}

#[test]
fn check_prints_the_spec_with_its_defaults_or_the_mistake() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    let check = |spec| -> Result<_> {
        fs::write(&file, yaml::write(&manifest(&spec)))?;
        Ok(Command::new(program("shoal-operator")?).args(["dev", "--check"]).arg(file.path()).output()?)
    };
    let good = check(json!({"cpu": 0.5, "replication": {"factor": 1}}))?;
    let printed = yaml::read(&String::from_utf8(good.stdout)?)?.remove(0);
    assert!(good.status.success());
    assert_eq!(
        (&printed["spec"]["nodes"], &printed["spec"]["replication"]["writeQuorum"]),
        (&json!(3), &json!(1))
    );

    let bad = check(json!({"memory": "1GB"}))?;
    assert!(!bad.status.success());
    assert!(String::from_utf8(bad.stderr)?.contains("line 6: spec.memory: must be a quantity"));
    Ok(())
}

#[test]
fn fields_for_kubernetes_are_accepted_and_said_to_be_ignored() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 1, "service": {"type": "NodePort"}}))?;
    dev.wait_to_print("spec.service has an effect only on Kubernetes")?;
    let pids = dev.status()?.pids;
    let edited = dev.apply(json!({"podTemplate": {"spec": {"nodeSelector": {"pool": "memory"}}}}))?;
    dev.wait_to_print("spec.podTemplate has an effect only on Kubernetes")?;
    assert_eq!(edited.pids, pids);
    Ok(())
}
