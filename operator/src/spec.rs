//! From a checked CacheCluster to what the planner is asked for, the same on both platforms.

use shoal_crds::Resolved;
use shoal_map::VNODES;
use shoal_planner::Spec;

pub fn planner_spec(resolved: &Resolved) -> Spec {
    Spec {
        nodes: resolved.nodes.into(),
        factor: resolved.factor,
        write_quorum: resolved.write_quorum,
        settings: resolved.settings.clone(),
        replace_after: resolved.replace_after,
        batch_keys: resolved.batch_keys,
        batch_timeout: resolved.batch_timeout,
        paused: resolved.paused,
        vnodes: VNODES,
    }
}
