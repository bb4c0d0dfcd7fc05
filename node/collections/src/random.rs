//! Picking members at random, each as likely as any other.

use std::collections::HashSet;

use fastrand::Rng;

use crate::view::Shape;
use crate::{Record, View};

/// For more than one in this many, a pass over the collection is cheaper than a search for each.
const DENSE: usize = 8;

/// The same draw picks the same members, so a reply can be measured before it is written.
#[derive(Clone, Copy, Debug)]
pub struct Draw {
    pub count: usize,
    /// Whether a member is picked at most once.
    pub distinct: bool,
    pub seed: u64,
}

impl Draw {
    /// How many it picks from `view`.
    pub fn len(self, view: View<'_>) -> usize {
        if self.distinct || view.is_empty() { self.count.min(view.len()) } else { self.count }
    }

    /// Visits the picks until `visit` returns false.
    pub fn each<'a>(self, view: View<'a>, mut visit: impl FnMut(Record<'a>) -> bool) {
        let (mut rng, count, len) = (Rng::with_seed(self.seed), self.len(view), view.len());
        let packed = match view.shape {
            Shape::Packed { run, .. } if count > 1 => Some(run),
            _ => None,
        };
        if self.distinct && (count > len / DENSE || packed.is_some()) {
            let (mut wanted, mut left) = (count, len);
            return view.each(0..len, false, |record| {
                let picked = rng.usize(..left) < wanted;
                (wanted, left) = (wanted - usize::from(picked), left - 1);
                (!picked || visit(record)) && wanted > 0
            });
        }
        let unpacked: Option<Vec<_>> = packed.map(|run| run.records().collect());
        let at = |rank| unpacked.as_ref().map_or_else(|| view.at(rank), |records| records.get(rank).copied());
        let mut seen = (self.distinct && count > 1).then(HashSet::new);
        let ranks = std::iter::repeat_with(|| rng.usize(..len));
        let fresh = ranks.filter(|rank| seen.as_mut().is_none_or(|seen| seen.insert(*rank)));
        fresh.take(count).map_while(at).all(visit);
    }
}
