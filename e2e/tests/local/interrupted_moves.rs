//! A move can be reverted, or lose any of its parties, at every step.

use anyhow::{Context, Result, ensure};
use serde_json::json;
use shoal_e2e::eventually;
use shoal_map::Map;

use crate::support::{Load, Phase, Rig};

fn wait_until_nodes_have(map: &Map, rig: &Rig) -> Result<()> {
    eventually(|| {
        for member in &map.members {
            ensure!(
                rig.node(member.id.index()).count("shoal_epoch")? >= map.epoch.0,
                "{} is behind",
                member.name
            );
        }
        Ok(())
    })
}

#[test]
fn a_scale_in_is_reverted_at_each_step() -> Result<()> {
    let mut rig = Rig::start(json!({"nodes": 4}))?;
    let load = Load::start(&[rig.node(0)])?;
    for phase in [Phase::Filling, Phase::HandingOver, Phase::Dropping, Phase::Emptied] {
        let (_, map) = rig.edit_and_halt_at(json!({"nodes": 3}), phase)?;
        wait_until_nodes_have(&map, &rig)?;
        rig.edit(json!({"nodes": 4}))?;
        rig.resume();
        rig.wait_ready()
            .and_then(|()| rig.ports().verify_placement(4, 3))
            .with_context(|| format!("{phase:?}"))?;
    }
    load.verify_unnoticed(rig.node(3))
}

/// Grows and shrinks by turns, with another victim each time.
fn each_party_dies_at(phase: Phase) -> Result<()> {
    let mut rig = Rig::start(json!({}))?;
    let load = Load::start(&[rig.node(0), rig.node(1), rig.node(2)])?;
    for (victim, nodes) in [("source", 4), ("replica", 3), ("target", 4), ("operator", 3)] {
        let (before, map) = rig.edit_and_halt_at(json!({"nodes": nodes}), phase)?;
        let parties = phase.parties(&before, &map).context("no vnode is in that phase")?;
        wait_until_nodes_have(&map, &rig)?;
        match victim {
            "source" => rig.crash(parties.source)?,
            "replica" => rig.crash(parties.replica)?,
            "target" => rig.crash(parties.target)?,
            _ => {
                rig.stop_operators();
                rig.start_operator()?;
            }
        }
        rig.resume();
        let converged = rig.wait_ready().and_then(|()| rig.ports().verify_placement(nodes, 3));
        converged.with_context(|| format!("after the {victim} of {parties:?} died"))?;
        load.advance()?;
    }
    load.verify_nothing_lost(rig.node(0)).map(drop)
}

#[test]
fn each_party_dies_while_learners_fill() -> Result<()> {
    each_party_dies_at(Phase::Filling)
}

#[test]
fn each_party_dies_during_a_handover() -> Result<()> {
    each_party_dies_at(Phase::HandingOver)
}

#[test]
fn each_party_dies_while_old_copies_are_dropped() -> Result<()> {
    each_party_dies_at(Phase::Dropping)
}
