//! Collections too large for one chunk of a snapshot are sent ahead of it, in pieces.
//!
//! The follower builds each beside its table, and applies the writes to that rank as they come.
//! The chunk then only tells it to adopt what it has built. Until then its table keeps the older
//! value, so a copy never holds part of a collection.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use shoal_collections::{Collection, Incoming, Kind, Outgoing};
use shoal_store::{Entry, Key, Table};

use super::collection::{self, Large};
use super::effect::{Change, Effect};

/// A smaller collection goes whole.
const BULKY_BYTES: usize = 64 << 10;

/// What all stagings hold. The store does not know of it, but it counts against the budget.
static STAGED_BYTES: AtomicU64 = AtomicU64::new(0);

#[inline]
pub fn staged_bytes() -> u64 {
    STAGED_BYTES.load(Relaxed)
}

#[inline]
pub fn bulky<'a>(entry: &Entry<'a>) -> Option<&'a Large> {
    collection::large(entry).filter(|large| large.collection.heap_bytes() > BULKY_BYTES)
}

/// How far a primary has got with one rank for one follower.
pub struct Sending {
    /// Collections from this serial on were created during the transfer, and the follower has seen
    /// all of their writes. So a key that is replaced again and again does not hold it up.
    first_seen: u64,
    begun: Vec<(u64, Outgoing)>,
}

impl Sending {
    pub fn new() -> Self {
        Self { first_seen: collection::next_serial(), begun: Vec::new() }
    }

    /// Appends the next piece. False if the follower has all that the rank's chunk will leave out.
    pub fn piece(&mut self, table: &Table<'_>, rank: u32, max_bytes: usize, out: &mut Vec<u8>) -> bool {
        let start = out.len();
        table.walk(rank..rank + 1, |entry| {
            if let Some(large) =
                bulky(&entry).filter(|large| large.serial < self.first_seen && out.len() == start)
            {
                self.piece_of(&entry, large, max_bytes, out);
            }
            true
        });
        out.len() > start
    }

    fn piece_of(&mut self, entry: &Entry<'_>, large: &Large, max_bytes: usize, out: &mut Vec<u8>) {
        let mut send = |change| Effect { db: entry.db(), key: entry.key(), change }.encode(out);
        let mut piece = Vec::new();
        if self.begun.is_empty() {
            // What the follower has from an attempt that broke off has missed writes.
            send(Change::FlushAll);
        }
        match self.begun.iter_mut().find(|(serial, _)| *serial == large.serial) {
            Some((_, outgoing)) if outgoing.is_done() => {}
            Some((_, outgoing)) => {
                outgoing.piece(&large.collection, max_bytes, &mut piece);
                send(Change::Piece { bytes: &piece });
            }
            None => {
                self.begun.push((large.serial, Outgoing::new(&large.collection)));
                send(Change::Begin { kind: entry.kind(), len: large.collection.view().len() });
            }
        }
    }
}

/// The collections of one rank that are on their way to a follower.
pub struct Staging {
    pub rank: u32,
    arrivals: Vec<Arrival>,
    counted_bytes: u64,
}

struct Arrival {
    db: u8,
    key: Box<[u8]>,
    incoming: Incoming,
}

impl Arrival {
    fn is(&self, key: Key<'_>) -> bool {
        self.db == key.db && *self.key == *key.bytes
    }
}

impl Staging {
    pub fn new(rank: u32) -> Self {
        Self { rank, arrivals: Vec::new(), counted_bytes: 0 }
    }

    /// Takes a piece or a write. Whatever goes wrong here shows in the chunk's digest.
    pub fn apply(&mut self, change: Change<'_>, key: Key<'_>, table: &Table<'_>) {
        if let Change::SwapDatabases { pair } = change {
            let swapped = self.arrivals.iter_mut().filter(|arrival| pair.contains(&arrival.db));
            return swapped.for_each(|arrival| arrival.db ^= pair[0] ^ pair[1]);
        }
        self.release(table, |arrival| match change {
            Change::Piece { .. } | Change::Edit { .. } | Change::Expire { .. } => false,
            Change::FlushAll => true,
            Change::FlushDatabase => arrival.db == key.db,
            _ => arrival.is(key),
        });
        let incoming = match (change, self.take(key)) {
            (Change::Begin { kind, len }, _) => {
                Kind::from_number(kind).map(|kind| Incoming::new(kind, key.hash.seed(), len))
            }
            (Change::PutLarge { records, attributes }, _) => Kind::from_number(attributes.kind)
                .map(|kind| Collection::large(kind, key.hash.seed(), records).into()),
            (Change::Piece { bytes }, Some(mut incoming)) => {
                incoming.receive(bytes);
                Some(incoming)
            }
            (Change::Edit { log }, Some(mut incoming)) => incoming.replay(log).then_some(incoming),
            (_, old) => old,
        };
        self.arrivals.extend(incoming.map(|incoming| Arrival {
            db: key.db,
            key: key.bytes.into(),
            incoming,
        }));
        self.recount();
    }

    pub fn take(&mut self, key: Key<'_>) -> Option<Incoming> {
        let at = self.arrivals.iter().position(|arrival| arrival.is(key))?;
        Some(self.arrivals.swap_remove(at).incoming)
    }

    pub fn abandon(mut self, table: &Table<'_>) {
        self.release(table, |_| true);
    }

    /// The store frees them a little at a time.
    fn release(&mut self, table: &Table<'_>, doomed: impl Fn(&Arrival) -> bool) {
        for arrival in self.arrivals.extract_if(.., |arrival| doomed(arrival)) {
            table.release_object(Large::new(arrival.incoming.finish()));
        }
    }

    fn recount(&mut self) {
        let bytes = self.arrivals.iter().map(|arrival| arrival.incoming.heap_bytes() as u64).sum::<u64>();
        STAGED_BYTES.fetch_add(bytes.wrapping_sub(self.counted_bytes), Relaxed);
        self.counted_bytes = bytes;
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        STAGED_BYTES.fetch_sub(self.counted_bytes, Relaxed);
    }
}
