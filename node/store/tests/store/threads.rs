//! Writers, readers, expiry, eviction and compaction at once.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::thread;

use fastrand::Rng;
use shoal_map::{Compression, Eviction, EvictionPolicy, Vnode};
use shoal_store::{Attributes, Entry, Role};

use crate::harness::{Cache, MIB, expiring, policy};

const BUDGET_BYTES: u64 = 4 * MIB;

/// A value is a function of its key and its length, so a torn or misplaced one shows.
fn value_for(key: &[u8], len: usize) -> Vec<u8> {
    let mut value = key.repeat(len / key.len() + 1);
    value.truncate(len);
    value
}

fn check(entry: Entry<'_>) {
    assert!(*entry.value() == value_for(entry.key(), entry.value_len()));
}

struct Shared {
    cache: Cache,
    now_ms: AtomicU64,
    /// Keys added, less every removal that the store reported.
    keys: AtomicI64,
}

impl Shared {
    fn removed(&self, entry: Entry<'_>) {
        check(entry);
        self.keys.fetch_sub(1, Relaxed);
    }

    fn client(&self, mut rng: Rng) {
        for round in 0..40_000 {
            let now_ms = self.now_ms.fetch_add(1, Relaxed);
            let name = format!("{}{}", ["{tag}", "key"][rng.usize(..2)], rng.u32(..30_000));
            while self.cache.0.used_bytes() > BUDGET_BYTES {
                let evict = |role| self.cache.0.evict(role, 2000, now_ms, |_, _, entry| self.removed(entry));
                if evict(Role::Primary) == 0 {
                    evict(Role::Replica);
                }
            }
            let len = [30, 900, 200, 3000][round / 10_000] + rng.usize(..40);
            let attributes =
                if rng.bool() { expiring(now_ms + rng.u64(..20_000)) } else { Attributes::default() };
            self.cache.with(&name, |table, key| {
                let before = table.len() as i64;
                match rng.u32(..50_000) {
                    0 => table.clear(None),
                    1..5000 => _ = table.remove(key),
                    5000..20_000 => _ = table.read(key, now_ms).map(check),
                    _ => table.put(key, &value_for(key.bytes, len), attributes, now_ms),
                }
                self.keys.fetch_add(table.len() as i64 - before, Relaxed);
            });
        }
    }

    fn background(&self, rng: &mut Rng) {
        let (store, now_ms) = (&self.cache.0, self.now_ms.load(Relaxed));
        store.maintain(now_ms, 500);
        self.cache.expire(now_ms, 500, |_, _, entry| self.removed(entry));
        store
            .lock(Vnode(rng.u16(..16384)))
            .parts()
            .0
            .set_role([Role::Primary, Role::Replica][rng.usize(..2)]);
        if rng.u32(..100) == 0 {
            store.configure(policy(*rng.choice(EvictionPolicy::ALL).unwrap()), Compression::default());
        }
        thread::yield_now();
    }
}

#[test]
fn no_value_is_damaged_and_no_key_goes_unreported() {
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut rng = Rng::with_seed(seed);
    let shared =
        &Shared { cache: Cache::new(BUDGET_BYTES, Eviction::default()), now_ms: 0.into(), keys: 0.into() };
    thread::scope(|scope| {
        let clients = [rng.fork(), rng.fork(), rng.fork()].map(|rng| scope.spawn(move || shared.client(rng)));
        while !clients.iter().all(|client| client.is_finished()) {
            shared.background(&mut rng);
        }
    });
    shared.cache.0.validate();
    assert_eq!(shared.cache.0.usage().keys as i64, shared.keys.load(Relaxed));
    shared.cache.flush();
    shared.cache.settle(shared.now_ms.load(Relaxed));
    assert_eq!((shared.cache.0.used_bytes(), shared.cache.0.usage().resident_bytes), (0, 0));
}
