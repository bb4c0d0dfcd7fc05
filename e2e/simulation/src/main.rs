//! Runs one seed with a trace of what happens, or a range of seeds.

use std::process::ExitCode;

use shoal_simulation::{Scenario, Tally, run};

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|text| text.parse()).collect();
    let (seeds, trace) = match numbers.as_deref() {
        Ok(&[seed]) => (seed..=seed, true),
        Ok(&[first, last]) if first <= last => (first..=last, false),
        _ => {
            eprintln!("usage: shoal-simulation SEED          one run, with a trace");
            eprintln!("       shoal-simulation FIRST LAST    every seed from FIRST to LAST");
            return ExitCode::from(2);
        }
    };
    let (mut total, mut passed, mut failed) = (Tally::default(), 0u64, 0u64);
    for seed in seeds {
        match run(&Scenario { trace, ..Scenario::from_seed(seed) }) {
            Ok(tally) => {
                total += tally;
                passed += 1;
            }
            Err(failure) => {
                println!("{failure}");
                failed += 1;
            }
        }
    }
    println!("{passed} passed, {failed} failed: {total:?}");
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
