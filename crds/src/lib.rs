//! The CacheCluster resource: types, defaults and validation.

mod definition;
mod encoding;
mod limits;
mod manifest;
mod monitoring;
mod resolve;
mod rules;
mod shape;
mod spec;
mod status;
pub mod yaml;

pub use definition::{crd, crd_yaml};
pub use limits::Invalid;
pub use manifest::{ManifestError, read_manifest};
pub use monitoring::MonitoringSpec;
pub use resolve::Resolved;
pub use spec::{
    Amount, CacheCluster, CacheClusterSpec, CompressionSpec, EvictionSpec, RebalanceSpec, ReplicationSpec,
    WeightsSpec,
};
pub use status::{CacheClusterStatus, DataLoss, MoveProgress};
