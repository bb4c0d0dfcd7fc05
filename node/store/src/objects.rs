//! Values that are objects on the heap: putting and changing them, counting their memory, and freeing
//! a large one a little at a time.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use shoal_map::{VNODES, Vnode};

use crate::entry::{Attributes, Draft, EntryMut, Held, Object};
use crate::key::Key;
use crate::slab::{Chunk, Slab};
use crate::store::Store;
use crate::table::Table;

/// An object of no more pieces is freed on the spot. A larger one is freed in steps of this size.
pub(crate) const RELEASE_WORK: usize = 128;
/// The allocator is asked to give memory back once objects have shrunk by this much, and by an eighth.
const MIN_TRIM_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(crate) struct Objects {
    /// Of those in entries and those that await release.
    bytes: AtomicU64,
    /// The most that `bytes` has been since the last trim.
    peak_bytes: AtomicU64,
    dying: Mutex<Vec<Held>>,
    dying_count: AtomicUsize,
}

impl Objects {
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn dying_bytes(&self) -> u64 {
        self.dying.lock().iter().map(|held| held.charged_bytes).sum()
    }

    fn adopt(&self, object: Box<dyn Object>) -> Held {
        let mut held = Held { object, charged_bytes: 0 };
        self.recharge(&mut held);
        held
    }

    fn recharge(&self, held: &mut Held) {
        let bytes = held.object.bytes() as u64;
        let growth = bytes.wrapping_sub(std::mem::replace(&mut held.charged_bytes, bytes));
        if growth != 0 {
            let total = self.bytes.fetch_add(growth, Relaxed).wrapping_add(growth);
            self.peak_bytes.fetch_max(total, Relaxed);
        }
    }

    /// Takes the first step, and keeps the object for more if that is not enough. Returns the bytes freed.
    fn release(&self, mut held: Held) -> u64 {
        let before = held.charged_bytes;
        if held.object.release(RELEASE_WORK) {
            self.bytes.fetch_sub(before, Relaxed);
            return before;
        }
        self.recharge(&mut held);
        let freed = before.saturating_sub(held.charged_bytes);
        let mut dying = self.dying.lock();
        dying.push(held);
        self.dying_count.store(dying.len(), Relaxed);
        freed
    }

    /// Takes a step with an object that awaits release, if there is one. Returns the bytes freed.
    pub fn release_some(&self) -> Option<u64> {
        if self.dying_count.load(Relaxed) == 0 {
            return None;
        }
        let mut dying = self.dying.lock();
        let held = dying.pop()?;
        self.dying_count.store(dying.len(), Relaxed);
        drop(dying);
        Some(self.release(held))
    }

    /// Releases the entry's object, if it has one, before the entry is freed or overwritten.
    #[inline]
    pub fn vacate(&self, slab: &Slab, chunk: &mut Chunk) {
        if let Some(held) = EntryMut::new(slab.body_mut(chunk)).take_object() {
            self.release(held);
        }
    }

    /// Whether enough has been freed to be worth a pass over the allocator's heap. Says so once.
    pub fn take_shrinkage(&self) -> bool {
        let (bytes, peak_bytes) = (self.bytes(), self.peak_bytes.load(Relaxed));
        let shrunk = peak_bytes.saturating_sub(bytes) >= MIN_TRIM_BYTES.max(peak_bytes / 8);
        if shrunk {
            self.peak_bytes.store(bytes, Relaxed);
        }
        shrunk
    }
}

impl Table<'_> {
    /// As `put`, with an object for a value.
    pub fn put_object(&mut self, key: Key<'_>, object: Box<dyn Object>, attributes: Attributes, now_ms: u64) {
        let (moment, _) = self.access(object.bytes());
        self.store(key, &Draft::for_object(key, attributes), &[], moment);
        let place = self.find(key).expect("it was just stored");
        let (before, held) = (self.weight(place), self.shared.objects.adopt(object));
        self.entry_mut(place).hold(held);
        self.reweigh(before, self.weight(place));
        self.sample_write(key, moment, now_ms);
    }

    /// Changes the key's object, and counts its bytes again. `None` if the key has no object.
    pub fn edit_object<R>(
        &mut self,
        key: Key<'_>,
        now_ms: u64,
        edit: impl FnOnce(&mut dyn Object) -> R,
    ) -> Option<R> {
        let place = self.find(key).filter(|&place| self.entry(place).is_object())?;
        let (moment, _) = self.access(0);
        self.set_standing(place, self.shared.policy.after_write(self.slot(place).standing, moment));
        let before = self.weight(place);
        let mut held = self.entry_mut(place).take_object()?;
        let result = edit(&mut *held.object);
        self.shared.objects.recharge(&mut held);
        self.entry_mut(place).hold(held);
        self.reweigh(before, self.weight(place));
        self.sample_write(key, moment, now_ms);
        Some(result)
    }

    /// Frees an object that is in no entry, as a removed one is. It counts as used until then.
    pub fn release_object(&self, object: Box<dyn Object>) {
        self.shared.objects.release(self.shared.objects.adopt(object));
    }
}

impl<S> Drop for Store<S> {
    /// Chunks go with their pages, but the objects in them must be dropped one by one.
    fn drop(&mut self) {
        if self.shared.objects.bytes() == 0 {
            return;
        }
        for vnode in (0..VNODES as u16).map(Vnode) {
            let mut guard = self.lock(vnode);
            let (mut table, _) = guard.parts();
            table.clear(None);
            while table.free_discarded().is_some() {}
        }
    }
}
