//! One vnode of the store, as the replication protocol sees it.

use std::ops::Range;

use shoal_replication::wire::Reader;
use shoal_replication::{Bookmark, Contents, RANKS, Span};
use shoal_store::{Entry, Key, Role, Store, Table};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ahead::{Sending, Staging, bulky};
use super::collection;
use super::effect::{self, Change, Effect};
use super::sparse::{Sparseness, is_sparse};
use crate::fault::Fault;
use crate::node::VnodeState;

const _: () = assert!(RANKS == shoal_store::RANKS);

pub struct VnodeContents<'a> {
    pub store: &'a Store<VnodeState>,
    pub table: Table<'a>,
    pub staging: &'a mut Option<Box<Staging>>,
    pub sparseness: &'a mut Sparseness,
    pub now_ms: u64,
}

impl VnodeContents<'_> {
    /// Gives up the staging, unless it is for `rank`.
    #[inline]
    fn keep_staging(&mut self, rank: Option<u32>) {
        if let Some(staging) = self.staging.take_if(|staging| Some(staging.rank) != rank) {
            staging.abandon(&self.table);
        }
    }

    #[inline]
    fn apply_within(&mut self, effects: &[u8], ranks: Range<u32>) {
        let mut input = Reader(effects);
        while !input.is_empty() {
            let Ok(Effect { db, key, mut change }) = Effect::decode(&mut input) else {
                // Whichever key it was meant for would now be outdated, and only a miss is safe.
                tracing::error!("a primary sent a change that this node cannot read; emptying the copy");
                return self.clear();
            };
            let key = Key { db, bytes: key, hash: self.store.hash(key) };
            let (rank, spans_ranks) = (key.hash.rank(), change.spans_ranks());
            if let Change::Adopt { attributes } = change {
                if let Some(incoming) = self.staging.as_mut().and_then(|staging| staging.take(key)) {
                    collection::put_large(incoming.finish(), attributes, key, &mut self.table, self.now_ms);
                }
                continue;
            }
            if matches!(change, Change::Put { attributes, .. } if is_sparse(attributes)) {
                if self.sparseness.is_spare {
                    change = Change::Remove;
                } else {
                    self.sparseness.has_any = true;
                }
            }
            if spans_ranks || ranks.contains(&rank) {
                effect::apply(change, key, &mut self.table, self.now_ms);
            }
            if let Some(staging) = self.staging.as_mut().filter(|staging| spans_ranks || staging.rank == rank)
            {
                staging.apply(change, key, &self.table);
            }
        }
    }
}

/// Appends the effect that recreates `entry`, if `wanted`. Returns its digest, and how many bytes
/// were gone through. A large collection knows its own digest.
fn export_entry(entry: &Entry<'_>, wanted: bool, out: &mut Vec<u8>) -> (u64, usize) {
    let (start, attributes) = (out.len(), entry.attributes());
    let effect = |change| Effect { db: entry.db(), key: entry.key(), change };
    let Some(large) = collection::large(entry) else {
        let value = entry.value();
        effect(Change::Put { value: &value, attributes }).encode(out);
        let digest = if is_sparse(attributes) { 0 } else { xxh3_64_with_seed(&out[start..], 0) };
        return (digest, out.len() - start);
    };
    effect(Change::Adopt { attributes }).encode(out);
    let digest = xxh3_64_with_seed(&out[start..], large.collection.digest());
    if wanted && bulky(entry).is_none() {
        let mut records = Vec::new();
        large.collection.view().copy_out(0, usize::MAX, &mut records);
        out.truncate(start);
        Effect {
            db: entry.db(),
            key: entry.key(),
            change: Change::PutLarge { records: &records, attributes },
        }
        .encode(out);
    }
    (digest, out.len() - start)
}

impl Contents for VnodeContents<'_> {
    fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    fn clear(&mut self) {
        self.table.clear(None);
        self.keep_staging(None);
    }

    #[inline]
    fn apply(&mut self, effect: &[u8], below: u32) {
        self.keep_staging(Some(below));
        if !(Fault::DropWrites.is_active() && fastrand::u8(..10) == 0) {
            self.apply_within(effect, 0..below);
        }
    }

    /// The digest is a sum, since copies may order the entries of one rank differently.
    fn export(&mut self, ranks: Range<u32>, max_bytes: usize, mut out: Option<&mut Vec<u8>>) -> Span {
        let (mut scratch, mut covered, mut digest) = (Vec::new(), 0, 0u64);
        let (out_start, mut met_bulky) = (out.as_ref().map(|out| out.len()), false);
        let end = self.table.walk(ranks.clone(), |entry| {
            scratch.clear();
            let (own_digest, bytes) =
                export_entry(&entry, out_start.is_some(), out.as_deref_mut().unwrap_or(&mut scratch));
            (digest, covered) = (digest.wrapping_add(own_digest), covered + bytes);
            met_bulky |= max_bytes < usize::MAX && bulky(&entry).is_some();
            covered < max_bytes && !met_bulky
        });
        if met_bulky && end - 1 > ranks.start {
            out.as_deref_mut().zip(out_start).into_iter().for_each(|(out, start)| out.truncate(start));
            return self.export(ranks.start..end - 1, max_bytes, out);
        }
        Span { start: ranks.start, end, digest }
    }

    fn import(&mut self, ranks: Range<u32>, exported: &[u8]) {
        self.table.remove_ranks(ranks.clone());
        self.apply_within(exported, ranks);
        self.keep_staging(None);
    }

    fn export_ahead(
        &mut self,
        rank: u32,
        bookmark: &mut Bookmark,
        max_bytes: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        let sending = bookmark.get_or_insert_with(|| Box::new(Sending::new())).downcast_mut::<Sending>();
        sending.expect("only this function sets a bookmark").piece(&self.table, rank, max_bytes, out)
    }

    fn import_ahead(&mut self, rank: u32, part: &[u8]) {
        self.keep_staging(Some(rank));
        let (staging, mut input) =
            (self.staging.get_or_insert_with(|| Box::new(Staging::new(rank))), Reader(part));
        while let Ok(Effect { db, key, change }) = Effect::decode(&mut input) {
            staging.apply(change, Key { db, bytes: key, hash: self.store.hash(key) }, &self.table);
        }
    }

    fn set_primary(&mut self, primary: bool) {
        if primary {
            self.keep_staging(None);
        }
        self.table.set_role(if primary { Role::Primary } else { Role::Replica });
    }
}
