//! Runs CacheClusters on Kubernetes or as local processes.

mod autoscaling;
pub mod backup;
pub mod certificates;
mod channel;
pub mod client;
mod clock;
pub mod kubernetes;
pub mod local;
mod metrics;
mod named_secrets;
pub mod pki;
mod regions;
pub mod spec;
mod status;
pub mod supervisor;
