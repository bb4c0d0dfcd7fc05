//! Making room: shows the policy the store's entries, and removes the ones that it picks.

use std::sync::atomic::Ordering::Relaxed;

use shoal_map::{VNODES, Vnode};

use crate::contents::Role;
use crate::entry::Entry;
use crate::expiry::Quota;
use crate::index::Place;
use crate::key::{KeyHash, RANK_BITS, RANKS};
use crate::policy::{Details, Population, Query, Sighting, Verdict};
use crate::slab::Slot;
use crate::store::Store;
use crate::table::{Mark, Table, entry_of};
use crate::tally::Census;
use crate::vnode_set::VnodeSet;

/// How many entries one call may read in search of expired ones.
const EXPIRY_WORK: usize = 4096;
/// After this many picks in a row were used again before their turn, the next goes regardless.
const PATIENCE: usize = 64;
/// No more than this, since a transaction may hold every vnode that has keys.
const HELD_PICKS_SPARED: usize = 4;

/// A vnode and a rank in it, as one number that grows as a sweep goes on.
fn position(vnode: Vnode, rank: u32) -> u64 {
    (u64::from(vnode.0) << RANK_BITS) + u64::from(rank)
}

fn split(position: u64) -> (usize, u32) {
    ((position >> RANK_BITS) as usize, position as u32 % RANKS)
}

/// The first of the members' positions from `hand` on.
fn seek(members: &VnodeSet, hand: u64) -> Option<(Vnode, u32)> {
    let (start, rank) = split(hand);
    let vnode = members.next_from(start)?;
    Some((vnode, if vnode.index() == start { rank } else { 0 }))
}

struct Primaries<'a, S>(&'a Store<S>);

impl<S> Population for Primaries<'_, S> {
    fn census(&self, only_with_ttl: bool) -> Census {
        self.0.shared.tally(Role::Primary).load().evictable(only_with_ttl)
    }

    fn scan(
        &mut self,
        hand: &mut u64,
        query: Query,
        mut visit: impl FnMut(Sighting, Details),
    ) -> Option<usize> {
        let (shared, slab) = (&self.0.shared, &self.0.shared.slab);
        let members = if query.only_with_ttl {
            &shared.primaries_with_ttl
        } else {
            &shared.occupied[Role::Primary as usize]
        };
        let (vnode, rank) = seek(members, *hand)?;
        // The next stretch and the header of the one after load while this one is scored.
        if let Some(next) = members.next_from(vnode.index() + 1) {
            self.0.prefetch_first_segment(next);
            members.next_from(next.index() + 1).inspect(|&after| self.0.prefetch_vnode(after));
        }
        let mut guard = self.0.lock(vnode);
        let (table, _) = guard.parts();
        let segment = table.contents.index.covering(rank);
        *hand = position(vnode, segment.end());
        if table.role() != Role::Primary {
            return Some(0);
        }
        if query.detailed {
            segment.for_each_where(
                slab,
                |standing| query.wants(standing),
                |slot| slab.prefetch::<1>(slot.chunk.address()),
            );
        }
        let has_pinned = table.has_pinned();
        let sight = |slot: &Slot| {
            if has_pinned && entry_of(slab, slot).is_pinned() {
                return;
            }
            let details = if query.detailed { Details::of(entry_of(slab, slot)) } else { Details::default() };
            let (place, address) = (position(vnode, slot.chunk.rank()), slot.chunk.address());
            visit(Sighting { place, address, standing: slot.standing }, details);
        };
        segment.for_each_where(slab, |standing| query.wants(standing), sight);
        Some(segment.len())
    }

    fn prefetch(&self, victim: &Sighting) {
        self.0.shared.slab.prefetch::<2>(victim.address);
        self.0.shared.policy.prefetch(KeyHash::first_of_rank(split(victim.place).1).id(0));
    }
}

