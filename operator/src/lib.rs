//! Runs CacheClusters on Kubernetes or as local processes.

pub mod pki;
pub mod supervisor;
pub mod kubernetes;
pub mod local;
pub mod spec;
pub mod status;
