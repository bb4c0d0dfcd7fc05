//! Collections in the store. A packed one is an entry's value, and a large one is its object.

use std::any::Any;
use std::borrow::Cow;
use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::LocalKey;

use shoal_collections::{Collection, Kind, View};
use shoal_store::{Attributes, Entry, Key, Object, Table};

use super::journal::Journals;

/// A scratch buffer that has grown past this is not kept for the next command.
const KEPT_BYTES: usize = 32 << 10;

thread_local! {
    static PACKED: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub struct Large {
    pub collection: Collection,
    /// Tells it from what had the same key before. Later ones have higher numbers.
    pub serial: u64,
    pub journals: Journals,
}

impl Large {
    pub fn new(collection: Collection) -> Box<Self> {
        Box::new(Self { collection, serial: next_serial(), journals: Journals::default() })
    }
}

impl Object for Large {
    #[inline]
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.collection.heap_bytes() + self.journals.heap_bytes()
    }

    fn release(&mut self, max_work: usize) -> bool {
        self.collection.release(max_work)
    }
}

pub fn next_serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

#[inline]
pub fn large<'a>(entry: &Entry<'a>) -> Option<&'a Large> {
    (entry.object()? as &dyn Any).downcast_ref()
}

/// `None` for a string.
#[inline]
pub fn view<'a>(entry: &Entry<'a>) -> Option<View<'a>> {
    let kind = Kind::from_number(entry.kind())?;
    if let Some(large) = large(entry) {
        return Some(large.collection.view());
    }
    let Cow::Borrowed(stored) = entry.value() else { unreachable!("only strings are compressed") };
    Some(View::packed(kind, stored))
}

/// As `TYPE` says it.
pub fn type_name(entry: &Entry<'_>) -> &'static str {
    match Kind::from_number(entry.kind()) {
        None => "string",
        Some(Kind::Hash) => "hash",
        Some(Kind::List) => "list",
        Some(Kind::Set) => "set",
        Some(Kind::SortedSet) => "zset",
    }
}

/// As `OBJECT ENCODING` says it. Strings get the name that Redis would give a new one.
pub fn encoding(entry: &Entry<'_>) -> &'static str {
    match view(entry) {
        Some(view) => view.encoding(),
        None if entry.value_len() > 44 || entry.kind() == super::SEALED => "raw",
        None if shoal_resp::parse_integer(&entry.value()).is_some() => "int",
        None => "embstr",
    }
}

pub fn put_large(
    collection: Collection,
    attributes: Attributes,
    key: Key<'_>,
    table: &mut Table<'_>,
    now_ms: u64,
) {
    table.put_object(key, Large::new(collection), attributes, now_ms);
}

/// `None` unless the key has a large collection.
#[inline]
pub fn edit_large<R>(
    key: Key<'_>,
    table: &mut Table<'_>,
    now_ms: u64,
    edit: impl FnOnce(&mut Large) -> R,
) -> Option<R> {
    let edit = |object: &mut dyn Object| Some(edit((object as &mut dyn Any).downcast_mut::<Large>()?));
    table.edit_object(key, now_ms, edit).flatten()
}

/// A packed collection to work on. Its bytes go back to [`recycle_packed`].
#[inline]
pub fn unpack(kind: Kind, entry: Option<&Entry<'_>>) -> Collection {
    let mut stored = PACKED.take();
    entry.inspect(|entry| entry.append_value(&mut stored));
    Collection::packed(kind, stored)
}

#[inline]
pub fn recycle_packed(stored: Vec<u8>) {
    recycle(&PACKED, stored);
}

#[inline]
pub fn recycle(home: &'static LocalKey<Cell<Vec<u8>>>, mut buffer: Vec<u8>) {
    if buffer.capacity() <= KEPT_BYTES {
        buffer.clear();
        home.set(buffer);
    }
}

/// Repeats a primary's edits. A key that this copy has dropped stays absent.
pub fn replay(log: &[u8], key: Key<'_>, table: &mut Table<'_>, now_ms: u64) {
    let Some(entry) = table.get(key) else { return };
    let (attributes, is_large) = (entry.attributes(), entry.object().is_some());
    let replayed = match Kind::from_number(attributes.kind) {
        None => false,
        Some(_) if is_large => {
            let replay = |large: &mut Large| {
                // They are from when this copy was the primary.
                large.journals = Journals::default();
                large.collection.replay(log)
            };
            edit_large(key, table, now_ms, replay) == Some(true)
        }
        Some(kind) => {
            let mut packed = unpack(kind, Some(&entry));
            let replayed = packed.replay(log);
            let stored = packed.into_packed().expect("a replay keeps the encoding");
            table.put(key, &stored, attributes, now_ms);
            recycle_packed(stored);
            replayed
        }
    };
    if !replayed {
        // It would be outdated, and only a miss is safe.
        table.remove(key);
    }
}
