//! Notices replicas that have lagged for long.

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::{NodeId, NodeSet};

use crate::draft::Draft;
use crate::health::Health;
use crate::state::node_set;
use crate::view::View;

pub(crate) const TOO_LONG: Duration = Duration::from_secs(300);
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct Lag {
    since: BTreeMap<NodeId, Duration>,
    looked: Duration,
}

impl Lag {
    /// The live nodes that have been stale, or a replica that is not level, for [`TOO_LONG`].
    pub fn look(&mut self, draft: &Draft, view: &View, health: &Health) -> NodeSet {
        let now = draft.now;
        if now.saturating_sub(self.looked) >= INTERVAL {
            self.looked = now;
            let mut lagging = NodeSet::EMPTY;
            for report in health.heard.iter().filter_map(|id| view.report(id)) {
                for peer in report.peers.iter().filter(|peer| peer.lag > draft.settings.max_staleness) {
                    lagging = lagging | node_set([peer.node.0]);
                    let began = now.saturating_sub(peer.lag);
                    self.since
                        .entry(peer.node)
                        .and_modify(|since| *since = began.min(*since))
                        .or_insert(began);
                }
                for entry in &report.unsettled {
                    let replicas = draft.vnodes.get(entry.vnode.index()).map(|vnode| vnode.replicas);
                    lagging = lagging | entry.behind & replicas.unwrap_or_default();
                }
            }
            let lagging = (lagging & draft.member_ids()) - health.down;
            let since = |id| (id, self.since.get(&id).copied().unwrap_or(now));
            self.since = lagging.iter().map(since).collect();
        }
        self.since
            .iter()
            .filter(|(_, since)| now.saturating_sub(**since) >= TOO_LONG)
            .map(|(&id, _)| id)
            .collect()
    }
}
