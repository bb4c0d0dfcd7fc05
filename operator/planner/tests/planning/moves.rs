//! Scaling, factor changes, batches and rebalancing, plan by plan.

use std::time::Duration;

use fastrand::Rng;
use shoal_map::Consistency::{Eventual, Strong};
use shoal_map::{EvictionPolicy, NodeId, VNODES};
use shoal_planner::{Reason, Spec};

use crate::cluster::{Cluster, spec};

const MINUTE: Duration = Duration::from_secs(60);

fn assert_writable(cluster: &Cluster) {
    let refusing = cluster.vnodes().iter().find(|vnode| vnode.replicas.len() + 1 < vnode.quorum.into());
    assert_eq!(refusing, None, "{:?}", cluster.spec);
}

fn assert_even(cluster: &Cluster, context: &str) {
    for count in [Cluster::led_by, Cluster::held_by] {
        let counts: Vec<usize> = (0..cluster.spec.nodes).map(|node| count(cluster, node)).collect();
        assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1, "{context}: {counts:?}");
    }
}

/// Changes the spec again, or the operator, after a random number of plans.
fn interrupt(seed: u64, vnodes: usize, most_nodes: usize, changes: usize) {
    let mut rng = Rng::with_seed(seed);
    let mut cluster = Cluster::ready(Spec { vnodes, batch_keys: vnodes as u64 / 8, ..spec(3, 3, 2, Strong) });
    for _ in 0..changes {
        cluster.spec.nodes = rng.usize(1..=most_nodes);
        cluster.spec.factor = rng.u8(1..=5);
        cluster.spec.write_quorum = cluster.spec.factor / 2 + 1;
        for _ in 0..rng.usize(..16) {
            cluster.step();
            assert_writable(&cluster);
            if rng.u8(..8) == 0 {
                cluster.replace_operator();
            }
        }
    }
    cluster.converge();
    assert_even(&cluster, &format!("seed {seed}"));
    assert!(!cluster.events.contains(&Reason::DataLost), "seed {seed}");
}

#[test]
fn a_move_converges_from_any_interrupted_state_and_never_refuses_writes() {
    (0..150).for_each(|seed| interrupt(seed, 128, 9, 5));
    (0..3).for_each(|seed| interrupt(seed, VNODES, 100, 3));
}

#[test]
fn a_scale_in_can_be_reverted_at_each_of_its_steps() {
    for steps in 1..25 {
        let mut cluster = Cluster::ready(Spec { batch_keys: 100, ..spec(5, 3, 2, Eventual) });
        cluster.spec.nodes = 3;
        (0..steps).for_each(|_| cluster.step());
        cluster.spec.nodes = 5;
        cluster.converge();
        assert_even(&cluster, &format!("after {steps} steps"));
        assert_eq!(cluster.summary().last_loss, None);
    }
}

#[test]
fn a_new_operator_finishes_a_move_without_extra_copies() {
    let mut cluster = Cluster::ready(Spec { vnodes: 1024, batch_keys: 100, ..spec(4, 3, 2, Eventual) });
    cluster.spec.nodes = 6;
    while cluster.copies_made < 1024 || cluster.summary().progress.is_some() {
        cluster.step();
        cluster.replace_operator();
    }
    cluster.converge();
    assert_eq!(cluster.copies_made, 1024);
}

#[test]
fn growing_takes_few_epochs_however_many_keys_there_are() {
    for (keys_per_vnode, most_epochs) in [(0, 10), (12, 16), (610, 320)] {
        let mut cluster = Cluster::ready(Spec::default());
        cluster.sizes.fill((keys_per_vnode, keys_per_vnode * 100));
        cluster.run_for(Duration::from_secs(2));
        let before = cluster.state.map.epoch.0;
        cluster.spec.nodes = 4;
        cluster.run_until(|cluster| cluster.summary().progress.is_some());
        let progress = cluster.summary().progress.unwrap();
        assert_eq!((progress.vnodes_left, progress.bytes_left), (12_288, 12_288 * keys_per_vnode * 100));
        cluster.converge();
        assert!(cluster.state.map.epoch.0 - before <= most_epochs, "{}", cluster.state.map.epoch.0 - before);
        assert_eq!(cluster.copies_made, 12_288);
    }
}

