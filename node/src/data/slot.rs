//! What a command sees of its key, with the vnode locked. Every change made here is recorded as an
//! effect, so a handler cannot forget to replicate.

use std::cell::Cell;

use shoal_format::Keyring;
use shoal_replication::VnodeCopy;
use shoal_resp::Reply;
use shoal_store::{Attributes, Entry, Key, Table};

use super::effect::{self, Change, Effect};
use super::sparse;
use super::text::{SEALED, Stored, Text};
use crate::client::Lease;
use crate::commands::Error;
use crate::keyspaces::{ABSENT, Loads, PENDING, Record, STALE};
use crate::messaging::{self, Class};
use crate::node::Node;
use crate::routing::{Hold, Ticket};
use crate::stats::{Counter, Tally};

pub struct Slot<'a> {
    pub node: &'static Node,
    pub copy: &'a VnodeCopy<Ticket>,
    pub hold: &'a mut Hold,
    pub loads: &'a mut Loads,
    pub now_ms: u64,
    pub table: Table<'a>,
    pub key: Key<'a>,
    /// What seals the strings of the key's keyspace, if that is encrypted.
    pub sealer: Option<&'a Keyring>,
    /// `None` on a node alone.
    pub effects: Option<&'a mut Vec<u8>>,
    pub lease: &'a mut Lease,
    pub tally: &'a mut Tally,
    /// The entry was found to be past its time, and has not been replaced since.
    pub expired: Cell<bool>,
    /// Whether those who watch or cache the key must be told.
    pub changed: bool,
    /// The command is a step of another, which publishes its own keyspace event.
    pub quiet: bool,
}

