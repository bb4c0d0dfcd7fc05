//! Random operations against a plain map. A failure prints its seed; `SHOAL_SEED` replays one.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use shoal_map::{Compression, Eviction, EvictionPolicy, Vnode};
use shoal_store::{Attributes, Entry, KINDS, Key, RANKS, Role, Table};

use crate::harness::{Cache, MIB, noise, prose};

const VNODES: u16 = 3;

/// Rank, database and key.
type Name = (u32, u8, Vec<u8>);
type Contents = BTreeMap<Name, (Vec<u8>, Attributes)>;

struct Run {
    rng: Rng,
    cache: Cache,
    model: Vec<Contents>,
    roles: Vec<Role>,
    eviction: Eviction,
    now_ms: u64,
    key_count: u32,
}

fn value(rng: &mut Rng) -> Vec<u8> {
    let len = match rng.u32(..1000) {
        0 => rng.usize(500_000..600_000),
        1..50 => rng.usize(..5000),
        50..150 => rng.usize(245..265),
        _ => rng.usize(..60),
    };
    if rng.bool() { noise(rng, len) } else { prose(rng, len) }
}

fn expiry(rng: &mut Rng, now_ms: u64) -> Option<u64> {
    match rng.u32(..10) {
        0..4 => None,
        4 => rng.choice([0, (1 << 48) - 1, 1 << 48, i64::MAX as u64]),
        _ => Some(now_ms + rng.u64(..3_000_000)),
    }
}

fn contents_of(entry: Entry<'_>) -> (Vec<u8>, Attributes) {
    let mut appended = vec![9];
    entry.append_value(&mut appended);
    assert!(appended[1..] == *entry.value() && entry.value_len() == appended.len() - 1);
    (appended.split_off(1), entry.attributes())
}

fn ranks(rng: &mut Rng) -> Range<u32> {
    let start = rng.u32(..RANKS);
    start..RANKS.min(start + (RANKS >> rng.u32(1..10)))
}

fn change_key(rng: &mut Rng, table: &mut Table<'_>, model: &mut Contents, key: Key<'_>, now_ms: u64) {
    let name = (key.hash.rank(), key.db, key.bytes.to_vec());
    match rng.u32(..10) {
        0..5 => {
            let kind = if rng.bool() { 0 } else { rng.u8(..KINDS) };
            let cost_ms = (rng.u32(..4) == 0).then(|| rng.u32(..));
            let (value, attributes) =
                (value(rng), Attributes { expires_at_ms: expiry(rng, now_ms), cost_ms, kind });
            table.put(key, &value, attributes, now_ms);
            model.insert(name.clone(), (value, attributes));
        }
        5 => {
            let (bytes, stored) = (value(rng), model.get_mut(&name));
            let offset = rng.usize(..stored.as_ref().map_or(0, |(value, _)| value.len()) + 20);
            assert_eq!(table.write_at(key, offset, &bytes, now_ms), stored.is_some());
            if let Some((value, _)) = stored {
                value.resize(value.len().max(offset + bytes.len()), 0);
                value[offset..offset + bytes.len()].copy_from_slice(&bytes);
            }
        }
        6 => {
            let at = expiry(rng, now_ms);
            let found = model.get_mut(&name).map(|(_, attributes)| attributes.expires_at_ms = at);
            assert_eq!(table.set_expiry(key, at), found.is_some());
        }
        7 => assert_eq!(table.remove(key), model.remove(&name).is_some()),
        _ => assert!(table.read(key, now_ms).map(contents_of).as_ref() == model.get(&name)),
    }
    assert!(table.get(key).map(contents_of).as_ref() == model.get(&name));
    assert_eq!(table.len(), model.len() as u64);
}

