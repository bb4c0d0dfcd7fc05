//! A cluster with one copy of each key, which has nothing to fall back on.

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_map::NodeId;

use crate::harness::{Cache, RENAMED_IMAGE, scenario};

#[test]
fn one_node_with_one_copy_keeps_its_keys_through_a_new_image_and_scaling() -> Result<()> {
    scenario("single", |sandbox| {
        let (cache, load) = Cache::start(sandbox, json!({"nodes": 1, "replication": {"factor": 1}}))?;
        for edit in [json!({"image": RENAMED_IMAGE}), json!({"nodes": 3}), json!({"nodes": 1})] {
            cache.edit(edit)?;
            cache.converge()?;
            ensure!(cache.pod(NodeId(0))?["spec"]["containers"][0]["image"] == RENAMED_IMAGE);
        }
        load.verify().map(drop)
    })
}