impl Slot<'_> {
    /// The entry, unless it has expired. No read is counted.
    #[inline]
    pub fn peek(&self) -> Option<Entry<'_>> {
        live(self.table.get(self.key), self.now_ms, &self.expired)
    }

    /// As [`Slot::peek`], with what a reply that quotes the entry must be paid from.
    #[inline]
    pub fn peek_with_lease(&mut self) -> (Option<Entry<'_>>, &mut Lease) {
        (live(self.table.get(self.key), self.now_ms, &self.expired), self.lease)
    }

    /// As [`Slot::peek`], for a command that works on strings.
    #[inline]
    pub fn peek_string(&self) -> Result<Option<Text<'_>>, Error> {
        self.peek().map(|entry| Text::of(self.node, entry)).transpose()
    }

    /// As [`Slot::read_with_lease`], for a command that works on strings.
    #[inline]
    pub fn read_string(&mut self) -> Result<(Option<Text<'_>>, &mut Lease), Error> {
        let node = self.node;
        let (entry, lease) = self.read_with_lease();
        Ok((entry.map(|entry| Text::of(node, entry)).transpose()?, lease))
    }

    /// The entry as a client's read: counted as a hit or a miss, and noted by the eviction policy.
    #[inline]
    pub fn read(&mut self) -> Option<Entry<'_>> {
        self.read_with_lease().0
    }

    /// As [`Slot::read`], with what a reply that quotes the entry must be paid from.
    #[inline]
    pub fn read_with_lease(&mut self) -> (Option<Entry<'_>>, &mut Lease) {
        let entry = live(self.table.read(self.key, self.now_ms), self.now_ms, &self.expired);
        *if entry.is_some() { &mut self.tally.hits } else { &mut self.tally.misses } += 1;
        (entry, self.lease)
    }

    /// Replies with the string or null, and returns whether there was one. Call it before changing
    /// anything: without room for the reply, the command is run again later.
    #[inline]
    pub fn reply_value(&mut self, reply: &mut Reply<'_>) -> Result<bool, Error> {
        let node = self.node;
        let (entry, lease) = self.read_with_lease();
        reply_with(node, entry, lease, reply)
    }

    /// As [`Slot::reply_value`], and no read is counted.
    pub fn reply_peeked(&mut self, reply: &mut Reply<'_>) -> Result<bool, Error> {
        let node = self.node;
        let (entry, lease) = self.peek_with_lease();
        reply_with(node, entry, lease, reply)
    }

    /// Stores a string, which is given plain.
    #[inline]
    pub fn put(&mut self, value: &[u8], attributes: Attributes) {
        if attributes.expires_at_ms.is_some_and(|at_ms| at_ms <= self.now_ms) {
            return self.remove();
        }
        match self.sealer {
            None => self.change(Change::Put { value, attributes }),
            Some(sealer) => self.put_sealed(sealer, value, attributes),
        }
    }

    #[cold]
    fn put_sealed(&mut self, sealer: &Keyring, value: &[u8], attributes: Attributes) {
        let value = &sealer.seal(self.key.bytes, value);
        self.change(Change::Put { value, attributes: Attributes { kind: SEALED, ..attributes } });
    }

    /// Overwrites or extends a string that exists, with each run of bytes at its offset. One that is sealed, or
    /// that some copies lack, is written whole, so give all runs at once.
    pub fn write_runs(&mut self, runs: &[(usize, &[u8])]) -> Result<(), Error> {
        let is_rewritten = |entry: &Entry<'_>| {
            self.sealer.is_some() || entry.kind() == SEALED || sparse::is_sparse(entry.attributes())
        };
        match self.peek().filter(|entry| is_rewritten(entry) && !runs.is_empty()) {
            None => runs.iter().for_each(|&(offset, bytes)| self.change(Change::WriteAt { offset, bytes })),
            Some(entry) => {
                let value = Stored::of(&entry).open(self.node, self.key.bytes)?.patched(runs);
                self.put(&value, Attributes { kind: 0, ..entry.attributes() });
            }
        }
        Ok(())
    }

    pub fn set_expiry(&mut self, at_ms: Option<u64>) {
        // A copy without the entry would pass over the change.
        if let Some(entry) = self.peek().filter(|entry| sparse::is_sparse(entry.attributes())) {
            let (value, attributes) = (entry.value().into_owned(), entry.attributes());
            self.change(Change::Put { value: &value, attributes });
        }
        let past = at_ms.is_some_and(|at_ms| at_ms <= self.now_ms);
        self.change(if past { Change::Remove } else { Change::Expire { at_ms } });
    }

    pub fn remove(&mut self) {
        self.change(Change::Remove);
    }

    /// Empties the vnode, or only the request's database in it.
    pub fn flush(&mut self, every_database: bool) {
        self.change(if every_database { Change::FlushAll } else { Change::FlushDatabase });
        if every_database || self.key.db == 0 {
            self.forget_sources();
        }
    }

    /// Drops what keyspaces know of the vnode's keys, for a change to all of database 0.
    pub fn forget_sources(&mut self) {
        self.loads.forget_where(|_| true);
        for db in [STALE, ABSENT] {
            if self.table.len_in(db) > 0 {
                self.change_in(db, Change::FlushDatabase);
            }
        }
    }

    /// The write to this key that its source does not have yet.
    pub fn pending(&self) -> Option<Record> {
        Record::decode(&self.table.get(Key { db: PENDING, ..self.key })?.value()).ok()
    }

    /// Changes the key's entry in a hidden database.
    pub fn change_in(&mut self, db: u8, change: Change<'_>) {
        let own = std::mem::replace(&mut self.key.db, db);
        self.change(change);
        self.key.db = own;
    }

    /// Works on another key of the vnode. Nobody is told of a change to it.
    #[inline]
    pub fn at<R>(&mut self, key: Key<'_>, work: impl FnOnce(&mut Slot<'_>) -> R) -> R {
        work(&mut Slot {
            node: self.node,
            copy: self.copy,
            hold: self.hold,
            loads: self.loads,
            now_ms: self.now_ms,
            table: self.table.reborrow(),
            key,
            sealer: None,
            effects: self.effects.as_deref_mut(),
            lease: self.lease,
            tally: self.tally,
            expired: Cell::new(false),
            changed: false,
            quiet: true,
        })
    }

    /// Publishes a keyspace event about the key, if clients have asked for its class.
    #[inline]
    pub fn notify(&self, class: Class, event: &str) {
        if !self.quiet || class == Class::Expired {
            messaging::notify(self.node, class, event, self.key.db, self.key.bytes);
        }
    }

    /// Removes the entry if the command found it expired. For a primary to call.
    #[inline]
    pub fn finish(&mut self) {
        if self.expired.get() {
            self.remove();
        }
    }

    #[inline]
    pub fn change(&mut self, change: Change<'_>) {
        let change = sparse::for_all_copies(change);
        self.record(change);
        effect::apply(change, self.key, &mut self.table, self.now_ms);
    }

    /// For a change that the caller makes to the table itself.
    #[inline]
    pub(super) fn record(&mut self, change: Change<'_>) {
        if self.expired.take() {
            self.node.stats.add(Counter::Expired, 1);
            self.notify(Class::Expired, "expired");
        }
        self.changed = true;
        if let Some(effects) = &mut self.effects {
            Effect { db: self.key.db, key: self.key.bytes, change }.encode(effects);
        }
    }
}

#[inline]
fn reply_with(
    node: &Node,
    entry: Option<Entry<'_>>,
    lease: &mut Lease,
    reply: &mut Reply<'_>,
) -> Result<bool, Error> {
    match entry {
        None => reply.null(),
        Some(entry) if entry.kind() == 0 => {
            lease.reserve(entry.value_len())?;
            reply.bulk_with(entry.value_len(), |out| entry.append_value(out));
        }
        Some(entry) => reply_opened(node, entry, lease, reply)?,
    }
    Ok(entry.is_some())
}

#[cold]
fn reply_opened(
    node: &Node,
    entry: Entry<'_>,
    lease: &mut Lease,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let text = Text::of(node, entry)?;
    lease.reserve(text.value_len())?;
    reply.bulk(&text.value());
    Ok(())
}

#[inline]
fn live<'a>(entry: Option<Entry<'a>>, now_ms: u64, expired: &Cell<bool>) -> Option<Entry<'a>> {
    let entry = entry?;
    expired.set(entry.is_due(now_ms));
    (!expired.get()).then_some(entry)
}
