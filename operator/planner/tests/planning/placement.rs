//! Properties of placement, over random sequences of sizes.

use std::collections::BTreeSet;

use fastrand::Rng;
use shoal_map::{Assignment, Member, NodeId, NodeSet, VNODES};
use shoal_planner::{Placement, place};

fn members(count: usize, site: impl Fn(usize) -> (String, String)) -> Vec<Member> {
    let member = |index| {
        let (zone, host) = site(index);
        Member { id: NodeId(index as u8), zone, host, ..Member::default() }
    };
    (0..count).map(member).collect()
}

fn anywhere(count: usize) -> Vec<Member> {
    members(count, |_| Default::default())
}

fn in_zones(count: usize, zones: usize) -> Vec<Member> {
    members(count, |index| (format!("zone-{}", index % zones), format!("host-{index}")))
}

fn nothing() -> Vec<Assignment> {
    vec![Assignment::default(); VNODES]
}

fn counts(nodes: usize, sets: impl IntoIterator<Item = NodeSet>) -> Vec<usize> {
    let mut counts = vec![0; NodeId::LIMIT];
    sets.into_iter().flat_map(NodeSet::iter).for_each(|node| counts[node.index()] += 1);
    counts.truncate(nodes);
    counts
}

#[track_caller]
fn assert_even(counts: &[usize], context: &str) {
    let (least, most) = (counts.iter().min().unwrap(), counts.iter().max().unwrap());
    assert!(most - least <= 1, "{context}: {counts:?}");
}

/// What holds of every placement.
#[track_caller]
fn assert_sound(placement: &Placement, nodes: usize, factor: u8, context: &str) {
    for (copies, &primary) in placement.copies.iter().zip(&placement.primaries) {
        assert_eq!(copies.len(), nodes.min(factor.into()), "{context}");
        assert!(copies.contains(primary) && copies.0 >> nodes == 0, "{context}");
    }
    assert_even(&counts(nodes, placement.primaries.iter().copied().map(NodeSet::of)), context);
}

fn copies_made(before: &[Assignment], after: &Placement) -> usize {
    before.iter().zip(&after.copies).map(|(old, &new)| (new - old.holders()).len()).sum()
}

/// No plan can make fewer copies than the vnodes lack, or than the nodes lack.
fn least_possible(before: &[Assignment], after: &Placement, nodes: usize) -> usize {
    let kept = || before.iter().map(|old| old.holders() & NodeSet((1 << nodes) - 1));
    let by_vnode = kept().zip(&after.copies).map(|(old, new)| new.len().saturating_sub(old.len())).sum();
    let (had, has) = (counts(nodes, kept()), counts(nodes, after.copies.iter().copied()));
    had.iter().zip(has).map(|(&had, has)| has.saturating_sub(had)).sum::<usize>().max(by_vnode)
}

fn runs<T: PartialEq>(items: &[T]) -> usize {
    items.chunk_by(|a, b| a == b).count()
}

/// For each primary, how many of its vnodes each node has a replica of.
fn replicas_by_primary(placement: &Placement, nodes: usize) -> impl Iterator<Item = Vec<usize>> {
    (0..nodes).map(move |primary| {
        let led = placement.copies.iter().zip(&placement.primaries).filter(|(_, it)| it.index() == primary);
        let mut counts = counts(nodes, led.map(|(&copies, _)| copies));
        counts.remove(primary);
        counts
    })
}

fn next_size(rng: &mut Rng, nodes: usize) -> usize {
    match rng.u8(..4) {
        0 => rng.usize(1..=100),
        1 => rng.usize(1..=8),
        _ => nodes.saturating_add_signed(rng.isize(-3..=3)).clamp(1, 100),
    }
}

#[test]
fn scaling_keeps_counts_even_and_makes_the_fewest_copies() {
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let (mut map, mut nodes, mut factor) = (nothing(), 3, 3);
        for _ in 0..12 {
            let context = format!("seed {seed}, from {nodes} nodes and factor {factor}");
            nodes = next_size(&mut rng, nodes);
            factor = if rng.u8(..5) == 0 { rng.u8(1..=5) } else { factor };
            let context = format!("{context} to {nodes} and {factor}");
            let placement = place(&anywhere(nodes), factor, &map);
            assert_sound(&placement, nodes, factor, &context);
            assert_even(&counts(nodes, placement.copies.iter().copied()), &context);
            let (made, least) = (copies_made(&map, &placement), least_possible(&map, &placement, nodes));
            assert!(made * 100 <= least * 101, "{context}: made {made} copies where {least} would do");
            map = placement.assignments();
            assert_eq!(place(&anywhere(nodes), factor, &map), placement, "{context}: not at rest");
        }
    }
}

