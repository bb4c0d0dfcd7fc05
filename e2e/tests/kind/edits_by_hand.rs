//! Other people's changes to a cluster's children, and objects that are not its children.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{eventually, throughout};
use shoal_map::NodeId;

use crate::harness::{Cache, Sandbox, scenario, text};

const CHILDREN: [&str; 8] = [
    "statefulsets/cache",
    "services/cache",
    "services/cache-nodes",
    "poddisruptionbudgets/cache",
    "secrets/cache-app",
    "secrets/cache-ca",
    "secrets/cache-node-tls",
    "configmaps/cache-map",
];

#[test]
fn children_that_are_edited_or_deleted_are_put_back() -> Result<()> {
    scenario("by-hand", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({}))?;
        foreign_annotations_stay_and_cause_no_writes(cache)?;

        for replicas in ["--replicas=5", "--replicas=2"] {
            sandbox.kubectl(&["scale", "statefulset/cache", replicas])?;
            eventually(|| {
                let set = sandbox.get("statefulsets/cache")?;
                let observed = set["status"]["observedGeneration"] == set["metadata"]["generation"];
                ensure!(set["spec"]["replicas"] == 3 && observed, "the replicas were not put back");
                Ok(())
            })?;
            cache.converge()?;
        }

        let processes = cache.processes()?;
        let secrets = || {
            each_child(sandbox, |child| if child["kind"] == "Secret" { &child["data"] } else { &Value::Null })
        };
        let before = secrets()?;
        // Without `orphan` the pods would go with the StatefulSet, all at once.
        sandbox.kubectl(&[&["delete", "--cascade=orphan", "--wait=false"][..], &CHILDREN].concat())?;
        let after = eventually(|| {
            let annotations =
                each_child(sandbox, |child| &child["metadata"]["annotations"]["example.com/note"])?;
            ensure!(annotations.iter().all(Value::is_null), "an old child is still there");
            secrets()
        })?;
        ensure!(after == before, "a Secret came back with other contents");
        cache.converge()?;
        ensure!(cache.processes()? == processes, "a pod restarted");
        load.verify()?;

        cache.replace(NodeId(0), || sandbox.kubectl(&["delete", "statefulset/cache"]).map(drop))?;
        cache.converge().map(drop)
    })
}

fn foreign_annotations_stay_and_cause_no_writes(cache: Cache) -> Result<()> {
    let sandbox = cache.sandbox;
    sandbox.kubectl(&[&["annotate"][..], &CHILDREN, &["example.com/note=kept"]].concat())?;
    cache.edit(json!({"eviction": {"policy": "lru"}}))?;
    cache.converge()?;
    let notes = each_child(sandbox, |child| &child["metadata"]["annotations"]["example.com/note"])?;
    ensure!(notes.iter().all(|note| note == "kept"), "{notes:?}");

    // Kubernetes' own controllers may still be updating the children's status.
    eventually(|| {
        let versions = || {
            let children = each_child(sandbox, |child| &child["metadata"]["resourceVersion"])?;
            Ok::<_, anyhow::Error>((children, cache.get()?["metadata"]["resourceVersion"].take()))
        };
        let before = versions()?;
        throughout(Duration::from_secs(3), || {
            ensure!(versions()? == before, "an idle cluster is being written to");
            Ok(())
        })
    })
}

fn each_child(sandbox: &Sandbox, part: impl Fn(&Value) -> &Value) -> Result<Vec<Value>> {
    CHILDREN.iter().map(|path| Ok(part(&sandbox.get(path)?).clone())).collect()
}

#[test]
fn an_object_that_only_shares_a_name_with_a_child_is_left_alone() -> Result<()> {
    scenario("name-taken", |sandbox| {
        sandbox.kubectl(&["create", "secret", "generic", "cache-app", "--from-literal=password=mine"])?;
        sandbox.kubectl(&["create", "service", "clusterip", "cache", "--tcp=80"])?;
        sandbox.kubectl(&["create", "configmap", "cache-map", "--from-literal=map=mine"])?;
        let foreign = ["secrets/cache-app", "services/cache", "configmaps/cache-map"];
        let before = foreign.iter().map(|path| sandbox.get(path)).collect::<Result<Vec<_>>>()?;

        let cache = Cache::apply(sandbox, "cache", json!({"nodes": 1}))?;
        for (path, before) in foreign.into_iter().zip(before) {
            let named = format!("{} {} exists", text(&before["kind"]), text(&before["metadata"]["name"]));
            eventually(|| {
                let stalled = cache.condition("Stalled")?;
                ensure!(
                    stalled["status"] == "True" && text(&stalled["message"]).contains(&named),
                    "{stalled}"
                );
                Ok(())
            })?;
            ensure!(sandbox.get(path)? == before, "{path} was changed");
            ensure!(cache.pods()?.is_empty(), "pods were started");
            sandbox.kubectl(&["delete", path])?;
        }
        cache.converge().map(drop)
    })
}
