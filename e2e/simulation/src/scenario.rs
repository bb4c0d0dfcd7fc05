//! What a seed decides before the run begins.

use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use shoal_map::Consistency;
use shoal_planner::Spec;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Changes of the spec, drains and operator outages. No client may see an error.
    Planned,
    /// Also failures, of one node at a time. No write may be lost.
    Covered,
    /// Any failures at once. Writes may be lost only where the planner says so.
    Wild,
}

/// A deliberate flaw, to show that the checks notice it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// `writeQuorum` is 1, and the cluster is held to the promises of 2.
    QuorumOfOne,
    /// A primary answers writes without asking its replicas whether it still is one.
    UnfencedWrites,
    /// The same for strong reads.
    UnfencedReads,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub mode: Mode,
    pub spec: Spec,
    /// What scaling may choose.
    pub sizes: RangeInclusive<usize>,
    pub zones: usize,
    /// How long faults go on.
    pub duration: Duration,
    /// The mean time between faults.
    pub fault_interval: Duration,
    /// The longest ordinary delay of a message.
    pub latency: Duration,
    pub chunks_per_tick: usize,
    pub backlog_bytes: usize,
    pub sabotage: Option<Sabotage>,
    /// Print what happens.
    pub trace: bool,
}

impl Scenario {
    /// Seeds 50 and 100 of every 250 have that many nodes.
    pub fn from_seed(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mode = [Mode::Planned, Mode::Covered, Mode::Covered, Mode::Wild, Mode::Wild][rng.usize(..5)];
        let (sizes, vnodes) = match seed % 250 {
            50 => (46..=54, 256),
            100 => (94..=100, 512),
            _ => (if mode == Mode::Covered { 3 } else { 1 }..=7, 32),
        };
        let large = vnodes > 32;
        let nodes = if large { (seed % 250) as usize } else { rng.usize(sizes.clone()) };
        let millis = Duration::from_millis;
        let mut spec = Spec {
            nodes,
            vnodes,
            replace_after: millis(rng.u64(500..6000)),
            batch_keys: rng.u64(1..20),
            batch_timeout: millis(if mode == Mode::Planned { 30_000 } else { rng.u64(300..3000) }),
            ..Spec::default()
        };
        spec.settings.failure_timeout = millis(rng.u64(600..1200));
        spec.settings.max_staleness = millis(rng.u64(200..600));
        choose_replication(&mut spec, mode, &mut rng);
        Self {
            seed,
            mode,
            spec,
            sizes,
            zones: [0, 0, 2, 3][rng.usize(..4)],
            duration: millis(if large { 5000 } else { 10_000 }),
            fault_interval: millis(rng.u64(100..700)),
            latency: millis([1, 5, 25][rng.usize(..3)]),
            chunks_per_tick: [2, 8, 64][rng.usize(..3)],
            backlog_bytes: if mode == Mode::Planned { usize::MAX } else { 1 << rng.u32(11..17) },
            sabotage: None,
            trace: false,
        }
    }

    /// Three nodes under `strong`, which fail one at a time, with a flaw or without.
    pub fn with_flaw(seed: u64, sabotage: Option<Sabotage>) -> Self {
        let mut scenario = Self { mode: Mode::Covered, sizes: 3..=3, sabotage, ..Self::from_seed(seed) };
        let spec = &mut scenario.spec;
        (spec.nodes, spec.factor, spec.write_quorum) = (3, 3, 2);
        spec.settings.consistency = Consistency::Strong;
        if sabotage == Some(Sabotage::QuorumOfOne) {
            (spec.write_quorum, spec.settings.consistency) = (1, Consistency::Eventual);
        }
        scenario
    }
}

/// Any combination that a `CacheCluster` accepts, and under [`Mode::Covered`] that covers a failure.
pub(crate) fn choose_replication(spec: &mut Spec, mode: Mode, rng: &mut Rng) {
    let factors: &[u8] = if mode == Mode::Covered { &[3, 3, 3, 4, 5] } else { &[1, 2, 2, 3, 3, 3, 3, 4, 5] };
    spec.factor = factors[rng.usize(..factors.len())];
    let levels = [Consistency::Strong, Consistency::Strong, Consistency::Eventual, Consistency::Weak];
    spec.settings.consistency = levels[rng.usize(..levels.len())];
    let majority = spec.factor / 2 + 1;
    let least = match (spec.settings.consistency, mode) {
        (Consistency::Strong, _) => majority,
        (_, Mode::Covered) => 2,
        _ => 1,
    };
    spec.write_quorum = if rng.u8(..3) == 0 { rng.u8(least..=spec.factor) } else { majority };
}
