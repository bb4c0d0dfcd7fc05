//! `spec.podTemplate` and `spec.service`, right and wrong.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{eventually, throughout};

use crate::harness::{Cache, IMAGE, items, scenario, text};

fn sidecar(script: &str) -> Value {
    let confined = json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
    json!({"name": "shipper", "image": IMAGE, "command": ["bash", "-c", script], "securityContext": confined})
}

fn stalls(cache: Cache, reason: &str, says: &str) -> Result<()> {
    eventually(|| {
        let stalled = cache.condition("Stalled")?;
        ensure!(stalled["reason"] == reason && text(&stalled["message"]).contains(says), "{stalled}");
        Ok(())
    })
}

#[test]
fn a_wrong_template_costs_one_pod_at_most_and_a_right_one_reaches_all() -> Result<()> {
    scenario("template", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({}))?;
        let before = cache.processes()?;
        let set = |template: Value| {
            let patch = json!([{"op": "add", "path": "/spec/podTemplate", "value": template}]).to_string();
            sandbox.kubectl(&["patch", "cc/cache", "--type", "json", "--patch", &patch])
        };

        for (spec, says) in [
            (json!({"nodeSelecter": {"pool": "memory"}}), "nodeSelecter"),
            (json!({"containers": [{"name": "shipper", "image": IMAGE}]}), "PodSecurity"),
            (json!({"containers": [{"name": "node", "image": IMAGE}]}), "set spec.image"),
        ] {
            set(json!({"spec": spec}))?;
            stalls(cache, "PodTemplateRefused", says)?;
        }
        ensure!(cache.survivors(&before)? == 3, "a pod was replaced for a template that was refused");

        set(json!({"spec": {"containers": [sidecar("exit 3")]}}))?;
        stalls(cache, "SidecarFailing", "container shipper of cache-2")?;
        throughout(Duration::from_secs(5), || {
            ensure!(cache.survivors(&before)? == 2, "the rollout went on past a pod whose sidecar fails");
            Ok(())
        })?;

        set(right_template())?;
        cache.converge()?;
        cache.pods()?.iter().try_for_each(verify_pod)?;
        load.verify().map(drop)
    })
}

fn right_template() -> Value {
    json!({
        "metadata": {"labels": {"team": "shop"}, "annotations": {"example.com/owner": "shop"}},
        "spec": {
            "nodeSelector": {"kubernetes.io/os": "linux"},
            "imagePullSecrets": [{"name": "registry"}],
            "containers": [
                sidecar("trap exit TERM; sleep infinity & wait"),
                {"name": "node", "resources": {"limits": {"cpu": 2}}},
            ],
        },
    })
}

fn verify_pod(pod: &Value) -> Result<()> {
    for (pointer, expected) in [
        ("/metadata/labels/team", "shop"),
        ("/metadata/annotations/example.com~1owner", "shop"),
        ("/spec/nodeSelector/kubernetes.io~1os", "linux"),
        ("/spec/imagePullSecrets/0/name", "registry"),
        ("/spec/containers/0/resources/limits/cpu", "2"),
        ("/spec/containers/0/resources/limits/memory", "128Mi"),
        ("/spec/containers/1/name", "shipper"),
        ("/spec/topologySpreadConstraints/0/topologyKey", "topology.kubernetes.io/zone"),
    ] {
        ensure!(pod.pointer(pointer) == Some(&json!(expected)), "{pointer} is not {expected} in {pod}");
    }
    Ok(())
}

#[test]
fn the_service_follows_the_spec_and_pods_that_are_refused_are_explained() -> Result<()> {
    scenario("service", |sandbox| {
        sandbox.forbid("pods")?;
        let service = json!({"type": "NodePort", "annotations": {"example.com/internal": "true"}});
        let cache = Cache::apply(sandbox, "cache", json!({"nodes": 1, "service": service}))?;
        let becomes = |kind: &str, annotation: Value| {
            eventually(|| {
                let service = sandbox.get("services/cache")?;
                let has_node_ports =
                    items(&service["spec"]["ports"]).iter().all(|it| it["nodePort"].is_u64());
                ensure!(
                    service["spec"]["type"] == kind && has_node_ports == (kind == "NodePort"),
                    "{service}"
                );
                ensure!(
                    service["metadata"]["annotations"]["example.com/internal"] == annotation,
                    "{service}"
                );
                Ok(())
            })
        };
        becomes("NodePort", "true".into())?;
        cache.edit(json!({"service": null}))?;
        becomes("ClusterIP", Value::Null)?;
        stalls(cache, "PodRefused", "exceeded quota")
    })
}