impl<S> Store<S> {
    /// Frees about `bytes`, and shows each entry to `removed` first, under its vnode's lock. Returns
    /// what it freed, which is 0 only if nothing may go.
    ///
    /// Memory that no key needs goes first. Then, for `Primary`, entries that are due, and then the
    /// policy's picks. `Replica` is a last resort that takes old entries whatever the policy.
    pub fn evict(
        &self,
        role: Role,
        bytes: u64,
        now_ms: u64,
        mut removed: impl FnMut(&mut S, Vnode, Entry<'_>),
    ) -> u64 {
        let reclaimed = self.reclaim(bytes);
        let mut freed = reclaimed;
        if role == Role::Primary && freed < bytes {
            freed +=
                self.evict_expired(Quota { work: EXPIRY_WORK, bytes: bytes - freed }, now_ms, &mut removed);
        }
        while freed < bytes {
            let evicted = match role {
                Role::Primary => self.evict_primary(now_ms, &mut removed),
                Role::Replica => self.evict_replica(&mut removed),
            };
            let Some(evicted) = evicted else { break };
            freed += evicted;
        }
        if role == Role::Primary && freed == 0 {
            // A write is about to be refused, so it is worth looking to the end.
            freed = self.evict_expired(Quota { work: usize::MAX, bytes }, now_ms, &mut removed);
        }
        // If the holes just made are of a size that nothing is asking for, they count only once closed.
        self.reclaim((freed - reclaimed).min(bytes));
        freed
    }

    fn evict_expired(
        &self,
        mut quota: Quota,
        now_ms: u64,
        removed: &mut impl FnMut(&mut S, Vnode, Entry<'_>),
    ) -> u64 {
        let mut freed = 0;
        self.expire_within(now_ms, &mut quota, &mut |state, vnode, entry| {
            freed += entry.bytes();
            removed(state, vnode, entry);
            None
        });
        freed
    }

    fn evict_primary(&self, now_ms: u64, removed: &mut impl FnMut(&mut S, Vnode, Entry<'_>)) -> Option<u64> {
        let (shared, mut primaries) = (&self.shared, Primaries(self));
        for attempt in 0..4 * PATIENCE {
            let moment = shared.pace.now();
            let (pick, verdict) = shared.policy.pick(&mut primaries, moment)?;
            let (vnode, rank) = split(pick.place);
            let vnode = Vnode(vnode as u16);
            let mut guard = self.lock(vnode);
            let (mut table, state) = guard.parts();
            if attempt < HELD_PICKS_SPARED && (self.held_since)(state, now_ms).is_some() {
                continue;
            }
            let still_picked = |slot: &Slot| match attempt < PATIENCE {
                true => slot.standing.is_same_use(pick.standing),
                false => slot.standing.has_ttl() == pick.standing.has_ttl(),
            };
            // A pinned entry has the same rank as the key that it is about.
            let may_go = |slot: &Slot| still_picked(slot) && !entry_of(&shared.slab, slot).is_pinned();
            let found = table.contents.index.find(&shared.slab, rank, may_go);
            let Some(place) = found.filter(|_| table.role() == Role::Primary) else { continue };
            if verdict == Verdict::Demote {
                table.set_standing(place, table.slot(place).standing.demoted(moment));
                continue;
            }
            let entry = table.entry(place);
            shared.policy.after_eviction(pick.standing, || shared.hash(entry.key()).id(entry.db()));
            return Some(table.evict_at(place, |entry| removed(state, vnode, entry)));
        }
        None
    }

    /// Takes the least recently used entry of the next segment.
    fn evict_replica(&self, removed: &mut impl FnMut(&mut S, Vnode, Entry<'_>)) -> Option<u64> {
        let (shared, slab) = (&self.shared, &self.shared.slab);
        for _ in 0..VNODES {
            let (vnode, rank) =
                seek(&shared.occupied[Role::Replica as usize], shared.replica_hand.load(Relaxed))?;
            let mut guard = self.lock(vnode);
            let (mut table, state) = guard.parts();
            let (segment, moment) = (table.contents.index.covering(rank), shared.pace.now());
            shared.replica_hand.store(position(vnode, segment.end()), Relaxed);
            let has_pinned = table.has_pinned();
            let may_go = |slot: &&Slot| !has_pinned || !entry_of(slab, slot).is_pinned();
            let oldest = segment.occupied(slab).filter(may_go).max_by_key(|slot| slot.standing.age(moment));
            if let Some(mark) = oldest.map(Mark::of).filter(|_| table.role() == Role::Replica) {
                return Some(table.evict_at(table.place_of(mark), |entry| removed(state, vnode, entry)));
            }
        }
        None
    }
}

impl Table<'_> {
    fn evict_at(&mut self, place: Place, removed: impl FnOnce(Entry<'_>)) -> u64 {
        let bytes = self.entry(place).bytes();
        removed(self.entry(place));
        self.remove_at(place);
        bytes
    }
}