impl Run {
    fn step(&mut self) {
        let vnode = self.rng.u16(..VNODES).min(self.rng.u16(..VNODES));
        self.now_ms += self.rng.u64(..100);
        match self.rng.u32(..20_000) {
            0..4 => self.clear(vnode),
            4..20 => self.configure(vnode),
            20..60 => self.check_walk(vnode),
            60..160 => self.expire(),
            160..260 => self.evict(),
            260..600 => _ = self.cache.0.maintain(self.now_ms, self.rng.usize(1..5000)),
            _ => {
                let number = self.rng.u32(..self.key_count);
                let bytes = format!("{number}").repeat(if number.is_multiple_of(50) { 90 } else { 1 });
                let bytes = if number == 1 { &[] } else { bytes.as_bytes() };
                let key =
                    Key { db: [0, 0, 0, 15][self.rng.usize(..4)], bytes, hash: self.cache.0.hash(bytes) };
                self.cache.0.prefetch_vnode(Vnode(vnode));
                self.cache.0.prefetch_slot(Vnode(vnode), key.hash);
                self.cache.0.prefetch_entry(Vnode(vnode), key.hash);
                let (mut guard, model) =
                    (self.cache.0.lock(Vnode(vnode)), &mut self.model[usize::from(vnode)]);
                change_key(&mut self.rng, &mut guard.parts().0, model, key, self.now_ms);
            }
        }
    }

    fn clear(&mut self, vnode: u16) {
        let (mut guard, model) = (self.cache.0.lock(Vnode(vnode)), &mut self.model[usize::from(vnode)]);
        if self.rng.bool() {
            let db = [None, Some(0), Some(3), Some(15)][self.rng.usize(..4)];
            guard.parts().0.clear(db);
            model.retain(|name, _| db.is_some_and(|db| db != name.1));
        } else {
            let ranks = ranks(&mut self.rng);
            guard.parts().0.remove_ranks(ranks.clone());
            model.retain(|name, _| !ranks.contains(&name.0));
        }
    }

    fn configure(&mut self, vnode: u16) {
        self.eviction.policy = *self.rng.choice(EvictionPolicy::ALL).unwrap();
        self.eviction.only_with_ttl = self.rng.bool();
        let compression = Compression { enabled: self.rng.u32(..4) > 0, min_bytes: 1 << self.rng.u32(..11) };
        self.cache.0.configure(self.eviction, compression);
        let role = if self.rng.u32(..4) == 0 { Role::Replica } else { Role::Primary };
        self.cache.0.lock(Vnode(vnode)).parts().0.set_role(role);
        self.roles[usize::from(vnode)] = role;
    }

    fn name_of(&self, entry: Entry<'_>) -> Name {
        (self.cache.0.hash(entry.key()).rank(), entry.db(), entry.key().to_vec())
    }

    fn check_walk(&mut self, vnode: u16) {
        let (ranks, limit) = (ranks(&mut self.rng), self.rng.usize(1..300));
        let mut seen = Vec::new();
        let next = self.cache.0.lock(Vnode(vnode)).parts().0.walk(ranks.clone(), |entry| {
            seen.push(self.name_of(entry));
            seen.len() < limit
        });
        assert!(seen.is_sorted_by_key(|name| name.0));
        assert_eq!(next, seen.get(limit - 1).map_or(ranks.end, |name| name.0 + 1));
        seen.sort();
        let covered =
            self.model[usize::from(vnode)].keys().filter(|name| (ranks.start..next).contains(&name.0));
        assert!(seen.iter().eq(covered));
    }

    /// Takes from the model what the store reported, and returns the expiry of each.
    fn take(&mut self, role: Role, removed: Vec<(Vnode, Name, (Vec<u8>, Attributes))>) -> Vec<Option<u64>> {
        let take = |(vnode, name, contents): (Vnode, Name, (Vec<u8>, Attributes))| {
            assert_eq!(self.roles[vnode.index()], role);
            assert!(self.model[vnode.index()].remove(&name).as_ref() == Some(&contents));
            contents.1.expires_at_ms
        };
        removed.into_iter().map(take).collect()
    }

