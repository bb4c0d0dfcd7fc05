//! The placement that the map is moving toward. It is solved once per layout and is not stored:
//! another planner solves it again from wherever the move has got to.

use std::time::Duration;

use shoal_map::{EvictionPolicy, Member};

use crate::draft::Draft;
use crate::placement::{self, Counts, Domains, Placement};
use crate::sizes::{Size, Sizes, USAGE_AGE};
use crate::state::{Cause, Layout};
use crate::view::View;
use crate::{Reason, words};

const FIT_INTERVAL: Duration = Duration::from_millis(250);
const WEIGH_INTERVAL: Duration = Duration::from_secs(2);
/// A cluster is rebalanced when it has been lopsided at this many weighings in a row.
const WEIGHINGS: u32 = 3;
/// After a rebalance, or after finding that none would help.
const REST: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(crate) struct Target {
    pub placement: Placement,
    pub domains: Domains,
    /// What `domains` was made from.
    basis: (Layout, Vec<Member>),
    solved_at: Duration,
    pub hold: Hold,
    held_at: Duration,
    weigh_at: Duration,
    lopsided: u32,
}

/// Under eviction policy `none`, a move waits until the data is known to fit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Hold {
    Free,
    Measuring,
    DoesNotFit(String),
}

impl Target {
    /// Keeps `cached` if it still suits the draft. Returns whether it was solved anew.
    pub fn refresh(cached: Option<Self>, draft: &mut Draft) -> (Self, bool) {
        let layout = &draft.memo.layout;
        let cached = match cached {
            Some(target) if target.basis.0 == *layout && target.basis.1 == *draft.members => {
                return (target, false);
            }
            other => other,
        };
        let (placed_on, basis) = (layout.placed_on(), (layout.clone(), draft.members.to_vec()));
        let members = draft.members.iter().filter(|member| placed_on.contains(member.id));
        let domains = Domains::new(members, layout.factor);
        match cached {
            Some(target) if target.domains == domains => return (Self { basis, ..target }, false),
            Some(_) => (draft.memo.moving, draft.memo.weighted) = (Some(Cause::Layout), false),
            None => {}
        }
        let counts = if draft.memo.weighted { Counts::Keep } else { Counts::Even };
        let placement = placement::solve(&domains, &draft.vnodes, counts);
        let (now, hold) = (draft.now, Hold::Measuring);
        let weigh_at = now + WEIGH_INTERVAL;
        (Self { placement, domains, basis, solved_at: now, hold, held_at: now, weigh_at, lopsided: 0 }, true)
    }

    pub fn needs_room(draft: &Draft) -> bool {
        draft.settings.eviction.policy == EvictionPolicy::None && draft.memo.moving.is_some()
    }

    pub fn check_room(&mut self, draft: &Draft, view: &View, sizes: &Sizes) {
        if !Self::needs_room(draft) {
            self.hold = Hold::Free;
        } else if draft.now.saturating_sub(self.solved_at) > USAGE_AGE
            && draft.now.saturating_sub(self.held_at) >= FIT_INTERVAL
        {
            self.held_at = draft.now;
            self.hold =
                sizes.overflow(&draft.vnodes, &self.placement, view).map_or(Hold::Free, Hold::DoesNotFit);
        }
    }

    pub fn is_due_for_weighing(&self, now: Duration) -> bool {
        now >= self.weigh_at
    }

    /// For a cluster at rest. Returns whether the placement changed.
    pub fn weigh(&mut self, draft: &mut Draft, sizes: &[Size]) -> bool {
        self.weigh_at = draft.now + WEIGH_INTERVAL;
        let lopsided = placement::is_lopsided(&self.domains, &self.placement, sizes);
        self.lopsided = if lopsided { self.lopsided + 1 } else { 0 };
        if self.lopsided < WEIGHINGS {
            return false;
        }
        (self.weigh_at, self.lopsided) = (draft.now + REST, 0);
        let Some(better) = placement::rebalance(&self.domains, &self.placement, sizes) else { return false };
        let moved = better.copies.iter().zip(&self.placement.copies).filter(|(new, old)| new != old).count();
        self.placement = better;
        (draft.memo.moving, draft.memo.weighted) = (Some(Cause::Rebalance), true);
        let message =
            format!("A node's bytes or keys stray over 15% from the mean: moving {}", words::vnodes(moved));
        draft.note(Reason::Rebalancing, message);
        true
    }
}
