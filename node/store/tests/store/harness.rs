//! A store of primaries, with short ways to use it.

use shoal_map::{Compression, Eviction, EvictionPolicy, VNODES, Vnode, vnode_of};
use shoal_store::{Attributes, Config, Entry, Key, Role, Store, Table};

pub const MIB: u64 = 1 << 20;

/// The state of a vnode counts what expiry and eviction reported for it.
pub struct Cache(pub Store<u64>);

pub fn policy(policy: EvictionPolicy) -> Eviction {
    Eviction { policy, ..Eviction::default() }
}

pub fn expiring(at_ms: u64) -> Attributes {
    Attributes { expires_at_ms: Some(at_ms), ..Attributes::default() }
}

pub fn noise(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// Text that lz4 packs well and zstd better.
pub fn prose(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let words = ["replica ", "primary ", "vnode ", "epoch ", "learner ", "batch ", "keyspace ", "source "];
    std::iter::repeat_with(|| words[rng.usize(..words.len())].bytes()).flatten().take(len).collect()
}

pub fn names(prefix: &str, numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
    numbers.into_iter().map(|number| format!("{prefix}{number:07}")).collect()
}

impl Cache {
    pub fn new(budget_bytes: u64, eviction: Eviction) -> Self {
        let config =
            Config { budget_bytes, hash_seed: [1; 16], eviction, compression: Compression::default() };
        let cache = Self(Store::new(config, |_| 0));
        cache.set_roles(|_| Role::Primary);
        cache
    }

    pub fn roomy() -> Self {
        Self::new(1024 * MIB, Eviction::default())
    }

    pub fn set_roles(&self, role: impl Fn(Vnode) -> Role) {
        (0..VNODES as u16).map(Vnode).for_each(|vnode| self.0.lock(vnode).parts().0.set_role(role(vnode)));
    }

    pub fn with<T>(&self, name: &str, act: impl FnOnce(&mut Table<'_>, Key<'_>) -> T) -> T {
        let key = Key { db: 0, bytes: name.as_bytes(), hash: self.0.hash(name.as_bytes()) };
        act(&mut self.0.lock(vnode_of(key.bytes)).parts().0, key)
    }

    /// Makes room as a node does, then writes. Returns false if there is no room to be had.
    pub fn set(&self, name: &str, value: &[u8], attributes: Attributes) -> bool {
        let budget_bytes = self.0.usage().budget_bytes;
        while let excess @ 1.. = (self.0.used_bytes() + value.len() as u64).saturating_sub(budget_bytes) {
            if self.0.evict(Role::Primary, excess, 0, |count, _, _| *count += 1) == 0 {
                return false;
            }
        }
        self.with(name, |table, key| table.put(key, value, attributes, 0));
        true
    }

    pub fn fill(&self, names: &[String], value_len: usize, attributes: Attributes) {
        let value = noise(&mut fastrand::Rng::with_seed(0), value_len);
        names.iter().for_each(|name| assert!(self.set(name, &value, attributes)));
    }

    pub fn read(&self, name: &str) -> Option<Vec<u8>> {
        self.with(name, |table, key| table.read(key, 0).map(|entry| entry.value().into_owned()))
    }

    /// Reads, and writes after a miss. Returns the hit rate.
    pub fn request(&self, names: &[String], value_len: usize) -> f64 {
        let value = noise(&mut fastrand::Rng::with_seed(0), value_len);
        let misses = names
            .iter()
            .filter(|name| self.read(name).is_none() && self.set(name, &value, Attributes::default()));
        1.0 - misses.count() as f64 / names.len() as f64
    }

    pub fn count_present(&self, names: &[String]) -> usize {
        names.iter().filter(|name| self.with(name, |table, key| table.get(key).is_some())).count()
    }

    /// One pass of expiry in which no entry is moved. Returns whether more is probably due.
    pub fn expire(
        &self,
        now_ms: u64,
        max_work: usize,
        mut removed: impl FnMut(&mut u64, Vnode, Entry<'_>),
    ) -> bool {
        self.0.expire_or_move(now_ms, max_work, |count, vnode, entry| {
            removed(count, vnode, entry);
            None
        })
    }

    /// Evicts entries one by one, and returns their keys in that order.
    pub fn evict(&self, role: Role, count: usize, now_ms: u64) -> Vec<String> {
        let mut keys = Vec::new();
        while keys.len() < count {
            let note =
                |_: &mut u64, _, entry: Entry<'_>| keys.push(String::from_utf8_lossy(entry.key()).into());
            if self.0.evict(role, 1, now_ms, note) == 0 {
                break;
            }
        }
        keys
    }

    /// Runs upkeep until holes have had time to count as idle and all are closed.
    pub fn settle(&self, now_ms: u64) {
        for round in 0..4 {
            while self.0.maintain(now_ms + 200 * round, 1000) {}
        }
    }

    pub fn flush(&self) {
        (0..VNODES as u16).for_each(|vnode| self.0.lock(Vnode(vnode)).parts().0.clear(None));
    }
}
