//! What each kind of failure leads to.

use std::time::Duration;

use shoal_map::Consistency::{self, Eventual, Strong, Weak};
use shoal_map::{Lead, MemberState, NodeId};
use shoal_planner::{Reason, Spec};

use crate::cluster::Run::{self, Dead, Frozen, Hidden, Running};
use crate::cluster::{Cluster, TICK, spec};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq, Eq)]
enum Outcome {
    /// The map is as it was.
    Unchanged,
    /// Every vnode takes writes, and none was lost.
    Served,
    /// Some vnodes have no primary, and nothing has been given up.
    Waiting,
    /// Some vnodes have too few copies to take writes, and none was lost.
    Refusing,
    /// Some vnodes went on from a copy that may be behind.
    Behind,
    /// Some vnodes started again empty.
    Emptied,
}

fn outcome(spec: Spec, runs: &[Run]) -> Outcome {
    let mut cluster = Cluster::ready(spec);
    let before = cluster.state.clone();
    cluster.nodes.iter_mut().zip(runs).for_each(|(node, &run)| node.run = run);
    cluster.run_for(10 * SECOND);
    let summary = cluster.summary();
    assert!(summary.degraded.holds && !summary.ready.holds, "{runs:?}");
    // Single copies that have started again empty are as whole as they can be.
    assert_eq!(summary.may_disrupt, cluster.spec.factor == 1 && summary.last_loss.is_some(), "{runs:?}");
    assert_eq!(summary.last_loss.is_some(), cluster.events.contains(&Reason::DataLost));
    let outcome = match (&summary.last_loss, summary.degraded.reason) {
        _ if cluster.state == before => Outcome::Unchanged,
        (Some(loss), _) if loss.emptied > 0 => Outcome::Emptied,
        (Some(_), _) => Outcome::Behind,
        (None, Reason::VnodesUnavailable) => Outcome::Waiting,
        (None, Reason::WritesRefused) => Outcome::Refusing,
        (None, _) => Outcome::Served,
    };
    for (index, &run) in runs.iter().enumerate() {
        if run == Dead { cluster.restart(index) } else { cluster.nodes[index].run = Running }
    }
    cluster.converge();
    let all_died = runs.iter().all(|&run| run == Dead);
    let lost = matches!(outcome, Outcome::Behind | Outcome::Emptied) || all_died;
    assert_eq!(cluster.summary().last_loss.is_some(), lost, "{runs:?}");
    outcome
}

#[test]
fn each_failure_has_its_outcome_and_then_heals() {
    let cases: &[(u8, u8, Consistency, &[Run], Outcome)] = &[
        (3, 2, Strong, &[Dead, Running, Running], Outcome::Served),
        (3, 2, Strong, &[Frozen, Running, Running], Outcome::Served),
        (3, 2, Eventual, &[Running, Dead, Running, Running, Running], Outcome::Served),
        (5, 3, Strong, &[Dead, Frozen, Running, Running, Running], Outcome::Served),
        (3, 2, Strong, &[Hidden, Running, Running], Outcome::Unchanged),
        (3, 2, Eventual, &[Hidden, Hidden, Running], Outcome::Unchanged),
        (3, 2, Eventual, &[Hidden, Hidden, Hidden], Outcome::Unchanged),
        (3, 2, Eventual, &[Frozen, Frozen, Frozen], Outcome::Unchanged),
        (3, 2, Eventual, &[Dead, Dead, Dead], Outcome::Unchanged),
        (3, 2, Eventual, &[Dead, Hidden, Running], Outcome::Waiting),
        (3, 2, Strong, &[Frozen, Frozen, Running], Outcome::Waiting),
        (3, 2, Strong, &[Dead, Frozen, Running], Outcome::Waiting),
        (3, 2, Strong, &[Dead, Dead, Running], Outcome::Emptied),
        (3, 2, Eventual, &[Frozen, Frozen, Running], Outcome::Behind),
        (3, 2, Weak, &[Dead, Dead, Running], Outcome::Behind),
        (3, 1, Eventual, &[Dead, Running, Running], Outcome::Behind),
        (2, 2, Strong, &[Dead, Running], Outcome::Refusing),
        (2, 2, Eventual, &[Dead, Running], Outcome::Served),
        (3, 3, Strong, &[Dead, Dead, Running], Outcome::Refusing),
        (1, 1, Eventual, &[Frozen, Running], Outcome::Waiting),
        (1, 1, Eventual, &[Dead, Running], Outcome::Emptied),
    ];
    for (factor, quorum, consistency, runs, expected) in cases {
        let spec = spec(runs.len(), *factor, *quorum, *consistency);
        assert_eq!(
            outcome(spec, runs),
            *expected,
            "factor {factor}, quorum {quorum}, {consistency:?}, {runs:?}"
        );
    }
}

fn is_served_without(cluster: &Cluster, node: u8) -> bool {
    cluster.vnodes().iter().all(|vnode| vnode.primary().is_some_and(|primary| primary != NodeId(node)))
}

#[test]
fn a_dead_node_is_replaced_in_two_epochs_and_a_frozen_one_after_the_timeout() {
    for (run, earliest, latest) in
        [(Dead, Duration::ZERO, TICK), (Frozen, 2 * SECOND - TICK, 2 * SECOND + TICK)]
    {
        let mut cluster = Cluster::ready(spec(3, 3, 2, Strong));
        let before = cluster.state.map.epoch.0;
        cluster.nodes[0].run = run;
        let took = cluster.run_until(|cluster| is_served_without(cluster, 0));
        assert!((earliest..=latest).contains(&took), "{run:?} took {took:?}");
        assert_eq!(cluster.state.map.epoch.0, before + 2);
    }
}

