//! Keeping the tallies of a locked vnode, and the store's own, in step with its entries and its role.

use std::mem;

use crate::contents::Role;
use crate::index::Place;
use crate::policy::Standing;
use crate::table::{Table, entry_of};
use crate::tally::{Census, Tally, Weight};

impl Table<'_> {
    /// Takes constant time: no structure of the policy or of expiry lists entries.
    pub fn set_role(&mut self, role: Role) {
        if role == self.contents.role {
            return;
        }
        let tally = self.take_tally();
        self.contents.role = role;
        self.count(false, tally.0[0]);
        self.count(true, tally.0[1]);
        self.publish_membership();
        self.publish_due();
        self.shared.curve.forget(self.contents.tenant.vnode(), None);
    }

    #[inline]
    pub(crate) fn weight(&self, place: Place) -> Weight {
        Weight::of(self.entry(place), self.slot(place).standing)
    }

    #[inline]
    pub(crate) fn set_standing(&mut self, place: Place, standing: Standing) {
        let slab = &self.shared.slab;
        let slot = self.contents.index.slot_mut(slab, place);
        let before = mem::replace(&mut slot.standing, standing);
        if before.is_protected() != standing.is_protected() {
            let bytes = entry_of(slab, slot).bytes();
            self.reweigh(Weight::plain(bytes, before), Weight::plain(bytes, standing));
        }
    }

    #[inline]
    fn count(&mut self, has_ttl: bool, change: Census) {
        self.contents.tally.add(has_ttl, change);
        self.shared.tally(self.contents.role).add(has_ttl, change);
    }

    pub(crate) fn count_in(&mut self, weight: Weight) {
        self.count(weight.has_ttl, Census::of(weight));
        if self.contents.tally.0[usize::from(weight.has_ttl)].keys == 1 {
            self.publish_membership();
        }
    }

    pub(crate) fn count_out(&mut self, weight: Weight) {
        self.count(weight.has_ttl, Census::of(weight).negated());
        if self.contents.tally.0[usize::from(weight.has_ttl)].keys == 0 {
            self.publish_membership();
        }
    }

    #[inline]
    pub(crate) fn reweigh(&mut self, before: Weight, after: Weight) {
        if before.has_ttl != after.has_ttl {
            self.count_in(after);
            self.count_out(before);
        } else if before != after {
            self.count(after.has_ttl, Census::of(after) + Census::of(before).negated());
        }
    }

    pub(crate) fn take_tally(&mut self) -> Tally {
        let tally = self.contents.tally;
        self.count(false, tally.0[0].negated());
        self.count(true, tally.0[1].negated());
        tally
    }

    pub(crate) fn publish_membership(&self) {
        let (vnode, own_role) = (self.contents.tenant.vnode(), self.contents.role);
        for role in [Role::Primary, Role::Replica] {
            self.shared.occupied[role as usize].set(vnode, role == own_role && !self.is_empty());
        }
        self.shared.primaries_with_ttl.set(vnode, own_role == Role::Primary && self.len_with_ttl() > 0);
    }
}
