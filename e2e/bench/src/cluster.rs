//! Three primaries with three copies of each key, all on the servers' core, from either system.

mod shoal;
mod valkey;

use std::time::Duration;

pub use self::shoal::Shoal;
use self::valkey::Valkey;
use crate::process::Pid;
use crate::rig::Rig;
use crate::server::Kind;

const PRIMARIES: u16 = 3;
const COPIES: u16 = 3;

/// Faults strike the first node, which is a primary.
pub trait Cluster {
    /// Where cluster clients connect. The first node's port comes first.
    fn ports(&self) -> Vec<u16>;

    /// In the same order.
    fn pids(&self) -> anyhow::Result<Vec<Pid>>;

    /// Kills the first node, which stays away.
    fn kill(&mut self) -> anyhow::Result<()>;

    /// Kills the first node, which starts again at once at the same address, without its data.
    fn restart_empty(&mut self) -> anyhow::Result<()>;

    /// Adds a primary. Returns the time from its being there to its holding its share.
    fn grow(&mut self) -> anyhow::Result<Duration>;
}

pub fn start(rig: &Rig, kind: Kind) -> anyhow::Result<Box<dyn Cluster + '_>> {
    Ok(match kind {
        Kind::Shoal => Box::new(Shoal::start(rig)?),
        Kind::Valkey => Box::new(Valkey::start(rig)?),
    })
}
