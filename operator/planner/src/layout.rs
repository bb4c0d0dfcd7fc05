//! Takes on the spec: the settings, the nodes to place on, and the first map.

use std::borrow::Cow;
use std::time::Duration;

use shoal_map::{Assignment, Lead, MemberState, NodeSet};

use crate::draft::Draft;
use crate::placement::Placement;
use crate::state::{Cause, Layout, first, node_set};
use crate::view::View;
use crate::{Reason, Spec, words};

/// Times the wait for new nodes. Placing on each as it arrives would move some copies twice.
#[derive(Debug, Default)]
pub(crate) struct Patience(Option<(usize, Duration)>);

impl Patience {
    /// Whether to go on with the nodes that have arrived.
    pub fn is_over(&mut self, spec: &Spec, all_arrived: bool, now: Duration) -> bool {
        if all_arrived {
            self.0 = None;
            return true;
        }
        let since = self.0.filter(|&(nodes, _)| nodes == spec.nodes).map_or(now, |(_, since)| since);
        self.0 = Some((spec.nodes, since));
        now - since >= spec.replace_after
    }
}

/// The ordinals that should have a node. A paused cluster keeps its size.
pub(crate) fn wanted(spec: &Spec, draft: &Draft) -> NodeSet {
    first(if spec.paused { draft.memo.layout.nodes } else { spec.nodes })
}

/// The members that have been dead for so long that they lose their place.
pub(crate) fn overdue(spec: &Spec, draft: &Draft) -> NodeSet {
    let is_overdue = |since: &Duration| draft.clock.wall.saturating_sub(*since) >= spec.replace_after;
    node_set(draft.memo.down_since.iter().filter(|(_, since)| is_overdue(since)).map(|(&id, _)| id))
}

fn of_spec(spec: &Spec, placed_on: NodeSet) -> Layout {
    let placed_on = placed_on.iter().map(|node| node.0).collect();
    Layout { nodes: spec.nodes, factor: spec.factor, write_quorum: spec.write_quorum, placed_on }
}

/// `all_here`: the wait for new nodes is over.
pub(crate) fn adopt(spec: &Spec, draft: &mut Draft, view: &View, down: NodeSet, all_here: bool) {
    let members = draft.member_ids();
    if draft.memo.layout.placed_on.is_empty() || !(draft.memo.layout.placed_on() - members).is_empty() {
        // The memo was lost or edited, so the map is all there is to go by.
        draft.memo.layout = of_spec(spec, members);
    }
    if spec.paused {
        return;
    }
    if draft.settings != spec.settings {
        draft.settings = spec.settings.clone();
        draft.note(Reason::SettingsChanged, "The new settings go to every node".to_owned());
    }
    // The copies of a node for which the spare stands in need no rebuilding.
    let stood_in_for = if draft.memo.spare.is_some() { draft.memo.rolling() } else { NodeSet::EMPTY };
    let (old, overdue) = (draft.memo.layout.clone(), overdue(spec, draft) - stood_in_for);
    let (mut new, candidates) = if all_here {
        (of_spec(spec, NodeSet::EMPTY), members & first(spec.nodes))
    } else {
        (old.clone(), old.placed_on() | members & first(old.nodes))
    };
    // A dead node never gains a place, or operators whose clocks differ would take turns replacing it.
    let choices = [candidates - overdue - (down - old.placed_on()), candidates];
    let Some(placed_on) = choices.into_iter().find(|nodes| !nodes.is_empty()) else { return };
    new.placed_on = placed_on.iter().map(|node| node.0).collect();

    let replaced = (old.placed_on() - placed_on) & overdue & first(new.nodes);
    if !replaced.is_empty() {
        let (names, limit) = (view.names(replaced), spec.replace_after);
        draft
            .note(Reason::NodeReplaced, format!("Rebuilding the copies of {names}, dead for over {limit:?}"));
    }
    if (&new.placed_on, new.copies()) != (&old.placed_on, old.copies()) {
        let (nodes, copies) =
            (words::nodes(placed_on.len()), words::copies(new.copies().min(placed_on.len())));
        let message = format!("Moving to {nodes}, with {copies} of each vnode");
        draft.note(Reason::MoveStarted, message);
        (draft.memo.moving, draft.memo.weighted, draft.memo.rolling) = (Some(Cause::Layout), false, None);
    }
    draft.memo.copies_reached = draft.memo.copies_reached.min(new.copies());
    draft.memo.layout = new;
}

/// Begins a map of the draft's members, whose vnodes are still to be assigned.
pub(crate) fn begin(spec: &Spec, draft: &mut Draft) {
    draft.memo.layout = of_spec(spec, draft.member_ids());
    draft.vnodes = Cow::Owned(vec![Assignment::default(); spec.vnodes]);
}

/// The first map. Every copy is empty, so every copy is whole at once.
pub(crate) fn assign_fresh(draft: &mut Draft, placement: &Placement) {
    let (layout, term) = (&draft.memo.layout, draft.epoch);
    let copies = layout.copies().min(layout.placed_on.len());
    let assured = layout.quorum().min(copies as u8);
    let quorum = if draft.is_strong() { layout.quorum() } else { assured };
    let assign =
        |(vnode, &primary)| Assignment { term, lead: Lead::Fresh(primary), quorum, assured, ..vnode };
    draft.vnodes = placement.assignments().into_iter().zip(&placement.primaries).map(assign).collect();
    draft.memo.copies_reached = copies;
    for id in draft.member_ids().iter() {
        draft.set_state(id, MemberState::Serving);
    }
    let message =
        format!("Placed {} of each vnode on {}", words::copies(copies), words::nodes(draft.members.len()));
    draft.note(Reason::Created, message);
}
