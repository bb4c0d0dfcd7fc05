//! The example of keyspaces, in front of PostgreSQL in a pod.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{Reply, eventually};
use shoal_map::NodeId;

use crate::harness::{Cache, Sandbox, await_reply, scenario, signal};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../manifests/examples/keyspaces.yaml");
const USER: u32 = 65534;

/// What the official image's entrypoint does, for any image that has Debian's layout.
const DATABASE: &str = r#"set -e
PATH=$(echo /usr/lib/postgresql/*/bin):$PATH
export PGDATA=/data/postgres
echo "$POSTGRES_PASSWORD" >/data/password
initdb --username postgres --pwfile /data/password --no-locale --encoding UTF8 --no-sync
echo 'host all all all scram-sha-256' >>$PGDATA/pg_hba.conf
postgres --single postgres </docker-entrypoint-initdb.d/users.sql
exec postgres -h 0.0.0.0 -k /data -F"#;

#[test]
fn the_example_reads_and_writes_through_and_is_warm_again_after_losing_every_pod() -> Result<()> {
    scenario("keyspaces", |sandbox| {
        apply_example(sandbox)?;
        let cache = Cache { sandbox, name: "profiles" };
        cache.converge()?;
        let endpoint = cache.pod_endpoint(NodeId(0))?;
        let [ada, countess] =
            [r#"{"born": 1815}"#, r#"{"born": 1815, "title": "Countess"}"#].map(Reply::text);
        await_reply(&endpoint, &["GET", "user:ada"], &ada)?;
        await_reply(&endpoint, &["GET", "user:nobody"], &Reply::Nil)?;
        await_reply(&endpoint, &["SET", "user:ada", r#"{"born":1815,"title":"Countess"}"#], &Reply::ok())?;
        eventually(|| {
            endpoint.connect()?.call(&["GET", "user:ada"])?;
            sandbox.kubectl(&["get", "secret", "profiles-history"])
        })?;

        // Stopped first, so that none can hand anything over.
        cache.pods()?.iter().try_for_each(|pod| signal(pod, "SIGSTOP"))?;
        sandbox.kubectl(&["delete", "pods", "--selector", "shoalcache.io/cluster", "--grace-period=1"])?;
        cache.wait_for_event("DataLost")?;
        cache.converge()?;
        // `EXISTS` loads nothing. The miss beside it has a node that could not reach the database try again.
        eventually(|| {
            let client = &mut endpoint.connect()?;
            client.call(&["GET", &format!("user:{}", fastrand::u32(..))])?;
            ensure!(client.call(&["EXISTS", "user:ada"])? == Reply::Integer(1), "she was not warmed");
            Ok(())
        })?;
        await_reply(&endpoint, &["GET", "user:ada"], &countess)
    })
}

/// As it is, but for the database's image and what a restricted namespace asks of its pod.
fn apply_example(sandbox: &Sandbox) -> Result<()> {
    let image = std::env::var("SHOAL_POSTGRES_IMAGE").context("make e2e sets SHOAL_POSTGRES_IMAGE")?;
    let printed =
        sandbox.kubectl(&["create", "--dry-run=client", "--output", "json", "--filename", EXAMPLE])?;
    for object in serde_json::Deserializer::from_str(&printed).into_iter::<Value>() {
        let mut object = object?;
        if object["kind"] == "CacheCluster" {
            object["spec"]["warming"]["recordEvery"] = "1s".into();
            object["spec"]["keyspaces"][0]["source"]["timeout"] = "5s".into();
        } else if object["kind"] == "Pod" {
            restrict(&mut object["spec"], &image);
        }
        // A pod is refused until the new namespace has its service account.
        eventually(|| sandbox.apply(&object))?;
    }
    sandbox.kubectl(&["wait", "pod/profiles-db", "--for", "condition=Ready", "--timeout", "3m"]).map(drop)
}

fn restrict(pod: &mut Value, image: &str) {
    let push = |list: &mut Value, item| list.as_array_mut().expect("the example has the list").push(item);
    pod["nodeName"] = format!("{}-worker", crate::harness::kind_cluster()).into();
    pod["terminationGracePeriodSeconds"] = 1.into();
    pod["securityContext"] =
        json!({"runAsNonRoot": true, "runAsUser": USER, "seccompProfile": {"type": "RuntimeDefault"}});
    push(&mut pod["volumes"], json!({"name": "data", "emptyDir": {}}));
    let container = &mut pod["containers"][0];
    (container["image"], container["command"]) =
        (image.into(), json!(["sh", "-c", DATABASE.replace('$', "$$")]));
    container["readinessProbe"]["periodSeconds"] = 1.into();
    container["securityContext"] =
        json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
    push(&mut container["volumeMounts"], json!({"name": "data", "mountPath": "/data"}));
}
