//! What the autoscaler must achieve on the model, with every seed.

use std::fs;

use shoal_autoscaler::Policy;

use crate::load::{Demand, ON_TARGET};
use crate::report::{self, SEEDS, mean, weeks};
use crate::rules::{Rule, oracle};
use crate::run::{Run, Scenario, Tick, run};
use crate::{PAGE, PLOT, cluster};

fn minutes_off(run: &Run) -> f64 {
    run.minutes(Tick::is_off_target)
}

#[test]
fn a_week_costs_at_most_a_fifth_more_than_the_oracle_and_is_on_target_more_than_the_other_rules() {
    let [oracle, shoal, cpu_only, bare] = Rule::ALL.map(|rule| weeks(rule, &Policy::default()));
    for seed in 0..shoal.len() {
        let ratio = shoal[seed].node_hours() / oracle[seed].node_hours();
        assert!(ratio <= 1.2, "seed {seed}: {ratio}");
        let [own, cpu_only, bare] = [&shoal, &cpu_only, &bare].map(|runs| minutes_off(&runs[seed]));
        assert!(4.0 * own < cpu_only.min(bare), "seed {seed}: {own}, {cpu_only}, {bare}");
        let steady_steps = shoal[seed].steps.iter().filter(|(hour, _)| *hour > 122.0);
        assert!(steady_steps.clone().all(|(_, is_up)| *is_up) && steady_steps.count() <= 2, "seed {seed}");
    }
}

#[test]
fn the_steady_load_is_on_target() {
    assert!((cluster::cpu(ON_TARGET.commands, 12) - 0.7).abs() < 0.001);
    assert!((cluster::hit_rate(ON_TARGET, 12.0) - 0.85).abs() < 0.001);
}

/// Stricter than the table's flaps: no step is ever reversed, however much later.
#[test]
fn a_steady_load_never_makes_it_turn_back() {
    let policy = Policy::default();
    let by_cpu = [1.0, 1.7, 2.6, 4.0, 7.0, 11.0, 14.0].map(|commands| Demand::steady(commands, 3.0));
    let by_memory = [5.0, 8.0, 13.0, 21.0, 34.0, 55.0].map(|keys| Demand::steady(keys / 10.0, keys));
    for demand in by_cpu.into_iter().chain(by_memory).chain([ON_TARGET]) {
        let needed = oracle(&policy, demand, demand);
        for (nodes, seed) in
            [3, needed, 50].into_iter().flat_map(|nodes| SEEDS.map(move |seed| (nodes, seed)))
        {
            let scenario = Scenario { demand: &|_| demand, hours: 24.0, nodes, is_warm: true };
            let run = run(Rule::Shoal, &policy, &scenario, seed);
            let case = format!("{demand:?} from {nodes} nodes, seed {seed}: {:?}", run.steps);
            assert!(run.steps.windows(2).all(|pair| pair[0].1 == pair[1].1), "{case}");
            let end = run.ticks[run.ticks.len() - 1].running;
            assert!((needed..=needed * 4 / 3 + 1).contains(&end), "{end} nodes for {needed}, {case}");
        }
    }
}

#[test]
fn the_bare_score_flaps_and_starves_under_a_steady_load() {
    let scenario = Scenario { demand: &|_| ON_TARGET, hours: 24.0, nodes: 12, is_warm: true };
    let run = run(Rule::BareScore, &Policy::default(), &scenario, 0);
    assert!(run.flaps() > 10 && minutes_off(&run) > 12.0 * 60.0, "{:?}", run.steps);
}

#[test]
fn a_cold_start_and_a_scan_add_no_nodes() {
    let scan = |hour| Demand { scan: if hour > 1.0 { 0.6 } else { 0.0 }, ..Demand::steady(2.0, 5.0) };
    for seed in SEEDS {
        let scenario = Scenario { demand: &scan, hours: 6.0, nodes: 6, is_warm: false };
        let run = run(Rule::Shoal, &Policy::default(), &scenario, seed);
        assert!(
            run.minutes(|tick| tick.missing) > 300.0 && run.steps.is_empty(),
            "seed {seed}: {:?}",
            run.steps
        );
    }
}

#[test]
fn the_forecast_saves_minutes_off_target() {
    let mut blind = Policy::default();
    blind.forecast.enabled = false;
    let [with, without] =
        [Policy::default(), blind].map(|policy| mean(&weeks(Rule::Shoal, &policy), minutes_off));
    assert!(with < without, "{with} and {without}");
}

#[test]
fn tuning_finds_how_cpu_really_scales() {
    let real = (cluster::cpu(5.0, 13) / cluster::cpu(5.0, 15)).ln() / (15.0f64 / 13.0).ln();
    for (seed, run) in weeks(Rule::Shoal, &Policy::default()).iter().enumerate() {
        let learnt = run.model.cpu_exponent;
        assert!((learnt - real).abs() < 0.6 * (1.0 - real), "seed {seed}: {learnt} for {real}");
    }
}

#[test]
fn the_manual_has_the_present_figures() {
    let advice = "run `cargo run --example week`";
    assert!(fs::read_to_string(PAGE).unwrap().ends_with(&report::table()), "{advice}");
    assert!(fs::read_to_string(PLOT).unwrap() == report::plot(), "{advice}");
}
