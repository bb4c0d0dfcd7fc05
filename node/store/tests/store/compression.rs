//! Compression, which only the counts of bytes give away.

use fastrand::Rng;
use shoal_map::{Compression, Eviction};
use shoal_store::Attributes;

use crate::harness::{Cache, expiring, names, noise, prose};

const MINUTE_MS: u64 = 60_000;

fn saved_by(cache: &Cache, value: &[u8]) -> u64 {
    cache.set("key", value, Attributes::default());
    assert!(cache.read("key").as_deref() == Some(value));
    cache.0.usage().compressed_saved_bytes
}

fn saved_of(cache: &Cache, name: &str) -> u64 {
    cache.with(name, |table, key| table.get(key).unwrap().saved_bytes())
}

#[test]
fn values_are_compressed_when_long_and_when_it_pays() {
    let (cache, mut rng) = (Cache::roomy(), Rng::with_seed(1));
    assert_eq!(saved_by(&cache, &prose(&mut rng, 1024)), 0);
    assert!(saved_by(&cache, &prose(&mut rng, 1025)) > 300);
    assert_eq!(saved_by(&cache, &noise(&mut rng, 10_000)), 0);
    assert!(saved_by(&cache, &prose(&mut rng, 1_000_000)) > 400_000);
    assert!(cache.0.used_bytes() < 600_000);

    cache.0.configure(Eviction::default(), Compression { enabled: true, min_bytes: 100 });
    assert!(saved_by(&cache, &[0; 200]) > 150);
    cache.0.configure(Eviction::default(), Compression { enabled: false, min_bytes: 100 });
    assert_eq!(cache.read("key"), Some(vec![0; 200]));
    assert_eq!(saved_by(&cache, &[0; 5000]), 0);
}

#[test]
fn a_run_of_noise_does_not_stop_text_from_being_compressed() {
    let (cache, mut rng) = (Cache::roomy(), Rng::with_seed(1));
    for run in 14..40 {
        cache.fill(&names("noise", 0..run), 2000, Attributes::default());
        assert!(saved_by(&cache, &prose(&mut rng, 2000)) > 0);
    }
}

#[test]
fn a_value_is_packed_tighter_while_it_is_cold() {
    let (cache, value) = (Cache::roomy(), prose(&mut Rng::with_seed(1), 20_000));
    ["cold", "hot"].iter().for_each(|name| assert!(cache.set(name, &value, expiring(u64::MAX / 2))));
    let with_lz4 = saved_of(&cache, "hot");
    let pass_minutes = |minutes: std::ops::Range<u64>, reading: &str| {
        for minute in minutes {
            (0..3).for_each(|_| assert!(cache.read(reading).as_ref() == Some(&value)));
            cache.settle(minute * MINUTE_MS);
        }
    };
    pass_minutes(0..7, "hot");
    assert_eq!(saved_of(&cache, "hot"), with_lz4);
    assert!(saved_of(&cache, "cold") > with_lz4 + 1000);

    pass_minutes(7..14, "cold");
    assert_eq!(saved_of(&cache, "cold"), with_lz4);
    assert!(saved_of(&cache, "hot") > with_lz4 + 1000);
    assert!(cache.read("hot") == Some(value));
    cache.0.validate();
}

#[test]
fn a_value_that_was_changed_in_part_is_compressed_again_once_cold() {
    let (cache, mut value) = (Cache::roomy(), prose(&mut Rng::with_seed(1), 20_000));
    assert!(saved_by(&cache, &value) > 0);
    assert!(cache.with("key", |table, key| table.write_at(key, 5, b"changed", 0)));
    assert_eq!(saved_of(&cache, "key"), 0);
    (0..7).for_each(|minute| cache.settle(minute * MINUTE_MS));
    assert!(saved_of(&cache, "key") > 10_000);
    value[5..12].copy_from_slice(b"changed");
    assert!(cache.read("key") == Some(value));
}
