//! What each policy keeps and what it lets go.

use shoal_map::EvictionPolicy::{self, Adaptive, CostAware, Lfu, Lru, LruK, Random, Slru, Ttl};
use shoal_map::{Compression, CostWeights, Eviction, vnode_of};
use shoal_store::{Attributes, Key, PINNED, Role};

use crate::harness::{Cache, MIB, expiring, names, policy};

/// With this value a mebibyte holds a thousand entries, and every access ticks the clock.
const LEN: usize = 990;
const PLAIN: Attributes = Attributes { expires_at_ms: None, cost_ms: None, kind: 0 };

fn evicting() -> impl Iterator<Item = EvictionPolicy> {
    EvictionPolicy::ALL.iter().copied().filter(|&name| name != EvictionPolicy::None)
}

fn small(eviction: Eviction) -> Cache {
    let cache = Cache::new(MIB, eviction);
    // The clock takes a few ticks to fit itself to the size of the entries.
    cache.request(&names("gauge", [0; 500]), LEN);
    cache.flush();
    cache
}

fn read(cache: &Cache, keys: &[String], times: usize) {
    (0..times).for_each(|_| assert_eq!(cache.request(keys, LEN), 1.0));
}

/// The next entries to go are exactly these, in any order.
#[track_caller]
fn assert_next_victims(cache: &Cache, expected: &[String]) {
    let mut evicted = cache.evict(Role::Primary, expected.len(), 0);
    evicted.sort();
    assert_eq!(evicted, expected);
}

#[test]
fn lru_evicts_in_the_order_of_last_use() {
    let (cache, keys) = (small(policy(Lru)), names("key", 0..300));
    cache.fill(&keys, LEN, PLAIN);
    read(&cache, &keys[..100], 1);
    cache.fill(&keys[100..150], LEN, PLAIN);
    assert_eq!(cache.count_present(&keys[150..200]), 50, "`get` is no use");
    assert_eq!(cache.evict(Role::Primary, 301, 0), [&keys[150..], &keys[..150]].concat());
}

#[test]
fn lru_stays_close_to_exact_in_a_store_larger_than_its_window() {
    let (cache, keys) = (Cache::new(4 * MIB, policy(Lru)), names("key", 0..100_000));
    cache.fill(&keys, 100, PLAIN);
    let held = cache.0.usage().keys as usize;
    assert_eq!(cache.count_present(&keys[keys.len() - held * 9 / 10..]), held * 9 / 10);
}

#[test]
fn lfu_keeps_what_is_read_most_and_forgets_old_fame() {
    let (cache, [often, seldom, never]) =
        (small(policy(Lfu)), ["a", "b", "c"].map(|prefix| names(prefix, 0..50)));
    for (keys, times) in [(&often, 20), (&seldom, 2), (&never, 0)] {
        cache.fill(keys, LEN, PLAIN);
        read(&cache, keys, times);
    }
    assert_next_victims(&cache, &never);
    assert_next_victims(&cache, &seldom);

    cache.request(&names("d", [0; 100_000]), LEN);
    cache.fill(&seldom, LEN, PLAIN);
    read(&cache, &seldom, 4);
    assert_next_victims(&cache, &often);
}

#[test]
fn lru_k_goes_by_the_last_use_but_one() {
    let (cache, [slow, quick, once]) =
        (small(policy(LruK)), ["a", "b", "c"].map(|prefix| names(prefix, 0..50)));
    cache.fill(&slow, LEN, PLAIN);
    cache.fill(&quick, LEN, PLAIN);
    read(&cache, &quick, 3);
    read(&cache, &slow, 1);
    cache.fill(&once, LEN, PLAIN);
    assert_next_victims(&cache, &once);
    assert_next_victims(&cache, &slow);
}

#[test]
fn slru_evicts_from_probation_and_demotes_when_the_protected_segment_is_over_its_share() {
    let (cache, [proven, new]) = (small(policy(Slru)), ["a", "b"].map(|prefix| names(prefix, 0..400)));
    cache.fill(&proven, LEN, PLAIN);
    read(&cache, &proven, 1);
    cache.fill(&new, LEN, PLAIN);
    assert_next_victims(&cache, &new[..390]);
    cache.evict(Role::Primary, 60, 0);
    // 340 are left, so the 272 that were read last are still protected.
    assert_eq!([&new[..], &proven[128..]].map(|keys| cache.count_present(keys)), [0, 272]);
}

#[test]
fn ttl_evicts_what_expires_first_and_then_by_age() {
    let (cache, timed, lasting) = (small(policy(Ttl)), names("a", 0..100), names("b", 0..100));
    cache.fill(&lasting, LEN, PLAIN);
    for (number, name) in timed.iter().enumerate().rev() {
        cache.set(name, &[0; LEN], expiring(1000 + number as u64));
    }
    assert_eq!(cache.evict(Role::Primary, 200, 0), [timed, lasting].concat());
}