#[test]
fn copies_never_share_a_zone_while_there_are_enough() {
    for seed in 0..8 {
        let mut rng = Rng::with_seed(seed);
        let (zones, mut map, mut nodes) = (2 + seed as usize % 4, nothing(), 6);
        for _ in 0..10 {
            nodes = next_size(&mut rng, nodes);
            let context = format!("seed {seed}, {nodes} nodes in {zones} zones");
            let placement = place(&in_zones(nodes, zones), 3, &map);
            assert_sound(&placement, nodes, 3, &context);
            for copies in &placement.copies {
                let used: BTreeSet<usize> = copies.iter().map(|node| node.index() % zones).collect();
                assert_eq!(used.len(), 3.min(zones).min(nodes), "{context}: {copies:?}");
            }
            // A zone has at most one copy of each vnode, so nodes are even only within their zone.
            let held = counts(nodes, placement.copies.iter().copied());
            for zone in 0..zones.min(nodes) {
                assert_even(&held.iter().copied().skip(zone).step_by(zones).collect::<Vec<_>>(), &context);
            }
            if nodes % zones == 0 {
                assert_even(&held, &context);
            }
            if zones == 3 {
                let (made, least) = (copies_made(&map, &placement), least_possible(&map, &placement, nodes));
                assert!(made * 100 <= least * 101, "{context}: made {made} copies where {least} would do");
            }
            map = placement.assignments();
        }
    }
}

#[test]
fn hosts_are_distinct_within_one_zone_and_without_zones() {
    for zone in ["", "only"] {
        let spread_out = place(&anywhere(8), 3, &nothing()).assignments();
        let placement =
            place(&members(8, |index| (zone.to_owned(), format!("host-{}", index / 2))), 3, &spread_out);
        assert_even(&counts(8, placement.copies.iter().copied()), zone);
        for copies in placement.copies {
            assert_eq!(copies.iter().map(|node| node.0 / 2).collect::<BTreeSet<_>>().len(), 3, "{copies:?}");
        }
    }
}

#[test]
fn growing_by_one_moves_only_the_new_nodes_share() {
    let mut map = place(&anywhere(3), 3, &nothing()).assignments();
    for nodes in 4..=100 {
        let placement = place(&anywhere(nodes), 3, &map);
        assert_eq!(copies_made(&map, &placement), 3 * VNODES / nodes, "{nodes} nodes");
        assert!(runs(&placement.primaries) <= nodes * nodes / 2 + nodes, "{nodes} nodes");
        map = placement.assignments();
        for shared in replicas_by_primary(&placement, nodes) {
            let partners = shared.iter().filter(|&&count| count > 0).count();
            assert!(partners * 10 >= shared.len() * 9, "{nodes} nodes: {shared:?}");
        }
    }
}

#[test]
fn a_new_cluster_has_one_run_per_primary_and_replicas_on_every_other_node() {
    for nodes in [2, 3, 4, 7, 20, 50, 100] {
        let placement = place(&anywhere(nodes), 3, &nothing());
        assert_eq!(runs(&placement.primaries), nodes);
        assert!(runs(&placement.copies) <= 16 * nodes * nodes, "{}", runs(&placement.copies));
        let fair = VNODES / nodes * (nodes.min(3) - 1) / (nodes - 1);
        for shared in replicas_by_primary(&placement, nodes) {
            assert!(shared.iter().all(|count| (fair / 2..=fair * 2 + 1).contains(count)), "{shared:?}");
        }
    }
}

#[test]
fn a_jump_in_size_keeps_runs_long_and_replicas_spread() {
    for (from, to) in [(1, 3), (3, 5), (5, 3), (6, 4), (3, 100), (50, 100), (100, 10), (100, 99)] {
        let placement = place(&anywhere(to), 3, &place(&anywhere(from), 3, &nothing()).assignments());
        let primary_runs = runs(&placement.primaries);
        assert!(primary_runs <= 3 * (from + to), "{from} to {to}: {primary_runs} runs");
        for shared in replicas_by_primary(&placement, to) {
            assert!(shared.iter().all(|&count| count > 0), "{from} to {to}: {shared:?}");
        }
    }
}
