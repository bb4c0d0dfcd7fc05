//! Who is in the map, and in what state.

use shoal_map::{Incarnation, Member, MemberState, NodeId, NodeSet};

use crate::census::Census;
use crate::draft::Draft;
use crate::health::Health;
use crate::state::first;
use crate::view::View;
use crate::{Process, Reason, disks, election, words};

fn describe(id: NodeId, incarnation: Incarnation, state: MemberState, process: &Process) -> Member {
    Member {
        id,
        incarnation,
        state,
        name: process.name.clone(),
        peer_address: process.peer_address.clone(),
        client_host: process.client_host.clone(),
        cluster_port: process.cluster_port,
        zone: process.zone.clone(),
        host: process.host.clone(),
    }
}

/// Adds the newcomers that are `wanted` or that succeed a member, which leaves them heard.
pub(crate) fn admit(draft: &mut Draft, view: &View, health: &mut Health, wanted: NodeSet) {
    let admitted = health.newcomers & (wanted | draft.member_ids());
    for id in admitted.iter() {
        let (Some(process), Some(report)) = (view.process(id), view.report(id)) else { continue };
        disks::note_damage(draft, view, id);
        if draft.member(id).is_some() && !disks::inherit(draft, view, id) {
            succeed(draft, id, &process.name);
        }
        draft.put(describe(id, report.incarnation, MemberState::Joining, process));
        draft.memo.joined.insert(id.0, draft.epoch.0);
        draft.memo.forget_death(id);
        health.heard.insert(id);
    }
    health.newcomers = admitted;
}

/// A new process that has none of the old one's data is filled in the same places.
fn succeed(draft: &mut Draft, id: NodeId, name: &str) {
    let votes = draft.vnodes.iter().filter(|vnode| vnode.voters().contains(id)).count();
    if votes == 0 {
        return draft.note(Reason::NodeReturned, format!("{name} has started again, and is being filled"));
    }
    draft.note(Reason::NodeRestarted, format!("{name} restarted and lost {}", words::copies(votes)));
    draft.memo.short_by_design = false;
    let epoch = draft.epoch;
    for vnode in draft.vnodes.to_mut().iter_mut().filter(|vnode| vnode.voters().contains(id)) {
        election::strike_off(vnode, id, epoch);
    }
}

/// Records deaths and returns, and what the platform has since learnt about the living.
pub(crate) fn follow(draft: &mut Draft, view: &View, health: &Health) {
    let was_down = draft.in_state(MemberState::Down);
    let unexpected = health.down - was_down - draft.in_state(MemberState::Released);
    for (nodes, why) in
        [(unexpected & health.gone, "the process has ended"), (unexpected - health.gone, "silent")]
    {
        if !nodes.is_empty() {
            draft.note(Reason::NodeDown, format!("{} taken for dead: {why}", view.names(nodes)));
        }
    }
    for id in unexpected.iter().filter(|&id| draft.vnodes.iter().any(|vnode| vnode.voters().contains(id))) {
        draft.memo.failed.insert(id.0);
    }
    for id in health.down.iter() {
        draft.set_state(id, MemberState::Down);
        let wall = draft.clock.wall;
        draft.memo.down_since.entry(id.0).and_modify(|since| *since = wall.min(*since)).or_insert(wall);
    }
    for id in (was_down & health.heard).iter() {
        draft.set_state(id, MemberState::Joining);
        draft.memo.forget_death(id);
        draft.note(Reason::NodeReturned, format!("{} is heard again, and is catching up", view.name(id)));
    }
    for id in health.heard.iter() {
        let (Some(member), Some(process)) = (draft.member(id), view.process(id)) else { continue };
        let same = (&member.zone, &member.host, &member.client_host, &member.peer_address)
            == (&process.zone, &process.host, &process.client_host, &process.peer_address);
        if !same && !process.terminating && !process.peer_address.is_empty() {
            draft.put(describe(id, member.incarnation, member.state, process));
        }
    }
}

/// The live members that are about to stop of their own accord, or the platform's.
pub(crate) fn stopping(draft: &Draft, view: &View, health: &Health) -> NodeSet {
    let asked = view.reporting(health.heard, |report| report.stopping);
    asked
        | view.processes(|process| process.terminating) & health.heard
        | draft.in_state(MemberState::Released)
}

/// Brings the state of each member that is heard in line with its copies.
pub(crate) fn update_states(draft: &mut Draft, view: &View, health: &Health, census: &Census) {
    let (stopping, placed) = (stopping(draft, view, health), draft.memo.layout.placed_on());
    let standing_in = if draft.memo.rolling.is_some() { draft.memo.spare() } else { NodeSet::EMPTY };
    let surplus = health.heard - first(draft.memo.layout.nodes) - standing_in;
    // A node that has not been asked to stop yet takes clients for as long as no other can.
    let departing = draft.memo.rolling() | if census.blocked == 0 { surplus } else { NodeSet::EMPTY };
    let others_serve = !(draft.in_state(MemberState::Serving) - departing - stopping).is_empty();
    let draining = if others_serve { stopping | departing & (census.holders | placed) } else { stopping };
    let released = view.reporting(health.heard, |report| report.stopping) - census.needed;
    let filled = (placed | census.voters) - census.unfilled;

    let [mut freed, mut handing_over, mut joined] = [NodeSet::EMPTY; 3];
    for id in health.heard.iter() {
        let Some(old) = draft.member(id).map(|member| member.state) else { continue };
        let (new, announced) = match old {
            MemberState::Released => continue,
            _ if released.contains(id) => (MemberState::Released, Some(&mut freed)),
            _ if draining.contains(id) => (MemberState::Draining, Some(&mut handing_over)),
            _ if departing.contains(id) && others_serve => (MemberState::Draining, None),
            MemberState::Serving => continue,
            _ if filled.contains(id) => (MemberState::Serving, Some(&mut joined)),
            _ => (MemberState::Joining, None),
        };
        draft.set_state(id, new);
        if let Some(nodes) = announced.filter(|_| new != old) {
            nodes.insert(id);
        }
    }
    let events = [
        (freed, Reason::NodeReleased, "Free to exit"),
        (handing_over, Reason::NodeDraining, "Handing over before a stop"),
        (joined, Reason::NodeJoined, "Serving, with whole copies"),
    ];
    for (nodes, reason, text) in events.into_iter().filter(|(nodes, ..)| !nodes.is_empty()) {
        draft.note(reason, format!("{text}: {}", view.names(nodes)));
    }
}

/// Forgets the ended members that the platform will not start again. Until it has stopped, a node
/// stays in the map, so that its last clients are still served.
pub(crate) fn remove(draft: &mut Draft, health: &Health, processes: usize) {
    for id in (health.gone - first(processes)).iter() {
        let Some(index) = draft.members.iter().position(|member| member.id == id) else { continue };
        let member = draft.members.to_mut().remove(index);
        draft.memo.joined.remove(&id.0);
        draft.memo.forget_death(id);
        draft.note(Reason::NodeRemoved, format!("{} has left, holding no copy", member.name));
    }
}
