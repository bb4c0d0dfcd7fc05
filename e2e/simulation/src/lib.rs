//! A seeded simulation of a cluster under faults, around the real planner and replication protocol.
//!
//! A run is a function of its seed. Clients write and read while faults strike. Then all is healed,
//! the cluster must converge, and what the clients saw is checked against the promises.

mod clients;
mod data;
mod faults;
mod history;
mod linearizability;
mod network;
mod node;
mod operator;
mod platform;
mod scenario;
mod world;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub use scenario::{Mode, Sabotage, Scenario};

/// What a run went through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub acknowledged: u64,
    /// Operations whose outcome the client never learnt.
    pub unknown: u64,
    pub refused: u64,
    pub replica_reads: u64,
    pub faults: u64,
    pub epochs: u64,
    /// Maps that an operator could not store, because another had stored one first.
    pub conflicts: u64,
    pub elections: u64,
    pub handovers: u64,
    /// Vnodes for which the planner declared a loss.
    pub losses: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.acknowledged += other.acknowledged;
        self.unknown += other.unknown;
        self.refused += other.refused;
        self.replica_reads += other.replica_reads;
        self.faults += other.faults;
        self.epochs += other.epochs;
        self.conflicts += other.conflicts;
        self.elections += other.elections;
        self.handovers += other.handovers;
        self.losses += other.losses;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    /// An acknowledged write is missing at the end, and no loss was declared.
    LostWrite,
    /// A loss was declared although the quorum covered every failure.
    NeedlessLoss,
    /// A client saw an error although every change was planned.
    ClientError,
    NotLinearizable,
    /// A copy answered a read from further back than the staleness limit.
    StaleRead,
    AppliedTwice,
    /// Copies that claim to be level differ.
    Diverged,
    NoConvergence,
    Panic,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub seed: u64,
    pub violation: Violation,
    pub detail: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, violation, detail } = self;
        write!(f, "seed {seed}: {violation:?}: {detail}\n  replay: cargo run -p shoal-simulation -- {seed}")
    }
}

impl std::error::Error for Failure {}

/// A violation and its details.
type Verdict = Result<(), (Violation, String)>;

pub fn run(scenario: &Scenario) -> Result<Tally, Failure> {
    let outcome = catch_unwind(AssertUnwindSafe(|| world::World::new(scenario).run()));
    let panicked = |_| Err((Violation::Panic, "see the message above".to_owned()));
    outcome.unwrap_or_else(panicked).map_err(|(violation, detail)| Failure {
        seed: scenario.seed,
        violation,
        detail,
    })
}
