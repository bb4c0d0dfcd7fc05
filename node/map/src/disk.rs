//! What nodes keep on their disks, and what they tell the operator about them.

use std::time::Duration;

use crate::named::named_enum;
use crate::{Epoch, Incarnation, Vnode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Persistence {
    pub mode: PersistenceMode,
    /// Of the log.
    pub fsync: Fsync,
    /// Between snapshots, when there is no log.
    pub interval: Duration,
    /// The most that a node's files take together.
    pub size_bytes: u64,
}

impl Persistence {
    /// Whether a write is acknowledged only once it is on disk.
    pub fn is_synchronous(&self) -> bool {
        (self.mode, self.fsync) == (PersistenceMode::Log, Fsync::Always)
    }
}

named_enum!(PersistenceMode {
    Snapshot = "snapshot",
    #[default]
    Log = "log",
});

named_enum!(Fsync {
    Always = "always",
    #[default]
    EverySecond = "everySecond",
    Never = "never",
});

/// The default is that of a node without a disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DiskReport {
    /// The node is still reading its files, and cannot join yet.
    pub loading: bool,
    /// From the end of that until the node is in the map.
    pub loaded: Option<Loaded>,
    /// Why the node cannot read or write its files now.
    pub trouble: Option<DiskFinding>,
}

/// What a node found on its disk when it started.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Loaded {
    /// The earlier processes that the files are up to date with.
    pub lineage: Vec<Incarnation>,
    /// The files have every write that those processes acknowledged.
    pub exact: bool,
    /// The vnodes that the node has a copy of, in order.
    pub vnodes: Vec<Vnode>,
    /// The latest that any of those copies is in.
    pub term: Epoch,
    pub damage: Option<DiskFinding>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskFinding {
    pub problem: DiskProblem,
    pub message: String,
}

named_enum!(DiskProblem {
    #[default]
    Failed = "failed",
    Full = "full",
    KeyMissing = "keyMissing",
    TornTail = "tornTail",
    SetAside = "setAside",
});
