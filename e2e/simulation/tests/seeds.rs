//! The seeds that run on every change. `shoal-simulation FIRST LAST` runs others.

use std::ops::Range;

use shoal_simulation::{Sabotage, Scenario, Tally, Violation, run};

/// Seeds that once failed.
const REGRESSIONS: &[u64] = &[
    52, 65, 89, 174, 183, 211, 225, 240, 243, 264, 330, 358, 380, 413, 416, 455, 482, 488, 512, 557, 572,
    637, 652, 661, 675, 685, 691, 696, 718, 737, 754, 757, 763, 785, 787, 799, 822, 846, 871, 983, 1000,
    1245, 1698, 3821, 4234, 4880, 8903, 17943,
];

fn passes(seeds: impl IntoIterator<Item = u64>) -> Tally {
    let mut total = Tally::default();
    for seed in seeds {
        total += run(&Scenario::from_seed(seed)).unwrap_or_else(|failure| panic!("{failure}"));
    }
    total
}

/// Each range has a cluster of 50 nodes and one of 100.
fn passes_and_covers_everything(seeds: Range<u64>) {
    let tally = passes(seeds);
    let counts = [
        tally.unknown,
        tally.refused,
        tally.replica_reads,
        tally.conflicts,
        tally.elections,
        tally.handovers,
    ];
    assert!(counts.into_iter().chain([tally.losses]).all(|count| count > 100), "{tally:?}");
    assert!(tally.acknowledged > 4 * (tally.unknown + tally.refused), "{tally:?}");
}

#[test]
fn the_promises_hold_for_the_first_seeds() {
    passes_and_covers_everything(0..250);
}

#[test]
fn the_promises_hold_for_the_next_seeds() {
    passes_and_covers_everything(250..500);
}

#[test]
fn seeds_that_once_failed_pass() {
    passes(REGRESSIONS.iter().copied());
}

#[test]
fn a_run_depends_on_its_seed_alone() {
    assert_eq!(passes(1..6), passes(1..6));
    assert_ne!(passes([1]), passes([2]));
}

/// The violations in the first twenty runs with a flaw.
fn violations(sabotage: Option<Sabotage>) -> Vec<Violation> {
    (0..20)
        .filter_map(|seed| run(&Scenario::with_flaw(seed, sabotage)).err())
        .map(|failure| failure.violation)
        .collect()
}

#[test]
fn the_runs_that_are_given_flaws_pass_without_them() {
    assert_eq!(violations(None), []);
}

#[test]
fn a_write_quorum_of_one_is_caught_losing_writes() {
    assert!(violations(Some(Sabotage::QuorumOfOne)).contains(&Violation::LostWrite));
}

#[test]
fn a_deposed_primary_that_answers_writes_is_caught() {
    assert!(violations(Some(Sabotage::UnfencedWrites)).contains(&Violation::LostWrite));
}

#[test]
fn a_deposed_primary_that_answers_strong_reads_is_caught() {
    assert!(violations(Some(Sabotage::UnfencedReads)).contains(&Violation::NotLinearizable));
}
