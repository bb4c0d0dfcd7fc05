//! Each rule on its own, with readings made to order. `examples/week` tries them together.

use std::time::Duration;

use crate::*;

const MINUTE: Duration = Duration::from_secs(60);
const FLAT: Option<Curve> = Some(Curve([0.9; 5]));
const RISING: Option<Curve> = Some(Curve([0.5, 0.6, 0.7, 0.9, 0.95]));

/// Nothing is over its target, and only CPU speaks against fewer nodes.
fn easy() -> Signals {
    Signals {
        hit_rate: 0.9,
        p99_seconds: 0.001,
        cpu: 0.6,
        memory: 0.3,
        commands_per_second: 10_000.0,
        reads_per_second: 9000.0,
        evictions_per_second: 0.0,
        curve: FLAT,
    }
}

fn cpu(cpu: f64) -> Signals {
    Signals { cpu, ..easy() }
}

fn full(hit_rate: f64, curve: Option<Curve>) -> Signals {
    Signals { hit_rate, curve, memory: 1.0, evictions_per_second: 50.0, ..cpu(0.1) }
}

struct Bench {
    policy: Policy,
    cluster: Cluster,
    state: State,
    history: History,
    now: Duration,
    events: Vec<Event>,
}

impl Bench {
    fn new(nodes: usize) -> Self {
        let cluster =
            Cluster { spec_nodes: nodes, factor: 3, evicts: Evicts::Any, activity: Activity::Changing };
        let (policy, history, events) = Default::default();
        Self { policy, cluster, state: State::new(nodes), history, now: 1000 * MINUTE, events }
    }

    fn round(&mut self, activity: Activity) -> Decision {
        (self.cluster.activity, self.now) = (activity, self.now + self.policy.interval);
        let decision = decide(&self.policy, &self.cluster, self.state.clone(), &mut self.history, self.now);
        self.state = decision.state.clone();
        self.events.extend(decision.events.clone());
        decision
    }

    fn reading(&self, signals: &Signals) -> Reading {
        Reading { signals: signals.clone(), nodes: self.state.nodes as f64, age_seconds: 10.0 }
    }

    fn read(&mut self, signals: &Signals) -> Decision {
        self.round(Activity::Calm { lasted: 60 * MINUTE, reading: Ok(self.reading(signals)) })
    }

    /// The minutes until the next step and where it leads, if it comes within two hours.
    fn next_step(&mut self, signals: &Signals) -> Option<(f64, usize)> {
        let (started, nodes) = (self.now, self.state.nodes);
        let step = (0..240).map(|_| self.read(signals).state.nodes).find(|now| *now != nodes)?;
        Some(((self.now - started).div_duration_f64(MINUTE), step))
    }

    fn count(&self, reason: Reason) -> usize {
        self.events.iter().filter(|event| event.reason == reason).count()
    }
}

fn first_step(nodes: usize, signals: &Signals) -> Option<usize> {
    Bench::new(nodes).next_step(signals).map(|(_, nodes)| nodes)
}

#[test]
fn the_score_is_the_weighted_sum_of_the_pressures() {
    let on_target = Signals { hit_rate: 0.85, p99_seconds: 0.005, cpu: 0.7, memory: 0.8, ..easy() };
    let cases = [
        (easy(), 0.0),
        (on_target.clone(), 0.0),
        (Signals { cpu: 1.0, memory: 1.0, ..easy() }, 0.3),
        (Signals { hit_rate: 0.425, ..easy() }, 0.2),
        (Signals { p99_seconds: 0.010, cpu: 0.85, ..on_target }, 0.4),
        (Signals { p99_seconds: f64::MAX, ..easy() }, 1.0),
    ];
    for (signals, expected) in cases {
        assert!((bare_score(&Policy::default(), &signals) - expected).abs() < 1e-9, "{signals:?}");
    }
}

#[test]
fn growth_is_sized_from_the_need_and_capped() {
    assert_eq!(first_step(10, &cpu(0.7)), None);
    assert_eq!(first_step(10, &cpu(0.78)), Some(12));
    assert_eq!(first_step(10, &cpu(3.0)), Some(15));
    assert_eq!(first_step(3, &cpu(3.0)), Some(4));
    assert_eq!(first_step(45, &cpu(3.0)), Some(50));
    assert_eq!(first_step(10, &full(0.78, RISING)), Some(12));
    assert_eq!(first_step(10, &Signals { p99_seconds: 0.018, ..easy() }), None);
    assert_eq!(first_step(10, &Signals { p99_seconds: 0.019, ..easy() }), Some(11));

    let mut bench = Bench::new(50);
    assert_eq!(bench.next_step(&cpu(3.0)), None);
    assert_eq!(bench.read(&cpu(3.0)).reason, Reason::AtMaximum);
}