#[test]
fn random_pays_no_heed_to_use() {
    let (cache, keys) = (small(policy(Random)), names("key", 0..800));
    cache.fill(&keys, LEN, PLAIN);
    read(&cache, &keys[400..], 3);
    cache.evict(Role::Primary, 400, 0);
    assert!((150..250).contains(&cache.count_present(&keys[400..])));
}

#[test]
fn none_evicts_nothing() {
    let (cache, keys) = (small(policy(EvictionPolicy::None)), names("key", 0..2000));
    let written = keys.iter().take_while(|name| cache.set(name, &[0; LEN], expiring(99))).count();
    assert!((900..1100).contains(&written));
    assert_eq!(cache.count_present(&keys), written);
}

#[test]
fn cost_aware_weighs_cost_size_and_frequency_as_told() {
    let none = CostWeights { frequency: 0.0, decay_per_hour: 1.0, size: 0.0, cost: 0.0 };
    let costly = Attributes { cost_ms: Some(5000), ..PLAIN };
    let cases = [
        (CostWeights { cost: 0.3, ..none }, LEN, costly, 0),
        (CostWeights { size: 0.2, ..none }, 5, PLAIN, 0),
        (CostWeights { frequency: 0.5, ..none }, LEN, PLAIN, 10),
    ];
    for (weights, len, attributes, reads) in cases {
        for weights in [weights, none] {
            let cache = small(Eviction { weights, ..policy(CostAware) });
            let [older, newer] = ["a", "b"].map(|prefix| names(prefix, 0..20));
            cache.fill(&names("filler", 0..100), LEN, PLAIN);
            cache.fill(&older, len, attributes);
            read(&cache, &older, reads);
            cache.fill(&newer, LEN, PLAIN);
            read(&cache, &names("filler", 0..100), 3);
            assert_next_victims(&cache, if weights == none { &older } else { &newer });
        }
    }
}

#[test]
fn cost_aware_frequency_fades_by_the_hour() {
    for (hours, old_fame_wins) in [(1, true), (48, false)] {
        let (cache, [famous, modest]) =
            (small(policy(CostAware)), ["a", "b"].map(|prefix| names(prefix, 0..20)));
        cache.fill(&famous, LEN, PLAIN);
        read(&cache, &famous, 50);
        (0..=hours).for_each(|hour| cache.settle(hour * 3_600_000));
        cache.fill(&modest, LEN, PLAIN);
        read(&cache, &modest, 5);
        cache.request(&names("filler", [0; 1000]), LEN);
        assert_next_victims(&cache, if old_fame_wins { &modest } else { &famous });
    }
}

#[test]
fn a_scan_does_not_flush_the_working_set() {
    for (name, budget_bytes, hot_keys) in
        [(Adaptive, MIB, 700), (Adaptive, 8 * MIB, 5600), (Slru, MIB, 700), (LruK, MIB, 700)]
    {
        let (cache, hot) = (Cache::new(budget_bytes, policy(name)), names("hot", 0..hot_keys));
        cache.request(&names("before", 0..2 * hot_keys), LEN);
        (0..6).for_each(|_| _ = cache.request(&hot, LEN));
        cache.request(&names("scan", 0..8 * hot_keys), LEN);
        assert_eq!(cache.count_present(&hot), hot_keys, "{name:?}");
    }
}

#[test]
fn adaptive_never_evicts_a_new_entry_at_once() {
    for budget_bytes in [MIB / 10, 8 * MIB] {
        let (cache, hot) =
            (Cache::new(budget_bytes, policy(Adaptive)), names("hot", 0..budget_bytes as usize / 1100));
        (0..5).for_each(|_| _ = cache.request(&hot, LEN));
        let (new, grace) = (names("new", 0..2 * hot.len()), hot.len() / 50 + 2);
        for written in grace..new.len() {
            cache.fill(&new[if written == grace { 0 } else { written - 1 }..written], LEN, PLAIN);
            assert_eq!(cache.count_present(&new[written - grace..=written - grace]), 1);
        }
    }
}

#[test]
fn a_new_large_entry_among_many_small_ones_is_not_evicted_at_once() {
    let (cache, large) = (Cache::new(8 * MIB, policy(Adaptive)), names("large", 0..1000));
    cache.fill(&names("small", 0..150_000), 20, PLAIN);
    for written in 3..large.len() {
        cache.fill(&large[written..=written], 20_000, PLAIN);
        assert!(written < 100 || cache.count_present(&large[written - 3..=written]) == 4, "{written}");
    }
}

