//! The vnode map, which the operator writes, and the reports that nodes make about it.
//! Plain data shared by the planner and the nodes: no I/O and no wire format.

mod disk;
mod ids;
mod keyspace;
mod map;
mod named;
mod quantity;
mod regions;
mod report;
mod secret;
mod settings;
mod slot;
mod user;
mod warming;

pub use disk::{DiskFinding, DiskProblem, DiskReport, Fsync, Loaded, Persistence, PersistenceMode};
pub use ids::{Epoch, Incarnation, NodeId, NodeSet, Offset, Position, Vnode};
pub use keyspace::{Backend, Keyspace, Source, WriteQueue, Writes};
pub use map::{Assignment, Lead, Map, Member, MemberState};
pub use quantity::{QuantityError, parse_bytes, parse_duration, parse_millicores};
pub use regions::{Conflicts, RegionLag, RegionPeer, Regions, Sharing, WhenStale};
pub use report::{Holding, Memory, PeerContact, Report, Unsettled, VnodeUsage};
pub use secret::{SecretRef, SecretValues};
pub use settings::{
    Compression, Consistency, CostWeights, Eviction, EvictionPolicy, HOT_READS_PER_SECOND, Settings, TlsMode,
};
pub use slot::{VNODES, vnode_of};
pub use user::{Grant, Rights, User};
pub use warming::{Learning, Warming};
