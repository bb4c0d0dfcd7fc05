//! A locked vnode, for the changes that a node makes of its own accord. Regions and resealing use it too.

use shoal_map::Vnode;
use shoal_store::{Attributes, Entry, Key, Table};

use super::{PENDING, Record};
use crate::data::{self, Change, Effect};
use crate::node::{Node, VnodeState};
use crate::routing::Author;
use crate::{clock, messaging};

pub struct Site<'a, 't> {
    pub node: &'static Node,
    pub vnode: Vnode,
    pub table: &'a mut Table<'t>,
    pub state: &'a mut VnodeState,
    pub now_ms: u64,
}

/// Runs `work` with `vnode` locked.
pub fn visit<R>(node: &'static Node, vnode: Vnode, work: impl FnOnce(&mut Site<'_, '_>) -> R) -> R {
    let mut guard = node.store.lock(vnode);
    let (mut table, state) = guard.parts();
    work(&mut Site { node, vnode, table: &mut table, state, now_ms: clock::unix_ms() })
}

impl Site<'_, '_> {
    pub fn is_primary(&self) -> bool {
        self.node.cluster.is_none() || self.state.copy.is_primary()
    }

    pub(super) fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        self.node.key(0, bytes)
    }

    pub(super) fn pending(&self, key: Key<'_>) -> Option<Record> {
        Record::decode(&self.live(key, PENDING)?.value()).ok()
    }

    /// The key's entry in `db`, unless it has expired.
    pub fn live(&self, key: Key<'_>, db: u8) -> Option<Entry<'_>> {
        let entry = self.table.get(Key { db, ..key });
        entry.filter(|entry| !entry.is_due(self.now_ms))
    }

    /// Makes a change and sends it to the other copies, without waiting for them. Only on a primary.
    pub fn change(&mut self, key: Key<'_>, db: u8, change: Change<'_>) {
        if let Some(cluster) = &self.node.cluster {
            let mut effect = Vec::new();
            Effect { db, key: key.bytes, change }.encode(&mut effect);
            self.state.copy.write(&effect, || None, &mut cluster.host(self.node, self.vnode));
        }
        data::apply(change, Key { db, ..key }, self.table, self.now_ms);
    }

    /// Stores a string, sealed if its keyspace is encrypted. Without the key for that, it only removes the old one.
    pub(super) fn put(&mut self, key: Key<'_>, db: u8, value: &[u8], attributes: Attributes) {
        if attributes.kind == data::SEALED || !self.node.keyspaces.encrypts(0, key.bytes) {
            self.change(key, db, Change::Put { value, attributes });
        } else if let Some(sealer) = self.node.encryption.sealer() {
            self.put(
                key,
                db,
                &sealer.seal(key.bytes, value),
                Attributes { kind: data::SEALED, ..attributes },
            );
        } else {
            self.remove(key, db);
        }
    }

    /// Returns whether there was an entry.
    pub fn remove(&mut self, key: Key<'_>, db: u8) -> bool {
        let present = self.table.get(Key { db, ..key }).is_some();
        if present {
            self.change(key, db, Change::Remove);
        }
        present
    }

    /// Tells those who watch or cache the key.
    pub fn announce(&mut self, key: Key<'_>) {
        messaging::changed(self.node, &mut self.state.interests, self.vnode, key, Author::default());
    }

    /// Does now what background expiry would do to a key that is due. A handler would only remove it.
    pub(super) fn expire(&mut self, key: Key<'_>) {
        let Some(entry) = self.table.get(key).filter(|entry| entry.is_due(self.now_ms)) else { return };
        let afterlife = data::replicate_expiry(self.node, self.now_ms)(self.state, self.vnode, entry);
        data::apply(afterlife.map_or(Change::Remove, Change::Outlive), key, self.table, self.now_ms);
    }
}
