//! One vnode of the store, as the replication protocol sees it.

use std::ops::Range;

use shoal_replication::wire::Reader;
use shoal_replication::{Contents, RANKS, Span};
use shoal_store::{Key, Role, Store, Table};
use xxhash_rust::xxh3::xxh3_64;

use super::effect::{self, Change, Effect};
use crate::fault::Fault;
use crate::node::VnodeState;

const _: () = assert!(RANKS == shoal_store::RANKS);

pub struct VnodeContents<'a> {
    pub store: &'a Store<VnodeState>,
    pub table: Table<'a>,
    pub now_ms: u64,
}

impl VnodeContents<'_> {
    #[inline]
    fn apply_within(&mut self, effects: &[u8], ranks: Range<u32>) {
        let mut input = Reader(effects);
        while !input.is_empty() {
            let Ok(Effect { db, key, change }) = Effect::decode(&mut input) else {
                // Whichever key it was meant for would now be outdated, and only a miss is safe.
                tracing::error!("a primary sent a change that this node cannot read; emptying the copy");
                return self.table.clear(None);
            };
            let key = Key { db, bytes: key, hash: self.store.hash(key) };
            if ranks.contains(&key.hash.rank()) || matches!(change, Change::FlushDatabase | Change::FlushAll)
            {
                effect::apply(change, key, &mut self.table, self.now_ms);
            }
        }
    }
}

impl Contents for VnodeContents<'_> {
    fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    fn clear(&mut self) {
        self.table.clear(None);
    }

    #[inline]
    fn apply(&mut self, effect: &[u8], below: u32) {
        if !(Fault::DropWrites.is_active() && fastrand::u8(..10) == 0) {
            self.apply_within(effect, 0..below);
        }
    }

    /// The digest is a sum, since copies may order the entries of one rank differently.
    fn export(&mut self, ranks: Range<u32>, max_bytes: usize, mut out: Option<&mut Vec<u8>>) -> Span {
        let (mut scratch, mut covered, mut digest) = (Vec::new(), 0, 0u64);
        let end = self.table.walk(ranks.clone(), |entry| {
            scratch.clear();
            let buffer = out.as_deref_mut().unwrap_or(&mut scratch);
            let start = buffer.len();
            effect::encode_entry(&entry, buffer);
            digest = digest.wrapping_add(xxh3_64(&buffer[start..]));
            covered += buffer.len() - start;
            covered < max_bytes
        });
        Span { start: ranks.start, end, digest }
    }

    fn import(&mut self, ranks: Range<u32>, exported: &[u8]) {
        self.table.remove_ranks(ranks.clone());
        self.apply_within(exported, ranks);
    }

    fn set_primary(&mut self, primary: bool) {
        self.table.set_role(if primary { Role::Primary } else { Role::Replica });
    }
}
