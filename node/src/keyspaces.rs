//! Rules by key prefix: a default TTL, a size limit, and a source to read from and write to.
//!
//! What a keyspace must remember of a key is an entry too, under the same name in a database that
//! clients cannot select. So it is counted, replicated, moved and expired like any other, and keys
//! outside keyspaces carry nothing for it.

mod access;
mod behind;
mod keyspace;
mod landing;
mod learning;
mod loads;
mod outbox;
mod prefetch;
mod queue;
mod record;
mod site;
mod through;
mod writes;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

pub use access::{Verdict, admit, check_keys, conclude};
pub use behind::send_behind;
pub use keyspace::{FIGURES, Keyspace};
pub use learning::learn;
pub use loads::Loads;
pub use outbox::Outbox;
use parking_lot::RwLock;
pub use prefetch::Prefetch;
pub use record::Record;
use shoal_map::{SecretValues, Writes};
use shoal_store::{Afterlife, Entry, Key};
pub use site::{Site, visit};
pub use through::Through;
use tokio::sync::{Semaphore, watch};

use crate::cluster::VnodeSet;
use crate::commands::{Error, Flags};
use crate::limits::{DATABASES, Limits};
use crate::node::all_vnodes;
use crate::routing::Request;

/// Values that have expired, and may still be served while their source fails.
pub const STALE: u8 = DATABASES;
/// Empty entries, for the keys that a source was found not to have.
pub const ABSENT: u8 = DATABASES + 1;
/// A [`Record`] for each key with a write that its source does not have yet. No flush or eviction takes it.
pub const PENDING: u8 = shoal_store::PINNED;

/// The longest prefix comes first.
type List = Arc<[Arc<Keyspace>]>;

pub struct Keyspaces {
    /// By first byte: whether any keyspace may cover a key. It is all that other keys look at.
    initials: [AtomicBool; 256],
    /// Counts the changes to `list`.
    version: AtomicU64,
    list: RwLock<List>,
    secrets: watch::Receiver<SecretValues>,
    /// A permit is a byte that loads and writes under way may take.
    load_room: Semaphore,
    /// The vnodes whose pending writes the queues may not know, or should forget.
    pub unsearched: VnodeSet,
    value_bytes: usize,
    pending_bytes: usize,
}

impl Keyspaces {
    pub fn new(limits: &Limits, secrets: watch::Receiver<SecretValues>) -> Self {
        Self {
            initials: [const { AtomicBool::new(false) }; 256],
            version: AtomicU64::new(0),
            list: RwLock::default(),
            secrets,
            load_room: Semaphore::new(limits.load_bytes),
            unsearched: VnodeSet::default(),
            value_bytes: limits.value_bytes(),
            pending_bytes: limits.pending_bytes,
        }
    }

    #[inline]
    pub fn may_cover(&self, key: &[u8]) -> bool {
        self.initials[usize::from(key.first().copied().unwrap_or(0))].load(Relaxed)
    }

    pub fn all(&self) -> List {
        self.list.read().clone()
    }

    /// For what is rare. Requests ask their [`Rulebook`], which takes no lock.
    pub fn find(&self, db: u8, key: &[u8]) -> Option<Arc<Keyspace>> {
        if db == 0 && self.may_cover(key) { covering(&self.list.read(), key).cloned() } else { None }
    }

    pub fn has_source(&self, key: &[u8]) -> bool {
        self.may_cover(key) && covering(&self.list.read(), key).is_some_and(|it| it.source.is_some())
    }

    pub fn encrypts(&self, db: u8, key: &[u8]) -> bool {
        db == 0 && self.may_cover(key) && covering(&self.list.read(), key).is_some_and(|it| it.rule.encrypted)
    }

    /// The keyspace that made the record of `key`, if it is still there and can write.
    pub fn owner(&self, key: &[u8], record: &Record) -> Option<Arc<Keyspace>> {
        let prefix = key.get(..record.prefix_bytes)?;
        let list = self.list.read();
        list.iter().find(|it| it.rule.prefix.as_bytes() == prefix && it.outbox.is_some()).cloned()
    }

