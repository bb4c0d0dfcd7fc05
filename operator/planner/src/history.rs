//! When each vnode's assignment last changed, which tells how old a report may be and still be true.

use std::time::Duration;

use shoal_map::{Assignment, Epoch, Incarnation, Map, NodeId};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Change {
    pub epoch: Epoch,
    pub at: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct History {
    epoch: Epoch,
    /// When that epoch was first seen.
    pub epoch_at: Duration,
    vnodes: Vec<Assignment>,
    incarnations: Vec<(NodeId, Incarnation)>,
    pub changes: Vec<Change>,
}

impl History {
    /// Catches up with the stored map.
    pub fn follow(&mut self, map: &Map, now: Duration) {
        if map.epoch == self.epoch {
            return;
        }
        let incarnations: Vec<_> = map.members.iter().map(|member| (member.id, member.incarnation)).collect();
        let change = Change { epoch: map.epoch, at: now };
        let in_step = map.epoch == self.epoch.next() && map.vnodes.len() == self.vnodes.len();

        // A restarted learner has the same assignment as before, and none of its data.
        let restarted = self.incarnations.iter().any(|old| !incarnations.contains(old));
        if in_step && !restarted {
            for ((old, new), last) in self.vnodes.iter().zip(&map.vnodes).zip(&mut self.changes) {
                if (Assignment { assured: old.assured, ..*new }) != *old {
                    *last = change;
                }
            }
        } else {
            self.changes = vec![change; map.vnodes.len()];
        }
        self.vnodes.clone_from(&map.vnodes);
        (self.epoch, self.epoch_at, self.incarnations) = (map.epoch, now, incarnations);
    }

    /// How long the vnode has had its assignment.
    pub fn age(&self, vnode: usize, now: Duration) -> Duration {
        self.changes.get(vnode).map_or(Duration::ZERO, |change| now.saturating_sub(change.at))
    }
}
