//! Runs CacheClusters on Kubernetes or as local processes.