#[test]
fn adaptive_learns_to_keep_keys_that_are_read_again_only_after_a_while() {
    // Each key is asked for twice, 300 new keys apart. A fixed probation of a tenth would miss both.
    let cache = small(policy(Adaptive));
    let pairs =
        |numbers: std::ops::Range<usize>| names("key", numbers.flat_map(|number| [number + 300, number]));
    cache.request(&pairs(0..10_000), LEN);
    let hit_rate = cache.request(&pairs(10_000..12_000), LEN);
    assert!(hit_rate > 0.45, "{hit_rate}");
}

#[test]
fn adaptive_learns_from_misses_that_nobody_writes_back() {
    // As with sessions: written once, read a while later, and lost for good if that read misses.
    let (cache, keys) = (small(policy(Adaptive)), names("key", 0..8000));
    let hits = (300..keys.len()).map(|written| {
        cache.fill(&keys[written..=written], LEN, PLAIN);
        cache.read(&keys[written - 300]).is_some()
    });
    let late_hits = hits.collect::<Vec<_>>().iter().rev().take(1000).filter(|&&hit| hit).count();
    assert!(late_hits > 900, "{late_hits}");
}

#[test]
fn only_with_ttl_spares_entries_without_one() {
    for name in evicting() {
        let (cache, lasting) = (small(Eviction { only_with_ttl: true, ..policy(name) }), names("a", 0..600));
        cache.fill(&lasting, LEN, PLAIN);
        cache.fill(&names("b", 0..1500), LEN, expiring(99));
        assert!((350..450).contains(&cache.evict(Role::Primary, usize::MAX, 0).len()), "{name:?}");
        assert_eq!((cache.count_present(&lasting), cache.0.usage().keys), (600, 600), "{name:?}");
    }
}

#[test]
fn only_with_ttl_finds_the_one_such_entry_in_a_huge_vnode() {
    let cache = Cache::new(8 * MIB, Eviction { only_with_ttl: true, ..policy(Adaptive) });
    cache.fill(&names("{tag}", 0..40_000), 10, PLAIN);
    for name in names("{tag}timed", 0..5) {
        cache.set(&name, b"v", expiring(99));
        assert_eq!(cache.evict(Role::Primary, 2, 0), [name]);
    }
}

#[test]
fn switching_policy_drops_nothing_and_keeps_what_was_learnt() {
    for from in evicting() {
        let (cache, [used, idle]) = (small(policy(from)), ["a", "b"].map(|prefix| names(prefix, 0..200)));
        cache.fill(&used, LEN, PLAIN);
        cache.fill(&idle, LEN, PLAIN);
        read(&cache, &used, 2);
        for &to in EvictionPolicy::ALL {
            cache.0.configure(policy(to), Compression::default());
        }
        cache.0.configure(policy(Lru), Compression::default());
        assert_eq!(cache.0.usage().keys, 400);
        assert_next_victims(&cache, &idle);
        cache.0.validate();
    }
}

#[test]
fn replicas_go_only_when_asked_for_and_join_the_policy_when_promoted() {
    let role_of =
        |vnode: shoal_map::Vnode| if vnode.0.is_multiple_of(3) { Role::Primary } else { Role::Replica };
    for name in evicting() {
        let cache = small(policy(name));
        cache.set_roles(role_of);
        cache.fill(&names("key", 0..900), LEN, PLAIN);
        let primary_keys = cache.0.usage().primary_keys as usize;
        for (role, count) in [(Role::Replica, 10), (Role::Primary, 900)] {
            let evicted = cache.evict(role, count, 0);
            assert_eq!(evicted.len(), count.min(primary_keys));
            assert!(evicted.iter().all(|key| role_of(vnode_of(key.as_bytes())) == role));
        }
        cache.set_roles(|_| Role::Primary);
        assert_eq!(cache.evict(Role::Primary, 900, 0).len(), 890 - primary_keys);
        assert_eq!(cache.0.used_bytes(), 0);
    }
}

#[test]
fn no_policy_evicts_a_pinned_entry_on_any_copy() {
    for (kind, role) in evicting().map(|kind| (kind, Role::Primary)).chain([(Lru, Role::Replica)]) {
        let (cache, keys) = (Cache::new(64 * MIB, policy(kind)), names("key", 0..300));
        cache.set_roles(|_| role);
        for name in &keys[..100] {
            cache.with(name, |table, key| table.put(Key { db: PINNED, ..key }, b"v", PLAIN, 0));
        }
        cache.fill(&keys, 1, PLAIN);
        assert_eq!(cache.evict(role, 400, 0).len(), 300, "{kind:?}");
        assert_eq!((cache.count_present(&keys), cache.0.usage().keys), (0, 100), "{kind:?}");
    }
}
