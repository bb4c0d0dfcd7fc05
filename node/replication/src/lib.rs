//! The replication protocol of one vnode, with no I/O.