#[test]
fn a_stuck_batch_is_one_batch_and_is_abandoned_and_retried() {
    let mut cluster = Cluster::ready(Spec { batch_keys: 50, ..spec(3, 3, 2, Eventual) });
    cluster.spec.nodes = 4;
    cluster.step();
    cluster.nodes[3].unfillable = true;
    cluster.run_for(Duration::from_secs(29));
    assert_eq!(cluster.held_by(3), 3 * 5, "five vnodes of ten keys from each primary");
    cluster.run_until(|cluster| cluster.events.contains(&Reason::BatchTimedOut));
    assert_eq!((cluster.held_by(3), cluster.summary().stalled.reason), (0, Reason::BatchTimedOut));
    cluster.nodes[3].unfillable = false;
    cluster.converge();
}

#[test]
fn a_clock_that_leaps_times_nothing_out() {
    let mut cluster = Cluster::ready(spec(3, 3, 2, Strong));
    (cluster.spec.nodes, cluster.handovers_fail) = (4, true);
    cluster.run_for(Duration::from_secs(1));
    cluster.now += 60 * MINUTE;
    cluster.run_for(Duration::from_millis(300));
    cluster.handovers_fail = false;
    cluster.converge();
    assert!(!cluster.events.contains(&Reason::BatchTimedOut));
}

#[test]
fn a_handover_that_does_not_arrive_ends_in_a_safe_election() {
    let mut cluster = Cluster::ready(spec(3, 3, 2, Strong));
    (cluster.spec.nodes, cluster.handovers_fail) = (4, true);
    cluster.converge();
    assert!(cluster.events.contains(&Reason::BatchTimedOut) && cluster.events.contains(&Reason::Promoted));
    assert_eq!(cluster.summary().last_loss, None);
}

#[test]
fn a_scale_in_that_does_not_fit_is_held_until_it_does() {
    let mut cluster = Cluster::ready(spec(6, 3, 2, Eventual));
    cluster.spec.settings.eviction.policy = EvictionPolicy::None;
    (cluster.budget_bytes, cluster.spec.nodes) = (200_000, 3);
    cluster.run_for(MINUTE);
    assert_eq!(
        (cluster.summary().stalled.holds, cluster.summary().stalled.reason),
        (true, Reason::DataDoesNotFit)
    );
    assert_eq!((cluster.copies_made, cluster.nodes.len(), cluster.summary().ready_nodes), (0, 6, 6));
    assert_eq!(cluster.events.iter().filter(|&&reason| reason == Reason::DataDoesNotFit).count(), 1);

    cluster.spec.nodes = 5;
    cluster.converge();
    cluster.spec.nodes = 3;
    cluster.run_until(|cluster| cluster.summary().stalled.holds);
    cluster.sizes.fill((5, 500));
    cluster.converge();
}

#[test]
fn a_paused_cluster_changes_nothing_but_still_fails_over_and_refills() {
    let mut cluster = Cluster::ready(spec(4, 3, 2, Eventual));
    let before = cluster.state.map.clone();
    cluster.spec = Spec { paused: true, ..spec(6, 2, 2, Strong) };
    cluster.template += 1;
    cluster.run_for(MINUTE);
    assert_eq!((&cluster.state.map, cluster.nodes.len()), (&before, 4));
    assert_eq!(cluster.summary().ready.reason, Reason::Paused);

    cluster.restart(1);
    cluster.run_for(Duration::from_secs(5));
    assert!(cluster.summary().whole && cluster.events.contains(&Reason::Promoted));
    cluster.spec.paused = false;
    cluster.converge();
}

#[test]
fn growth_goes_on_without_a_node_that_never_starts() {
    let mut cluster = Cluster::ready(spec(3, 3, 2, Eventual));
    cluster.spec.nodes = 5;
    cluster.step();
    cluster.nodes[3].run = crate::cluster::Run::Dead;
    cluster.run_for(MINUTE - Duration::from_secs(1));
    assert_eq!(cluster.copies_made, 0);
    cluster.run_for(Duration::from_secs(5));
    assert_eq!((cluster.held_by(4), cluster.summary().ready.holds), (192, false));
    cluster.restart(3);
    cluster.converge();
}

#[test]
fn zones_learnt_late_move_the_copies_apart() {
    let mut cluster = Cluster::ready(spec(6, 3, 2, Eventual));
    cluster.zones = 3;
    cluster.converge();
    let zones =
        |vnode: &shoal_map::Assignment| vnode.holders().iter().map(|node| 1 << (node.0 % 3)).sum::<u8>();
    assert!(cluster.vnodes().iter().all(|vnode| zones(vnode) == 0b111));
}