    fn expiries(&self, role: Role) -> impl Iterator<Item = Option<u64>> {
        let vnodes = self.model.iter().zip(&self.roles).filter(move |(_, own)| **own == role);
        vnodes.flat_map(|(contents, _)| contents.values().map(|(_, attributes)| attributes.expires_at_ms))
    }

    fn expire(&mut self) {
        let (now_ms, work, mut removed) = (self.now_ms, self.rng.usize(1..2000), Vec::new());
        let more = self.cache.expire(now_ms, work, |_, vnode, entry| {
            removed.push((vnode, self.name_of(entry), contents_of(entry)));
        });
        assert!(self.take(Role::Primary, removed).iter().all(|at| at.is_some_and(|at| at <= now_ms)));
        assert!(more || self.expiries(Role::Primary).flatten().all(|at| at > now_ms));
    }

    fn evict(&mut self) {
        let role = if self.rng.u32(..4) == 0 { Role::Replica } else { Role::Primary };
        let (now_ms, bytes, mut removed) = (self.now_ms, self.rng.u64(1..3000), Vec::new());
        let freed = self.cache.0.evict(role, bytes, now_ms, |_, vnode, entry| {
            removed.push((vnode, self.name_of(entry), contents_of(entry)));
        });
        let Eviction { policy, only_with_ttl, .. } = self.eviction;
        let may_go = |at: Option<u64>| {
            role == Role::Replica
                || at.is_some_and(|at| at <= now_ms)
                || (policy != EvictionPolicy::None && (at.is_some() || !only_with_ttl))
        };
        assert!(self.take(role, removed).into_iter().all(may_go));
        assert!(freed > 0 || !self.expiries(role).any(may_go), "it gave up with entries that may go");
    }

    fn check_everything(&self) {
        self.cache.0.validate();
        for (vnode, model) in self.model.iter().enumerate() {
            let (mut guard, mut found) = (self.cache.0.lock(Vnode(vnode as u16)), Contents::new());
            guard
                .parts()
                .0
                .walk(0..RANKS, |entry| found.insert(self.name_of(entry), contents_of(entry)).is_none());
            assert!(found == *model);
        }
    }
}

fn run(seed: u64) {
    println!("seed {seed}");
    let mut run = Run {
        rng: Rng::with_seed(seed),
        cache: Cache::new(MIB << (seed % 5), Eviction::default()),
        model: vec![Contents::new(); VNODES.into()],
        roles: vec![Role::Primary; VNODES.into()],
        eviction: Eviction::default(),
        now_ms: 1_800_000_000_000,
        key_count: [8, 200, 5000][(seed % 3) as usize],
    };
    for _ in 0..8 {
        (0..5000).for_each(|_| run.step());
        run.check_everything();
    }
    run.cache.flush();
    run.cache.settle(run.now_ms);
    let usage = run.cache.0.usage();
    assert_eq!(
        (usage.keys, usage.used_bytes, usage.resident_bytes, usage.compressed_saved_bytes),
        (0, 0, 0, 0)
    );
}

#[test]
fn the_store_behaves_as_a_map_does() {
    match std::env::var("SHOAL_SEED") {
        Ok(seed) => run(seed.parse().expect("SHOAL_SEED is a number")),
        Err(_) => {
            let first = fastrand::u64(..1 << 40);
            (first..first + 6).for_each(run);
        }
    }
}

#[test]
fn hashes_never_change() {
    // The reference vector of SipHash-1-3 for an empty message under the key 0, 1, ... 15.
    let config = shoal_store::Config {
        budget_bytes: MIB,
        hash_seed: std::array::from_fn(|byte| byte as u8),
        eviction: Eviction::default(),
        compression: Compression::default(),
    };
    assert_eq!(shoal_store::Store::new(config, |_| ()).hash(b"").rank(), 0x00ab_ac01);
}
