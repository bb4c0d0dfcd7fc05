//! Runs CacheClusters on Kubernetes or as local processes.

pub mod pki;
pub mod supervisor;
