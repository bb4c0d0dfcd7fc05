//! Background expiry.

use shoal_map::{EvictionPolicy, Vnode};
use shoal_store::{Afterlife, Attributes, DATABASES, Key, Role};

use crate::harness::{Cache, MIB, expiring, names, policy};

fn expire_all(cache: &Cache, now_ms: u64) -> usize {
    let mut removed = 0;
    while cache.expire(now_ms, 100, |_, _, _| removed += 1) {}
    removed
}

#[test]
fn entries_go_when_they_are_due_and_no_sooner() {
    let cache = Cache::roomy();
    for (number, name) in names("{tag}", 0..3000).iter().chain(&names("key", 0..3000)).enumerate() {
        cache.set(name, b"v", expiring(1 + number as u64 % 300));
    }
    assert_eq!(expire_all(&cache, 0), 0);
    (1..=300).for_each(|now_ms| assert_eq!(expire_all(&cache, now_ms), 20));
    assert_eq!(cache.0.used_bytes(), 0);
}

#[test]
fn a_mass_expiry_comes_in_bounded_steps() {
    for prefix in ["{tag}", "key"] {
        let cache = Cache::roomy();
        cache.fill(&names(prefix, 0..30_000), 10, expiring(7));
        for _ in 0..30_000 / 100 {
            let before = cache.0.usage().keys;
            cache.expire(7, 200, |_, _, _| {});
            assert!(before - cache.0.usage().keys <= 200 + 1024);
        }
        assert_eq!(cache.0.usage().keys, 0);
    }
}

#[test]
fn a_replica_expires_nothing_until_it_is_promoted() {
    let cache = Cache::roomy();
    cache.set_roles(|_| Role::Replica);
    cache.fill(&names("key", 0..500), 10, expiring(7));
    assert_eq!(expire_all(&cache, 100), 0);
    cache.set_roles(|_| Role::Primary);
    assert_eq!(expire_all(&cache, 100), 500);
}

#[test]
fn the_callback_gets_the_state_of_the_entrys_vnode() {
    let cache = Cache::roomy();
    cache.fill(&names("{tag}", 0..5), 10, expiring(7));
    let vnode: Vnode = shoal_map::vnode_of(b"tag");
    cache.expire(7, 100, |count, own, _| *count += u64::from(own == vnode));
    assert_eq!(*cache.0.lock(vnode).parts().1, 5);
}

#[test]
fn every_policy_evicts_expired_entries_first() {
    for &name in EvictionPolicy::ALL {
        let (cache, due) = (Cache::new(MIB, policy(name)), names("due", 0..50));
        cache.fill(&names("old", 0..200), 10, Attributes::default());
        cache.fill(&due, 10, expiring(7));
        assert_eq!(cache.request(&due, 10), 1.0);
        let mut evicted = cache.evict(Role::Primary, 50, 7);
        evicted.sort();
        assert_eq!(evicted, due, "{name:?}");
    }
}

#[test]
fn an_entry_with_an_afterlife_moves_to_a_hidden_database_and_expires_there() {
    let (cache, db, keys) = (Cache::roomy(), DATABASES as u8, names("{tag}", 0..500));
    // The second time, each replaces an entry that is due as well.
    for (at_ms, until_ms) in [(10, 20), (20, 30)] {
        keys.iter().for_each(|name| assert!(cache.set(name, name.as_bytes(), expiring(at_ms))));
        let afterlife = Afterlife { db, until_ms };
        while cache.0.expire_or_move(at_ms, 100, |_, _, entry| (entry.db() == 0).then_some(afterlife)) {}
        cache.0.validate();
        assert_eq!(cache.count_present(&keys), 0);
        for name in &keys {
            let kept = cache.with(name, |table, key| {
                table.get(Key { db, ..key }).map(|entry| (entry.value().into_owned(), entry.expires_at_ms()))
            });
            assert_eq!(kept, Some((name.clone().into_bytes(), Some(until_ms))));
        }
    }
    assert_eq!((expire_all(&cache, 29), expire_all(&cache, 30)), (0, 500));
}