#[test]
fn a_brief_spike_changes_nothing() {
    let mut bench = Bench::new(10);
    for signals in [cpu(2.0), cpu(2.0), easy()].iter().cycle().take(60) {
        assert_eq!(bench.read(signals).state.nodes, 10);
    }
}

#[test]
fn misses_that_memory_would_not_mend_add_no_pressure() {
    let cold = Signals { hit_rate: 0.1, curve: RISING, ..easy() };
    for signals in [cold, full(0.1, FLAT), full(0.1, None)] {
        let mut bench = Bench::new(3);
        assert_eq!(bench.next_step(&signals), None);
        assert!(bench.read(&signals).score.unwrap() < 0.11);
    }
    assert!(Bench::new(3).read(&full(0.1, RISING)).score.unwrap() > 0.4);
}

#[test]
fn a_promise_that_the_curve_only_remembers_is_not_acted_on_twice() {
    let mut bench = Bench::new(10);
    assert_eq!(bench.next_step(&full(0.6, RISING)), Some((1.5, 15)));
    for round in 1..60 {
        let gain = 0.25 * 0.5f64.powf(f64::from(round) / 10.0);
        let fading = Curve([0.1, 0.3, 0.6, 0.6 + gain, 0.6 + gain]);
        assert_eq!(bench.read(&full(0.6, Some(fading))).state.nodes, 15, "round {round}");
    }
}

#[test]
fn shrinking_needs_room_in_cpu_memory_and_hit_rate() {
    assert_eq!(first_step(12, &cpu(0.1)), Some(9));
    assert_eq!(first_step(12, &cpu(0.54)), Some(11));
    assert_eq!(first_step(12, &cpu(0.56)), None);
    assert_eq!(first_step(3, &cpu(0.1)), None);
    assert_eq!(first_step(12, &Signals { memory: 0.65, ..cpu(0.1) }), Some(10));
    assert_eq!(first_step(12, &Signals { p99_seconds: 0.011, ..cpu(0.1) }), None);
    assert_eq!(first_step(12, &full(0.88, RISING)), None);
    assert_eq!(first_step(12, &full(0.94, RISING)), Some(11));
}

#[test]
fn a_full_cache_shrinks_when_reads_can_do_without_its_keys() {
    assert_eq!(Bench::new(12).next_step(&full(0.9, FLAT)), Some((10.5, 9)));
    assert_eq!(Bench::new(12).next_step(&full(0.2, FLAT)), Some((10.5, 9)));
    // The curve still tells of the load that has ended.
    let idle = Signals { reads_per_second: 0.0, evictions_per_second: 0.0, ..full(1.0, RISING) };
    assert_eq!(Bench::new(12).next_step(&idle), Some((60.5, 9)));
    for evicts in [Evicts::OnlyWithTtl, Evicts::Nothing] {
        let mut bench = Bench::new(12);
        bench.cluster.evicts = evicts;
        assert_eq!(bench.next_step(&Signals { memory: 0.79, ..idle.clone() }), None);
    }
}

#[test]
fn a_cache_that_is_filling_does_not_shrink() {
    let mut bench = Bench::new(12);
    for round in 0..100 {
        let warming = Signals { memory: f64::from(round) / 100.0, hit_rate: 0.5, ..cpu(0.1) };
        assert_eq!(bench.read(&warming).state.nodes, 12, "round {round}");
    }
}

#[test]
fn memory_alone_grows_only_a_cluster_that_may_not_evict() {
    let tight = Signals { memory: 0.95, ..easy() };
    assert_eq!(first_step(10, &tight), None);
    let mut bench = Bench::new(10);
    bench.cluster.evicts = Evicts::Nothing;
    assert_eq!(bench.next_step(&tight), Some((1.5, 12)));
}

#[test]
fn nodes_beneath_the_factor_hold_every_key() {
    let mut bench = Bench::new(3);
    bench.policy.min_nodes = 1;
    assert_eq!(bench.next_step(&full(0.86, RISING)), Some((10.5, 2)));
    assert_eq!(bench.next_step(&full(0.5, RISING)), Some((5.0, 3)));
}

#[test]
fn cooldowns_need_only_the_state() {
    let mut bench = Bench::new(10);
    assert_eq!(bench.next_step(&cpu(3.0)), Some((1.5, 15)));
    bench.history = History::default();
    assert_eq!(bench.next_step(&cpu(3.0)), Some((5.0, 22)));
    assert_eq!(bench.next_step(&Signals { memory: 0.0, ..cpu(0.1) }), Some((10.0, 17)));
    bench.now -= 600 * MINUTE;
    assert_eq!(bench.next_step(&cpu(3.0)), Some((5.5, 25)));
}