#[test]
fn the_furthest_copy_is_promoted() {
    let mut cluster = Cluster::ready(spec(3, 3, 2, Strong));
    let expected = cluster.led_by(0) + cluster.led_by(2);
    (cluster.nodes[0].run, cluster.nodes[2].offset) = (Dead, 1);
    cluster.run_for(SECOND);
    assert_eq!(cluster.led_by(2), expected);
}

#[test]
fn a_dead_nodes_primaries_spread_over_all_survivors_and_return_to_it() {
    let mut cluster = Cluster::ready(Spec { nodes: 10, ..Spec::default() });
    let before: Vec<_> = cluster.vnodes().iter().map(|vnode| (vnode.lead, vnode.replicas)).collect();
    cluster.nodes[4].run = Dead;
    cluster.run_for(SECOND);
    for survivor in (0..10).filter(|&node| node != 4) {
        let gained = cluster.led_by(survivor) - 1638;
        assert!((120..=240).contains(&gained), "node {survivor} gained {gained}");
    }
    cluster.replace_operator();
    cluster.restart(4);
    cluster.converge();
    let kept =
        cluster.vnodes().iter().zip(before).filter(|(vnode, old)| (vnode.lead, vnode.replicas) == *old);
    assert!(kept.count() > 16_384 * 95 / 100);
}

#[test]
fn a_node_that_restarted_while_no_operator_ran_never_leads_empty() {
    let mut cluster = Cluster::ready(spec(3, 3, 2, Strong));
    cluster.restart(0);
    cluster.nodes[0].unfillable = true;
    cluster.replace_operator();
    cluster.run_for(5 * SECOND);
    assert!(is_served_without(&cluster, 0));
    assert!(cluster.vnodes().iter().all(|vnode| vnode.learners.contains(NodeId(0))));
    assert_eq!(cluster.state.map.members[0].state, MemberState::Joining);
    cluster.nodes[0].unfillable = false;
    cluster.converge();
    assert_eq!(cluster.summary().last_loss, None);
}

#[test]
fn an_operator_that_wakes_up_waits_before_it_trusts_silence() {
    let mut cluster = Cluster::ready(spec(3, 3, 2, Eventual));
    let before = cluster.state.clone();
    (cluster.nodes[0].run, cluster.nodes[1].run) = (Frozen, Frozen);
    cluster.now += 60 * SECOND;
    cluster.run_for(SECOND / 2);
    (cluster.nodes[0].run, cluster.nodes[1].run) = (Running, Running);
    cluster.run_for(5 * SECOND);
    assert_eq!(cluster.state, before);
}

#[test]
fn a_dead_node_keeps_its_place_until_replace_after() {
    let mut cluster = Cluster::ready(spec(5, 3, 2, Strong));
    cluster.nodes[1].run = Dead;
    cluster.run_for(30 * SECOND);
    cluster.replace_operator();
    cluster.run_for(29 * SECOND);
    assert_eq!((cluster.copies_made, cluster.summary().whole), (0, false));
    cluster.run_for(3 * SECOND);
    assert_eq!((cluster.held_by(1), cluster.summary().whole), (0, true));
    assert!(cluster.events.contains(&Reason::NodeReplaced) && cluster.summary().degraded.holds);
    cluster.restart(1);
    cluster.converge();
}

#[test]
fn a_second_failure_is_safe_once_the_survivors_have_settled() {
    let mut cluster = Cluster::ready(spec(3, 3, 2, Strong));
    for node in [0, 1] {
        cluster.nodes[node].run = Dead;
        cluster.run_for(SECOND);
    }
    assert!(cluster.vnodes().iter().all(|vnode| vnode.lead == Lead::Primary(NodeId(2))));
    assert_eq!(
        (&cluster.summary().last_loss, cluster.summary().degraded.reason),
        (&None, Reason::WritesRefused)
    );
}

#[test]
fn a_cluster_with_too_few_copies_refuses_writes_once_it_is_made_strong() {
    let mut cluster = Cluster::ready(spec(2, 2, 2, Eventual));
    cluster.nodes[0].run = Dead;
    cluster.run_for(SECOND);
    assert!(cluster.vnodes().iter().all(|vnode| vnode.quorum == 1));
    cluster.spec.settings.consistency = Strong;
    cluster.run_for(SECOND);
    assert!(cluster.vnodes().iter().all(|vnode| vnode.quorum == 2));
}

#[test]
fn a_primary_that_returns_is_enough_for_a_safe_election() {
    let mut cluster = Cluster::ready(spec(3, 3, 2, Strong));
    let led: Vec<bool> =
        cluster.vnodes().iter().map(|vnode| vnode.lead == Lead::Primary(NodeId(0))).collect();
    (cluster.nodes[0].run, cluster.nodes[1].run) = (Frozen, Frozen);
    cluster.run_for(5 * SECOND);
    (cluster.nodes[0].run, cluster.nodes[2].run) = (Running, Frozen);
    cluster.run_for(5 * SECOND);
    for (vnode, _) in cluster.vnodes().iter().zip(led).filter(|(_, led)| *led) {
        assert_eq!(vnode.lead, Lead::Primary(NodeId(0)));
    }
}

#[test]
fn five_minutes_of_lag_make_the_cluster_degraded() {
    let mut cluster = Cluster::ready(spec(3, 3, 2, Eventual));
    cluster.nodes[2].lag = 6 * SECOND;
    let took = cluster.run_until(|cluster| cluster.summary().degraded.holds);
    assert!((290 * SECOND..=301 * SECOND).contains(&took), "{took:?}");
    assert_eq!(cluster.events, [Reason::ReplicaLagging]);
    cluster.nodes[2].lag = Duration::ZERO;
    cluster.run_for(2 * SECOND);
    assert!(!cluster.summary().degraded.holds);
}
