//! Changes of image: one that works, while refilling is slow, and one that does not exist.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{eventually_within, throughout};
use shoal_map::{Member, MemberState};

use crate::harness::{Cache, RENAMED_IMAGE, is_ready, scenario, text};

/// On the loopback address of a kind host, where nothing listens.
const MISSING_IMAGE: &str = "127.0.0.1:1/shoal:missing";

#[test]
fn a_slow_rollout_hands_over_and_replaces_one_pod_at_a_time() -> Result<()> {
    scenario("rollout", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({"rebalance": {"bytesPerSecond": "48Ki"}}))?;
        cache.edit(json!({"image": RENAMED_IMAGE}))?;
        let mut seen = Seen::default();
        eventually_within(Duration::from_secs(240), || {
            seen.sample(cache)?;
            ensure!(cache.condition("Ready")?["status"] == "True", "the rollout is not over");
            Ok(())
        })?;
        ensure!(seen.stopping.len() == 3 && seen.filling.len() == 3, "steps were not seen: {seen:?}");

        cache.converge()?;
        for pod in cache.pods()? {
            ensure!(pod["spec"]["containers"][0]["image"] == RENAMED_IMAGE);
            ensure!(pod["status"]["containerStatuses"][0]["restartCount"] == 0, "a probe killed a node");
        }
        load.verify().map(drop)
    })
}

/// The names of the pods that were caught at each step.
#[derive(Debug, Default)]
struct Seen {
    stopping: BTreeSet<String>,
    filling: BTreeSet<String>,
}

impl Seen {
    /// Panics when a rule is broken, since an error would only be tried again.
    fn sample(&mut self, cache: Cache) -> Result<()> {
        let (pods, map) = (cache.pods()?, cache.map()?);
        let is_stopping = |member: &Member| {
            let is_it = |pod: &&Value| pod["metadata"]["name"] == member.name;
            pods.iter().find(is_it).is_some_and(|pod| !pod["metadata"]["deletionTimestamp"].is_null())
        };
        for member in &map.members {
            if is_stopping(member) && self.stopping.insert(member.name.clone()) {
                let leads = map.vnodes.iter().any(|vnode| vnode.primary() == Some(member.id));
                assert!(!leads, "{} was deleted before its handover", member.name);
                let others_whole = map
                    .vnodes
                    .iter()
                    .all(|vnode| (vnode.voters() - shoal_map::NodeSet::of(member.id)).len() == 2);
                assert!(others_whole, "{} was deleted while other copies were missing", member.name);
            }
            if member.state == MemberState::Joining && !self.filling.contains(&member.name) {
                let probe = |path| {
                    let pod =
                        format!("/api/v1/namespaces/{}/pods/{}:6382", cache.sandbox.namespace, member.name);
                    cache.sandbox.api.request(&format!("{pod}/proxy/{path}")).map(|(code, _)| code)
                };
                ensure!(
                    (probe("healthz")?, probe("readyz")?) == (200, 503),
                    "a filling node's probes are wrong"
                );
                self.filling.insert(member.name.clone());
            }
        }
        assert!(
            map.members.iter().filter(|member| is_stopping(member)).count() <= 1,
            "two pods stop at once"
        );
        Ok(())
    }
}

#[test]
fn an_image_that_does_not_exist_costs_one_pod_until_it_is_reverted() -> Result<()> {
    scenario("bad-image", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({}))?;
        let before = cache.processes()?;

        cache.edit(json!({"image": MISSING_IMAGE}))?;
        let stalled = cache.wait_for("Stalled", "NodeCannotStart")?;
        ensure!(text(&stalled["message"]).contains(MISSING_IMAGE), "{stalled}");
        throughout(Duration::from_secs(3), || {
            ensure!(
                cache.survivors(&before)? == 2
                    && cache.pods()?.iter().filter(|pod| is_ready(pod)).count() == 2
            );
            Ok(())
        })?;
        load.writer.advance()?;

        cache.edit(json!({"image": null}))?;
        cache.converge()?;
        ensure!(cache.survivors(&before)? == 2, "more than one pod was replaced");
        load.verify().map(drop)
    })
}