#[test]
fn a_rising_load_is_met_before_it_arrives_and_a_jump_is_not_extended() {
    let cpu_at_step = |enabled, load: fn(f64) -> f64| {
        let mut bench = Bench::new(10);
        (bench.policy.forecast.enabled, bench.policy.min_nodes) = (enabled, 10);
        let at = |round| load(f64::from(round));
        let mut readings =
            (0..200).map(at).map(|load| Signals { commands_per_second: 1e4 * load, ..cpu(load) });
        readings.find(|signals| bench.read(signals).state.nodes > 10).map(|signals| signals.cpu)
    };
    let ramp = |round| 0.3 + round * 0.005;
    assert!(cpu_at_step(true, ramp).unwrap() < 0.63);
    assert!(cpu_at_step(false, ramp).unwrap() > 0.7);
    assert_eq!(cpu_at_step(true, |round| if round < 100.0 { 0.2 } else { 0.68 }), None);
}

#[test]
fn a_step_corrects_the_model_once_and_by_a_tenth_at_most() {
    let exponent_after = |enabled, real: f64| {
        let mut bench = Bench::new(10);
        (bench.policy.tuning.enabled, bench.policy.min_nodes) = (enabled, 10);
        bench.next_step(&cpu(0.78));
        // The load falls meanwhile, which is no effect of the step.
        let after = Signals { commands_per_second: 9000.0, ..cpu(0.78 * (0.9 * 10.0 / 12.0f64).powf(real)) };
        bench.policy.min_nodes = 12;
        assert_eq!(bench.next_step(&after), None);
        assert_eq!(bench.count(Reason::ModelTuned), usize::from(enabled));
        (bench.state.model.cpu_exponent * 100.0).round()
    };
    let learnt =
        [(true, 0.95), (true, 0.6), (true, 1.4), (false, 0.6)].map(|(on, real)| exponent_after(on, real));
    assert_eq!(learnt, [95.0, 90.0, 110.0, 100.0]);

    let mut bench = Bench::new(10);
    bench.next_step(&full(0.78, RISING));
    bench.next_step(&full(0.8, RISING));
    assert_eq!(bench.state.model.curve_factor, 0.9);
}

#[test]
fn a_reading_that_cannot_be_trusted_holds() {
    let good = Bench::new(10).reading(&cpu(3.0));
    let calm = |minutes, reading| Activity::Calm { lasted: minutes * MINUTE, reading };
    let with = |signals| Ok(Reading { signals, ..good.clone() });
    let cases = [
        (Activity::Changing, Reason::ClusterChanging),
        (Activity::Paused, Reason::Paused),
        (calm(1, Ok(good.clone())), Reason::Settling),
        (calm(0, Err(Hold::new(Reason::QueryFailed, ""))), Reason::QueryFailed),
        (calm(3, Ok(Reading { nodes: 9.0, ..good.clone() })), Reason::Settling),
        (calm(4, Ok(Reading { nodes: 9.0, ..good.clone() })), Reason::PartialData),
        (calm(4, Ok(Reading { age_seconds: 91.0, ..good.clone() })), Reason::StaleData),
        (calm(4, Ok(Reading { age_seconds: f64::NAN, ..good.clone() })), Reason::InvalidData),
        (calm(4, with(cpu(f64::INFINITY))), Reason::InvalidData),
        (calm(4, with(Signals { hit_rate: f64::NAN, ..cpu(3.0) })), Reason::InvalidData),
        (calm(4, with(Signals { hit_rate: 85.0, ..cpu(3.0) })), Reason::InvalidData),
        (calm(4, with(Signals { curve: Some(Curve([-1.0; 5])), ..cpu(3.0) })), Reason::InvalidData),
    ];
    for (activity, reason) in cases {
        let mut bench = Bench::new(10);
        for _ in 0..60 {
            let decision = bench.round(activity.clone());
            assert_eq!(
                (decision.reason, decision.state.nodes, decision.score),
                (reason, 10, None),
                "{activity:?}"
            );
        }
    }
}

#[test]
fn time_without_readings_does_not_count_toward_shrinking() {
    let mut bench = Bench::new(12);
    bench.read(&cpu(0.1));
    bench.now += 600 * MINUTE;
    assert_eq!(bench.next_step(&cpu(0.1)), Some((9.0, 9)));
}

#[test]
fn recommend_only_reports() {
    let mut bench = Bench::new(10);
    bench.policy.mode = Mode::Recommend;
    assert_eq!(bench.next_step(&cpu(3.0)), None);
    assert_eq!((bench.read(&cpu(3.0)).recommended, bench.count(Reason::Recommended)), (Some(15), 1));
    (bench.policy.max_nodes, bench.cluster.spec_nodes) = (5, 8);
    assert_eq!(bench.round(Activity::Changing).state.nodes, 8);
    assert_eq!((bench.read(&easy()).recommended, bench.state.nodes), (Some(5), 8));
}

