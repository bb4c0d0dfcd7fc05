//! Decides placement, moves, failover and rollouts, with no I/O.
