//! What the scenarios share: a namespace each, a handle on a CacheCluster, and faults.

mod api;
mod cache;
mod faults;
mod health;
mod operator;
mod sandbox;
mod tools;
mod usage;

pub use api::{items, text};
pub use cache::{Cache, await_reply, is_ready};
pub use faults::{Undo, cut, freeze, signal};
pub use health::{argo_health, kstatus};
pub use operator::Operator;
pub use sandbox::{Sandbox, scenario, scenario_alone, scenario_pair};
pub use tools::{Process, kind_cluster, kubectl, run, run_with_input};
pub use usage::{cpu_seconds, memory_mib};

/// What `make e2e` loads, and the operator's default.
pub const IMAGE: &str = "shoal:e2e";
/// Another image to Kubernetes and to the operator, with nothing more to load.
pub const RENAMED_IMAGE: &str = "docker.io/library/shoal:e2e";
