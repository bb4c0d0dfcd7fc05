//! What entries cost, and that memory follows them.

use shoal_map::{EvictionPolicy, vnode_of};
use shoal_store::{Attributes, RANKS};

use crate::harness::{Cache, MIB, expiring, names, noise, policy};

#[test]
fn a_small_entry_with_a_ttl_costs_under_thirty_bytes_more_than_its_key_and_value() {
    // As many keys in a vnode as a million keys put there.
    let keys: Vec<_> = (0..61_000).map(|number| format!("{{{:03}}}{number:011}", number % 1000)).collect();
    let cache = Cache::roomy();
    cache.fill(&keys, 32, expiring(1_800_000_000_000));
    cache.settle(0);
    let overhead = cache.0.usage().resident_bytes / keys.len() as u64 - (16 + 32);
    assert!(overhead < 30, "{overhead}");
}

#[test]
fn resident_memory_stays_near_the_budget_while_sizes_shift() {
    let (budget_bytes, mut written) = (16 * MIB, 0);
    // With `adaptive` the first entries would stay, and only probation would change its sizes.
    let cache = Cache::new(budget_bytes, policy(EvictionPolicy::Lru));
    for len in [50, 700, 9000, 100_000, 700_000, 100_000, 3000, 300] {
        let count = budget_bytes as usize * 3 / 2 / (len + 40);
        for batch in names("key", written..written + count).chunks(count / 16) {
            cache.fill(batch, len, Attributes::default());
            let usage = cache.0.usage();
            let slack_bytes = 5 * MIB + 420 * 65_536 * u64::from(cfg!(not(target_arch = "x86_64")));
            assert!(usage.resident_bytes <= budget_bytes + slack_bytes, "{len}: {usage:?}");
        }
        written += count;
        let usage = cache.0.usage();
        assert!(usage.primary_bytes > budget_bytes * 2 / 3, "the budget goes to entries: {usage:?}");
    }
    cache.0.validate();
}

#[test]
fn compaction_gives_back_what_scattered_deletes_leave() {
    let (cache, keys) = (Cache::roomy(), names("key", 0..30_000));
    cache.fill(&keys, 500, Attributes::default());
    let (full, value) = (cache.0.usage().resident_bytes, cache.read(&keys[0]));
    let kept: Vec<_> = keys.iter().step_by(10).cloned().collect();
    for (_, name) in keys.iter().enumerate().filter(|(number, _)| number % 10 != 0) {
        assert!(cache.with(name, |table, key| table.remove(key)));
    }
    cache.settle(0);
    assert!(cache.0.usage().resident_bytes < full / 8);
    assert!(kept.iter().all(|name| cache.read(name) == value));
    cache.0.validate();
}

#[test]
fn holes_are_turned_into_room_even_when_nothing_may_be_evicted() {
    let (cache, small) = (Cache::new(64 * MIB, policy(EvictionPolicy::None)), names("small", 0..60_000));
    cache.fill(&small, 1000, Attributes::default());
    small.iter().step_by(2).for_each(|name| assert!(cache.with(name, |table, key| table.remove(key))));
    cache.fill(&names("large", 0..300), 100_000, Attributes::default());
    assert_eq!(cache.0.usage().keys, 30_300);
}

#[test]
fn a_huge_vnode_is_cleared_at_once_and_freed_by_upkeep() {
    let (cache, keys) = (Cache::roomy(), names("{tag}", 0..50_000));
    cache.fill(&keys, 10, Attributes::default());
    let (vnode, full) = (vnode_of(b"tag"), cache.0.used_bytes());
    let mut visited = 0;
    cache.0.lock(vnode).parts().0.walk(0..RANKS, |_| (visited += 1, true).1);
    assert_eq!(visited, keys.len());

    cache.0.lock(vnode).parts().0.clear(Some(0));
    assert_eq!((cache.0.usage().keys, cache.count_present(&keys)), (0, 0));
    assert!(cache.0.used_bytes() > full / 2, "clearing left the work for later");
    cache.fill(&keys[..100], 10, Attributes::default());
    cache.settle(0);
    cache.0.validate();
    assert_eq!(cache.count_present(&keys), 100);
    assert!(cache.0.usage().resident_bytes < full / 20);
}

#[test]
fn a_huge_vnode_shrinks_back_key_by_key() {
    let (cache, keys) = (Cache::roomy(), names("{tag}", 0..20_000));
    cache.fill(&keys, 10, Attributes::default());
    keys[1..].iter().for_each(|name| assert!(cache.with(name, |table, key| table.remove(key))));
    cache.0.validate();
    assert!(cache.0.used_bytes() < 100);
}

#[test]
fn a_value_that_is_appended_to_rarely_moves() {
    let (cache, piece) = (Cache::roomy(), noise(&mut fastrand::Rng::with_seed(1), 100));
    cache.set("log", b"", expiring(5));
    let mut sizes = Vec::new();
    for number in 0..20_000 {
        assert!(cache.with("log", |table, key| table.write_at(key, number * piece.len(), &piece, 0)));
        sizes.push(cache.0.usage().primary_bytes);
    }
    sizes.dedup();
    assert!(sizes.len() < 50 && sizes[sizes.len() - 1] < 2_600_000, "{sizes:?}");
    assert!(cache.read("log") == Some(piece.repeat(20_000)));
    assert_eq!(cache.with("log", |table, key| table.get(key).unwrap().expires_at_ms()), Some(5));
}

#[test]
fn the_longest_key_and_a_large_value_come_back_whole_and_leave_nothing() {
    let (cache, name) = (Cache::roomy(), "k".repeat(64 << 10));
    let value = noise(&mut fastrand::Rng::with_seed(1), 20 << 20);
    cache.set(&name, &value, Attributes::default());
    assert!(cache.read(&name) == Some(value));
    cache.with(&name, |table, key| table.remove(key));
    assert!(cache.0.usage().resident_bytes < MIB, "a large value is unmapped at once");
}
