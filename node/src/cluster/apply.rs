//! Puts a new map into force.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use shoal_map::{Assignment, Epoch, Lead, Map, Member, MemberState, NodeId, Vnode};

use super::{Cluster, NO_PRIMARY, OUTSIDER, VnodeSet, link};
use crate::clock;
use crate::data::{self, VnodeContents};
use crate::keyspaces::Loads;
use crate::messaging;
use crate::node::{Node, all_vnodes};

impl Cluster {
    /// Returns the epoch in force afterwards, which is a later one if `map` was out of date.
    pub(super) fn apply(&'static self, node: &'static Node, map: Map) -> Epoch {
        let _one_at_a_time = self.applying.lock();
        let old = self.map();
        if map.epoch <= old.epoch {
            return old.epoch;
        }
        self.sending_epoch.store(map.epoch.0, SeqCst);
        node.configure(&map.settings);
        self.consistency.store(map.settings.consistency as u8, Relaxed);
        self.max_staleness_us.store(map.settings.max_staleness.as_micros() as u64, Relaxed);

        let is_me = |member: &&Member| {
            member.name == self.identity.name && member.incarnation == self.identity.incarnation
        };
        let me = map.members.iter().find(is_me).map_or(OUTSIDER, |member| member.id);
        // The copies from a disk are kept until the map has this process, and says what they are worth.
        let awaiting_admission = self.disk.is_some() && me == OUTSIDER && self.me() == OUTSIDER;
        if let Some(disk) = self.disk.as_ref().filter(|_| me != OUTSIDER) {
            disk.configure(map.settings.persistence);
        }
        let skipped = self.me.swap(me.0, SeqCst) != me.0 || map.epoch != old.epoch.next();
        let others: Vec<&Member> =
            map.members.iter().filter(|member| me != OUTSIDER && member.id != me).collect();
        self.has_live_peers.store(others.iter().any(|member| member.state != MemberState::Down), Relaxed);
        let replaced = self.peers.update(&others, |member, accepted| {
            tokio::spawn(link::keep(node, self, member.clone(), accepted)).abort_handle()
        });

        let new_terms = self.assign_all(node, &old, &map, skipped, awaiting_admission);
        replaced.iter().for_each(|peer| self.resume(node, peer));
        if new_terms.iter().next().is_some() {
            node.messaging.watchers.fire_vnodes(node, |vnode| new_terms.contains(vnode));
        }

        let (epoch, before) = (map.epoch, self.state_in(&old));
        if self.state_in(&map) != before {
            let (primary_vnodes, copies) = (self.primary_vnodes(), self.copies());
            tracing::info!(%epoch, state = ?self.state_in(&map), primary_vnodes, copies, "this node's state has changed");
        }
        self.map.send_replace(Arc::new(map));
        self.progress.notify_one();
        epoch
    }

    /// Follows each vnode whose assignment may have changed. Returns those that have a new term.
    fn assign_all(
        &self,
        node: &Node,
        old: &Map,
        map: &Map,
        skipped: bool,
        awaiting_admission: bool,
    ) -> VnodeSet {
        let me = self.me();
        let (now_ms, mut primary_vnodes, mut copies) = (clock::unix_ms(), 0, 0);
        let new_terms = VnodeSet::default();
        for (vnode, assignment) in map.assignments() {
            if skipped || old.vnodes.get(vnode.index()) != Some(assignment) {
                let before = old.vnodes.get(vnode.index()).copied().unwrap_or_default();
                if before.term != assignment.term {
                    new_terms.insert(vnode);
                }
                if !awaiting_admission {
                    self.assign(node, vnode, assignment, skipped, now_ms);
                }
                if matches!(assignment.lead, Lead::Handover { from, .. } if from == me) {
                    self.retiring.insert(vnode);
                } else {
                    self.retiring.remove(vnode);
                }
                self.primaries[vnode.index()]
                    .store(assignment.primary().map_or(NO_PRIMARY, |id| id.0), Release);
                node.keyspaces.unsearched.insert(vnode);
                let is_new = skipped || (before.primary(), before.term) != (Some(me), assignment.term);
                node.regions.reassigned(vnode, is_new && assignment.primary() == Some(me));
            }
            primary_vnodes += usize::from(assignment.primary() == Some(me));
            copies += usize::from(assignment.holders().contains(me));
        }
        self.primary_vnodes.store(primary_vnodes, Relaxed);
        self.copies.store(copies, Relaxed);
        new_terms
    }

    fn assign(&self, node: &Node, vnode: Vnode, assignment: &Assignment, skipped: bool, now_ms: u64) {
        let mut guard = node.store.lock(vnode);
        let (mut table, state) = guard.parts();
        if state.copy.is_primary() && assignment.term != state.copy.term() {
            // After a failover the new primary may have taken writes that the lock should have kept out.
            let heir = matches!(assignment.lead, Lead::Handover { from, .. } if from == self.me());
            state.hold.pass_on(node, vnode, assignment.primary().filter(|_| heir));
            state.interests.fire_all(node);
            state.loads = Loads::default();
        }
        state.sparseness.is_spare = data::is_spare(assignment, vnode, self.me());
        let follows = assignment.primary().is_some_and(|primary| primary != self.me());
        if follows && assignment.term != state.copy.term() && std::mem::take(&mut state.sparseness.has_any) {
            data::drop_sparse(&node.store, &mut table);
        }
        let mut contents = VnodeContents {
            store: &node.store,
            table,
            staging: &mut state.staging,
            sparseness: &mut state.sparseness,
            now_ms,
        };
        state.copy.assign(assignment, skipped, &mut contents, &mut self.host(node, vnode));
    }

    fn state_in(&self, map: &Map) -> Option<MemberState> {
        map.members
            .iter()
            .find(|member| member.incarnation == self.identity.incarnation)
            .map(|member| member.state)
    }

    /// Messages to or from `peer` were lost.
    pub(super) fn resume(&self, node: &Node, peer: NodeId) {
        messaging::distrust(node, peer);
        let now_ms = clock::unix_ms();
        for vnode in all_vnodes() {
            self.with_copy(node, vnode, now_ms, |copy, contents, host| copy.resume(peer, contents, host));
        }
    }
}