    /// A source whose rule stays the same keeps its connections and its breaker.
    pub fn configure(&self, rules: &[shoal_map::Keyspace]) {
        let old = self.all();
        let make = |rule: &shoal_map::Keyspace| {
            let before = old.iter().find(|before| before.rule.prefix == rule.prefix).map(Arc::as_ref);
            Arc::new(Keyspace::new(rule.clone(), before, self.value_bytes, self.secrets.clone()))
        };
        let mut new: Vec<Arc<Keyspace>> = rules.iter().map(make).collect();
        new.sort_by_key(|keyspace| std::cmp::Reverse(keyspace.rule.prefix.len()));
        // Each has its own share, so that a source that is down leaves room for the others.
        let writers = new.iter().filter(|keyspace| keyspace.rule.writes != Writes::None).count();
        for keyspace in &new {
            if let Some(outbox) = &keyspace.outbox {
                outbox.queue.lock().configure(keyspace.rule.queue, self.pending_bytes / writers.max(1));
            }
        }
        *self.list.write() = new.as_slice().into();
        self.version.fetch_add(1, Release);
        for (byte, covered) in (0..=u8::MAX).zip(&self.initials) {
            let covers = |rule: &shoal_map::Keyspace| rule.prefix.bytes().next().is_none_or(|it| it == byte);
            covered.store(rules.iter().any(covers), Relaxed);
        }
        all_vnodes().for_each(|vnode| self.unsearched.insert(vnode));
        for source in old.iter().filter_map(|keyspace| keyspace.source.as_ref()) {
            if !new.iter().flat_map(|keyspace| &keyspace.source).any(|kept| Arc::ptr_eq(kept, source)) {
                source.close();
            }
        }
    }

    /// For a handler that works out by itself how long a string becomes.
    #[inline]
    pub fn check_size(&self, key: Key<'_>, bytes: usize) -> Result<(), Error> {
        self.find(key.db, key.bytes).map_or(Ok(()), |keyspace| keyspace.check_size(bytes))
    }

    /// Where an entry that has expired is kept for a while, if anywhere.
    pub fn afterlife(&self, entry: &Entry<'_>, now_ms: u64) -> Option<Afterlife> {
        let keyspace = self.find(entry.db(), entry.key()).filter(|_| crate::data::is_string(entry))?;
        let grace_ms = crate::clock::milliseconds(keyspace.rule.source.as_ref()?.stale_grace);
        let until_ms = entry.expires_at_ms()?.saturating_add(grace_ms);
        (until_ms > now_ms).then_some(Afterlife { db: STALE, until_ms })
    }
}

fn covering<'a>(list: &'a [Arc<Keyspace>], key: &[u8]) -> Option<&'a Arc<Keyspace>> {
    list.iter().find(|keyspace| key.starts_with(keyspace.rule.prefix.as_bytes()))
}

/// One executor's copy of the list.
#[derive(Default)]
pub struct Rulebook {
    version: u64,
    list: Option<List>,
}

impl Rulebook {
    /// False for a key in no keyspace, and for a read where the rule is only about writes.
    #[inline(never)]
    pub fn governs(&mut self, keyspaces: &Keyspaces, request: &Request<'_>) -> bool {
        self.find(keyspaces, request).is_some_and(|keyspace| {
            let rule = &keyspace.rule;
            request.command.flags.has(Flags::WRITE.and(Flags::GROWS))
                || rule.source.is_some()
                || rule.encrypted
                || rule.when_stale == shoal_map::WhenStale::Miss
        })
    }

    pub fn find(&mut self, keyspaces: &Keyspaces, request: &Request<'_>) -> Option<&Arc<Keyspace>> {
        if request.db != 0 || request.command.keys.first == 0 {
            return None;
        }
        let version = keyspaces.version.load(Acquire);
        if version != self.version {
            *self = Self { version, list: Some(keyspaces.all()) };
        }
        covering(self.list.as_ref()?, request.command.key(request.args))
    }
}
