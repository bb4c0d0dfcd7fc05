//! What a new user does: applies the example, connects, scales it, edits it and deletes it.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use shoal_e2e::{Dataset, Endpoint, eventually};
use shoal_map::{NodeId, vnode_of};

use crate::harness::{Cache, IMAGE, Process, Sandbox, items, kubectl, run, scenario};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../manifests/examples/demo.yaml");

#[test]
fn the_example_is_applied_used_scaled_edited_and_deleted() -> Result<()> {
    scenario("first-use", |sandbox| {
        sandbox.kubectl(&["apply", "--filename", EXAMPLE])?;
        sandbox.kubectl(&["wait", "cc/demo", "--for", "condition=Ready", "--timeout", "3m"])?;
        let table = sandbox.kubectl(&["get", "cc", "--no-headers"])?;
        ensure!(table.split_whitespace().take(5).eq(["demo", "True", "AsExpected", "3", "3"]), "{table}");

        let cache = Cache { sandbox, name: "demo" };
        cache.converge()?;
        let load = cache.load()?;
        use_through_a_port_forward(cache)?;
        use_from_a_pod(cache)?;

        let processes = cache.processes()?;
        for nodes in [5, 3] {
            cache.scale(nodes)?;
            cache.converge()?;
        }
        cache.wait_for_event("MoveFinished")?;
        for (factor, policy) in [(2, "lru"), (3, "random")] {
            cache.edit(json!({"replication": {"factor": factor}, "eviction": {"policy": policy}}))?;
            cache.converge()?;
            ensure!(
                load.endpoint.connect()?.info("shoal_eviction_policy")? == policy,
                "{policy} is not applied"
            );
        }
        ensure!(cache.processes()? == processes, "a pod restarted");
        load.verify()?.verify_no_errors()?;
        delete(sandbox)
    })
}

fn use_through_a_port_forward(cache: Cache) -> Result<()> {
    let mut forward = kubectl(&cache.sandbox.namespace, &["port-forward", "service/demo", ":6379"]);
    let (_forward, line) = Process::start(&mut forward)?;
    let address = line.split(' ').nth(2).context("kubectl names the address")?.parse()?;
    let endpoint = Endpoint { address, password: Some(cache.secret("password")?) };
    let redis_cli = |password: Option<&String>, command: &[&str]| {
        let mut cli = Command::new("redis-cli");
        cli.env_remove("REDISCLI_AUTH").envs(password.map(|password| ("REDISCLI_AUTH", password)));
        run(cli.args(["-p", &address.port().to_string()]).args(command))
    };

    let refusal = redis_cli(None, &["GET", "greeting"])?;
    ensure!(refusal.starts_with("NOAUTH"), "without the password, GET answered {refusal}");
    let password = endpoint.password.as_ref();
    ensure!(redis_cli(password, &["SET", "greeting", "hello", "EX", "1000"])? == "OK");
    ensure!(redis_cli(password, &["GET", "greeting"])? == "hello");
    ensure!((800..=1000).contains(&redis_cli(password, &["TTL", "greeting"])?.parse::<u32>()?));
    // A port-forward reaches one pod, which has to answer for the keys of the others too.
    Dataset::SMALL.verify(&mut endpoint.connect()?)
}

/// As an application would, with what the Secret says and the cluster's DNS.
fn use_from_a_pod(cache: Cache) -> Result<()> {
    const ASK: &str =
        r#"exec 3<>"/dev/tcp/$1/$2"; printf '%s\r\n' "AUTH $username $password" "$3" QUIT >&3; cat <&3"#;
    start_client_pod(cache.sandbox)?;
    let ask = |host: &str, port: &str, command: &str| {
        let replies =
            cache.sandbox.kubectl(&["exec", "client", "--", "bash", "-c", ASK, "-", host, port, command])?;
        let replies = replies.strip_prefix("+OK\r\n").and_then(|rest| rest.strip_suffix("\r\n+OK"));
        replies.map(str::to_owned).context("AUTH or QUIT failed")
    };

    let (host, port) = (cache.secret("host")?, cache.secret("port")?);
    ensure!(cache.secret("url")? == format!("redis://default:{}@{host}:{port}", cache.secret("password")?));
    ensure!(ask(&host, &port, "SET inside yes EX 1000")? == "+OK");
    ensure!(ask(&host, &port, "GET inside")? == "$3\r\nyes");
    ensure!((800..=1000).contains(&ask(&host, &port, "TTL inside")?.trim_start_matches(':').parse::<u32>()?));

    let owner =
        cache.map()?.vnodes[vnode_of(b"inside").index()].primary().context("the key has a primary")?;
    let other = format!("{}.demo-nodes", cache.pod_name(NodeId((owner.0 + 1) % 3)));
    let moved = ask(&other, "6380", "GET inside")?;
    let target = moved.strip_prefix("-MOVED ").and_then(|rest| rest.split_once(' ')?.1.split_once(':'));
    let (host, port) = target.with_context(|| format!("the cluster port answered {moved}"))?;
    ensure!(host.starts_with(&format!("{}.", cache.pod_name(owner))), "{moved}");
    ensure!(ask(host, port, "GET inside")? == "$3\r\nyes");
    Ok(())
}

fn start_client_pod(sandbox: &Sandbox) -> Result<()> {
    let container = json!({
        "name": "client", "image": IMAGE, "command": ["sleep", "3600"],
        "envFrom": [{"secretRef": {"name": "demo-app"}}],
        "securityContext": {
            "runAsNonRoot": true, "allowPrivilegeEscalation": false,
            "capabilities": {"drop": ["ALL"]}, "seccompProfile": {"type": "RuntimeDefault"},
        },
    });
    let spec = json!({"containers": [container], "terminationGracePeriodSeconds": 0});
    sandbox
        .apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "client"}, "spec": spec}))?;
    sandbox.kubectl(&["wait", "pod/client", "--for", "condition=Ready", "--timeout", "2m"]).map(drop)
}

fn delete(sandbox: &Sandbox) -> Result<()> {
    sandbox.kubectl(&["delete", "--filename", EXAMPLE])?;
    eventually(|| {
        for resource in ["statefulsets", "pods", "services", "secrets", "configmaps", "poddisruptionbudgets"]
        {
            let left = sandbox.get(&format!("{resource}?labelSelector=shoalcache.io/cluster"))?;
            ensure!(items(&left["items"]).is_empty(), "{resource} are left");
        }
        Ok(())
    })
}
