//! The miss-ratio curve, against real stores of the other sizes.

use fastrand::Rng;
use shoal_map::{Eviction, EvictionPolicy};
use shoal_store::Attributes;

use crate::harness::{Cache, MIB, names, policy};

#[test]
fn the_curve_predicts_the_hit_rate_at_other_sizes() {
    let mut rng = Rng::with_seed(1);
    let requests = names("key", (0..150_000).map(|_| (40_000.0 * rng.f64().powi(3)) as usize));
    for name in [EvictionPolicy::Adaptive, EvictionPolicy::Lru] {
        let cache = Cache::new(3 * MIB, policy(name));
        cache.request(&requests, 500);
        let curve = cache.0.miss_ratio_curve().unwrap();
        assert_eq!(curve.map(|(factor, _)| factor), [0.5, 0.75, 1.0, 1.5, 2.0]);
        for (factor, predicted) in [curve[0], curve[2], curve[4]] {
            let real = Cache::new((3.0 * factor * MIB as f64) as u64, policy(name)).request(&requests, 500);
            assert!((predicted - real).abs() < 0.03, "{name:?} at {factor}: {predicted} against {real}");
        }
    }
}

#[test]
fn more_memory_promises_nothing_for_keys_that_were_deleted_or_flushed() {
    let (cache, keys) = (Cache::new(MIB, Eviction::default()), names("key", 0..1500));
    assert_eq!(cache.0.miss_ratio_curve(), None);
    for round in 0..4 {
        cache.fill(&keys, 1000, Attributes::default());
        match round % 2 {
            0 => cache.flush(),
            _ => keys.iter().for_each(|name| _ = cache.with(name, |table, key| table.remove(key))),
        }
        assert!(keys.iter().all(|name| cache.read(name).is_none()));
    }
    assert_eq!(cache.0.miss_ratio_curve().unwrap().map(|(_, hit_rate)| hit_rate), [0.0; 5]);
}
