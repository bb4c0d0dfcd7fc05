//! Values that are objects on the heap.

use std::any::Any;
use std::sync::Arc;

use shoal_map::{Eviction, EvictionPolicy};
use shoal_store::{Attributes, Object, Role};

use crate::harness::{Cache, MIB, expiring, names, policy};

const PIECE_BYTES: usize = 100;

/// Every piece holds a reference, so their count says how many have not been freed.
struct Pieces(Vec<Arc<()>>);

impl Object for Pieces {
    fn bytes(&self) -> usize {
        self.0.len() * PIECE_BYTES
    }

    fn release(&mut self, max_work: usize) -> bool {
        self.0.truncate(self.0.len().saturating_sub(max_work));
        self.0.is_empty()
    }
}

fn put(cache: &Cache, name: &str, witness: &Arc<()>, count: usize) {
    let object = Box::new(Pieces(vec![witness.clone(); count]));
    cache.with(name, |table, key| table.put_object(key, object, Attributes { kind: 3, ..expiring(7) }, 0));
}

fn alive(witness: &Arc<()>) -> usize {
    Arc::strong_count(witness) - 1
}

fn pieces_of(cache: &Cache, name: &str) -> Option<usize> {
    cache.with(name, |table, key| {
        Some((table.read(key, 0)?.object()? as &dyn Any).downcast_ref::<Pieces>()?.0.len())
    })
}

#[test]
fn an_object_is_edited_in_place_and_counted_as_it_changes() {
    let (cache, witness) = (Cache::new(MIB, policy(EvictionPolicy::Slru)), Arc::new(()));
    put(&cache, "key", &witness, 10);
    let before = cache.0.usage();
    let grow = |object: &mut dyn Object| {
        (object as &mut dyn Any).downcast_mut::<Pieces>().unwrap().0.push(witness.clone())
    };
    cache.with("key", |table, key| {
        assert_eq!(table.edit_object(key, 0, grow), Some(()));
        assert!(table.set_expiry(key, None) && !table.write_at(key, 0, b"text", 0));
        let entry = table.get(key).unwrap();
        assert_eq!((entry.kind(), entry.value_len(), entry.value().len()), (3, 0, 0));
    });
    assert_eq!(pieces_of(&cache, "key"), Some(11));
    let after = cache.0.usage();
    assert_eq!([after.used_bytes - before.used_bytes, after.primary_bytes - before.primary_bytes], [100; 2]);
    cache.0.validate();

    assert!(cache.with("key", |table, key| table.remove(key)));
    assert_eq!((alive(&witness), cache.0.used_bytes()), (0, 0));
    cache.set("key", b"text", Attributes::default());
    assert!(cache.with("key", |table, key| table.edit_object(key, 0, grow).is_none()));
    assert_eq!(cache.read("key"), Some(b"text".to_vec()));
}

#[test]
fn however_an_entry_goes_its_object_is_freed_in_steps() {
    let ways: [fn(&Cache); 6] = [
        |cache| assert!(cache.with("key", |table, key| table.remove(key))),
        |cache| assert!(cache.set("key", &[1; 24], Attributes::default())),
        |cache| put(cache, "key", &Arc::new(()), 1),
        |cache| cache.flush(),
        |cache| assert!(!cache.expire(7, 100, |_, _, _| {})),
        |cache| assert_eq!(cache.evict(Role::Primary, 1, 0), ["key"]),
    ];
    for remove in ways {
        let (cache, witness) = (Cache::roomy(), Arc::new(()));
        put(&cache, "key", &witness, 50_000);
        remove(&cache);
        cache.0.maintain(0, 1000);
        assert!((45_000..50_000).contains(&alive(&witness)));
        assert!(cache.0.used_bytes() >= (alive(&witness) * PIECE_BYTES) as u64);
        cache.0.validate();
        cache.settle(0);
        assert!(alive(&witness) == 0 && cache.0.used_bytes() < 200);
    }
}

#[test]
fn objects_survive_compaction_make_way_for_strings_and_go_with_the_store() {
    let (cache, witness, keys) =
        (Cache::new(4 * MIB, Eviction::default()), Arc::new(()), names("{tag}", 0..4000));
    keys.iter().for_each(|name| put(&cache, name, &witness, 5));
    keys[..2000].iter().for_each(|name| assert!(cache.with(name, |table, key| table.remove(key))));
    cache.settle(0);
    assert!(keys[2000..].iter().all(|name| pieces_of(&cache, name) == Some(5)));

    cache.with("any", |table, _| table.release_object(Box::new(Pieces(vec![witness.clone(); 20_000]))));
    cache.fill(&names("text", 0..2500), 1000, Attributes::default());
    assert_eq!(cache.0.usage().keys, 4500, "a loose object goes before any key");
    cache.0.validate();
    drop(cache);
    assert_eq!(alive(&witness), 0);
}
