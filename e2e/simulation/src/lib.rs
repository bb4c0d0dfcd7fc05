//! A seeded simulation of a cluster under faults.