#[test]
fn spec_nodes_can_raise_an_autoscaled_cluster_and_only_the_bounds_lower_it() {
    let mut bench = Bench::new(1);
    assert_eq!(bench.round(Activity::Changing).state.nodes, 3);
    for (asked, nodes) in [(20, 20), (4, 20), (80, 50)] {
        bench.cluster.spec_nodes = asked;
        assert_eq!(bench.round(Activity::Changing).state.nodes, nodes);
    }
    assert_eq!(bench.count(Reason::NodesIgnored), 2);
    assert_eq!(bench.next_step(&cpu(0.1)), Some((10.5, 38)));
    bench.policy.max_nodes = 6;
    assert_eq!(bench.round(Activity::Changing).state.nodes, 6);
}

#[test]
fn turning_it_off_keeps_the_size_until_spec_nodes_changes() {
    let grown = State { nodes: 9, ..State::new(3) };
    assert_eq!(
        wind_down(3, grown.clone()).map(|it| (it.reason, it.state.nodes)),
        Some((Reason::SizeKept, 9))
    );
    assert_eq!((nodes_in_force(None, 3, &grown), nodes_in_force(None, 4, &grown)), (9, 4));
    assert_eq!(wind_down(4, grown), None);
    let shrunk = State { nodes: 3, ..State::new(9) };
    assert_eq!((nodes_in_force(None, 9, &shrunk), wind_down(9, shrunk)), (9, None));
}

#[test]
fn a_step_down_that_does_not_fit_is_taken_back() {
    let mut bench = Bench::new(12);
    bench.next_step(&cpu(0.1));
    assert_eq!([(); 2].map(|()| bench.round(Activity::DoesNotFit).state.nodes), [12, 12]);
    assert_eq!(bench.next_step(&cpu(0.1)).map(|(_, nodes)| nodes), Some(10), "it stops short of that size");

    let mut bench = Bench::new(10);
    (bench.cluster.evicts, bench.policy.min_nodes) = (Evicts::Nothing, 9);
    bench.next_step(&cpu(0.1));
    bench.round(Activity::DoesNotFit);
    assert_eq!(bench.next_step(&cpu(0.1)), None);
    assert!(bench.next_step(&Signals { memory: 0.2, ..cpu(0.1) }).is_some());
}

#[test]
fn adding_autoscaling_in_either_mode_keeps_the_size() {
    for mode in [Mode::Auto, Mode::Recommend] {
        let policy = Policy { mode, ..Policy::default() };
        assert_eq!(nodes_in_force(Some(&policy), 3, &State::first(Some(&policy), 3, 12)), 12);
    }
}

#[test]
fn evictions_do_not_hurry_the_shrinking_of_a_cache_that_is_not_read_or_has_just_filled() {
    let loading = Signals { reads_per_second: 0.0, ..full(1.0, FLAT) };
    assert_eq!(Bench::new(12).next_step(&loading), Some((60.5, 9)));
    let (mut bench, evicting) = (Bench::new(12), full(0.9, FLAT));
    let quiet = Signals { evictions_per_second: 0.0, ..evicting.clone() };
    for signals in [&quiet, &quiet, &evicting].into_iter().cycle().take(100) {
        assert_eq!(bench.read(signals).state.nodes, 12);
    }
}

#[test]
fn one_slow_moment_or_slow_commands_in_a_quiet_cluster_add_no_node() {
    let slow = Signals { p99_seconds: 0.05, ..easy() };
    assert_eq!(first_step(10, &Signals { commands_per_second: 1.0, ..slow.clone() }), None);
    let mut bench = Bench::new(10);
    for round in 0..100 {
        // It stays in the readings of one window.
        assert_eq!(bench.read(&if round % 10 < 5 { slow.clone() } else { easy() }).state.nodes, 10);
    }
}

#[test]
fn a_cache_that_is_full_of_keys_without_a_ttl_grows() {
    let step = |signals: &Signals| {
        let mut bench = Bench::new(10);
        bench.cluster.evicts = Evicts::OnlyWithTtl;
        bench.next_step(signals).map(|(_, nodes)| nodes)
    };
    assert_eq!(step(&Signals { memory: 1.0, ..easy() }), Some(13));
    assert_eq!(step(&Signals { memory: 1.0, evictions_per_second: 5.0, ..easy() }), None);
}

#[test]
fn the_default_bounds_keep_every_copy() {
    let mut bench = Bench::new(6);
    bench.cluster.factor = 5;
    assert_eq!(bench.next_step(&cpu(0.1)).map(|(_, nodes)| nodes), Some(5));
    assert_eq!(bench.next_step(&cpu(0.1)), None);
}