/// How far the furthest node's keys or bytes are from the mean.
fn stray(cluster: &Cluster, of: fn((u64, u64)) -> u64) -> f64 {
    let load = |node| {
        let held =
            cluster.vnodes().iter().zip(&cluster.sizes).filter(|(it, _)| it.holders().contains(NodeId(node)));
        held.map(|(_, &size)| of(size) as f64).sum::<f64>()
    };
    let loads: Vec<f64> = (0..cluster.spec.nodes as u8).map(load).collect();
    let mean = loads.iter().sum::<f64>() / loads.len() as f64;
    loads.iter().map(|load| (load / mean - 1.0).abs()).fold(0.0, f64::max)
}

#[test]
fn a_lopsided_cluster_is_rebalanced_once() {
    let skews: [fn(usize) -> (u64, u64); 3] = [
        |vnode| if vnode == 7 { (8000, 8_000_000) } else { (100, 100_000) },
        |vnode| if vnode < 20 { (100, 800_000) } else { (100, 100_000) },
        |vnode| if vnode < 20 { (800, 100_000) } else { (100, 100_000) },
    ];
    for skew in skews {
        let mut cluster = Cluster::ready(spec(6, 2, 2, Eventual));
        cluster.sizes = (0..256).map(skew).collect();
        assert!(stray(&cluster, |size| size.0).max(stray(&cluster, |size| size.1)) > 0.15);
        cluster.run_until(|cluster| cluster.events.contains(&Reason::Rebalancing));
        cluster.converge();
        assert!(stray(&cluster, |size| size.0) <= 0.1 && stray(&cluster, |size| size.1) <= 0.1);

        let settled = cluster.state.clone();
        cluster.run_for(MINUTE);
        cluster.replace_operator();
        cluster.run_for(MINUTE);
        assert_eq!(cluster.state, settled);
    }
}

#[test]
fn slight_skew_and_nearly_empty_clusters_are_left_alone() {
    let skews: [fn(usize) -> (u64, u64); 2] = [
        |vnode| if vnode == 7 { (1500, 1_500_000) } else { (100, 100_000) },
        |vnode| if vnode < 10 { (50, 5000) } else { (0, 0) },
    ];
    for skew in skews {
        let mut cluster = Cluster::ready(spec(6, 2, 2, Eventual));
        cluster.sizes = (0..256).map(skew).collect();
        cluster.run_for(MINUTE);
        assert_eq!(cluster.events, []);
    }
}

#[test]
fn a_cluster_that_evicts_is_not_rebalanced() {
    let mut cluster = Cluster::ready(spec(6, 2, 2, Eventual));
    cluster.sizes = (0..256).map(|vnode| (100, if vnode < 20 { 800_000 } else { 100_000 })).collect();
    cluster.budget_bytes = 16_000_000;
    cluster.run_for(MINUTE);
    assert_eq!(cluster.events, []);
    cluster.budget_bytes *= 2;
    cluster.run_until(|cluster| cluster.events.contains(&Reason::Rebalancing));
}

#[test]
fn imbalance_is_measured_against_shares_even_while_nothing_is_rebalanced() {
    let mut cluster = Cluster::ready(spec(6, 2, 2, Eventual));
    cluster.sizes = (0..256).map(|vnode| (100, if vnode < 20 { 800_000 } else { 100_000 })).collect();
    cluster.budget_bytes = 16_000_000;
    cluster.run_for(MINUTE);
    assert!(
        cluster.imbalance() > 0.15 && (cluster.imbalance() - stray(&cluster, |size| size.1)).abs() < 0.02
    );

    // Two of these nodes are alone in their zones, and rightly hold twice as much as the others.
    let mut cluster = Cluster::ready(spec(4, 3, 2, Eventual));
    (cluster.zones, cluster.sizes) = (3, vec![(100, 100_000); 256]);
    cluster.converge();
    assert!(stray(&cluster, |size| size.1) > 0.3 && cluster.imbalance() < 0.02);
}

#[test]
fn a_vnode_that_outweighs_all_others_is_not_passed_around() {
    let mut cluster = Cluster::ready(spec(6, 2, 2, Eventual));
    cluster.sizes[7] = (1_000_000, 1 << 30);
    cluster.run_for(MINUTE);
    let settled = cluster.state.clone();
    cluster.run_for(3 * MINUTE);
    assert_eq!(cluster.state, settled);
}

#[test]
fn a_lost_memo_moves_nothing() {
    let mut cluster = Cluster::ready(spec(5, 3, 2, Strong));
    let before = cluster.vnodes().to_vec();
    cluster.state.memo = Default::default();
    cluster.replace_operator();
    cluster.converge();
    assert_eq!(cluster.vnodes(), before);
}
