//! A cache of sampled keys without their values, run by a policy of its own.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use shoal_map::{Eviction, VNODES, Vnode};

use crate::key::{DATABASES, KeyId};
use crate::pace::Moment;
use crate::policy::{Details, Policy, Population, Query, Sighting, Standing, Verdict, has_spare_room};
use crate::slab::Address;
use crate::tally::{Census, Tally, Weight};

const BUCKET_BITS: u32 = 8;
const BUCKETS: usize = 1 << BUCKET_BITS;
const GROUP_BITS: u32 = (VNODES * DATABASES).ilog2();
/// One write evicts no more. What is left over goes with the next writes.
const MAX_PICKS_PER_WRITE: usize = 256;

/// The database and vnode of a record, and the low bits of their generation when it was made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Origin(u32);

impl Origin {
    pub fn group(vnode: Vnode, db: u8) -> usize {
        usize::from(db) * VNODES + vnode.index()
    }

    pub fn new(group: usize, generation: u32) -> Self {
        Self(generation << GROUP_BITS | group as u32)
    }
}

#[derive(Clone, Copy)]
pub struct Record {
    id: KeyId,
    details: Details,
    standing: Standing,
    origin: Origin,
}

const _: () = assert!(size_of::<Record>() == 32);

impl Record {
    pub fn new(id: KeyId, origin: Origin, details: Details, has_ttl: bool) -> Self {
        Self { id, details, standing: Standing::default().with_ttl(has_ttl), origin }
    }

    fn census(&self) -> Census {
        Census::of(Weight::plain(self.details.bytes.into(), self.standing))
    }
}

/// What decides whether a record still stands for an entry.
pub struct Present<'a> {
    pub moment: Moment,
    pub now_ms: u64,
    pub mask: u64,
    pub generations: &'a [AtomicU32],
}

impl Present<'_> {
    fn holds(&self, record: &Record) -> bool {
        let group = record.origin.0 as usize % (1 << GROUP_BITS);
        record.id.0 & self.mask == 0
            && !(record.standing.has_ttl() && record.details.expires_at_ms <= self.now_ms)
            && record.origin == Origin::new(group, self.generations[group].load(Relaxed))
    }
}

struct Records {
    buckets: Vec<Vec<Record>>,
    tally: Tally,
}

impl Records {
    fn bucket_of(id: KeyId) -> usize {
        (id.0 >> (u64::BITS - BUCKET_BITS)) as usize
    }

    fn take(&mut self, id: KeyId) -> Option<Record> {
        let bucket = &mut self.buckets[Self::bucket_of(id)];
        let record = bucket.swap_remove(bucket.iter().position(|record| record.id == id)?);
        self.tally.add(record.standing.has_ttl(), record.census().negated());
        Some(record)
    }

    fn put(&mut self, record: Record) {
        let bucket = &mut self.buckets[Self::bucket_of(record.id)];
        // Doubling would waste a third of the curve's memory.
        if bucket.len() == bucket.capacity() {
            bucket.reserve_exact(4);
        }
        bucket.push(record);
        self.tally.add(record.standing.has_ttl(), record.census());
    }

    fn drop_stale(&mut self, bucket: usize, present: &Present<'_>) {
        for stale in self.buckets[bucket].extract_if(.., |record| !present.holds(record)) {
            self.tally.add(stale.standing.has_ttl(), stale.census().negated());
        }
    }
}

impl Population for Records {
    fn census(&self, only_with_ttl: bool) -> Census {
        self.tally.evictable(only_with_ttl)
    }

    fn scan(
        &mut self,
        hand: &mut u64,
        query: Query,
        mut visit: impl FnMut(Sighting, Details),
    ) -> Option<usize> {
        let mut round = (0..BUCKETS).map(|step| (*hand as usize + step) % BUCKETS);
        let bucket = round.find(|&bucket| !self.buckets[bucket].is_empty())?;
        *hand = bucket as u64 + 1;
        for record in self.buckets[bucket].iter().filter(|record| query.wants(record.standing)) {
            let seen =
                Sighting { place: record.id.0, address: Address::default(), standing: record.standing };
            visit(seen, record.details);
        }
        Some(self.buckets[bucket].len())
    }
}

pub struct Miniature {
    policy: Policy,
    records: Records,
    /// Bounds the memory when sampled entries are smaller than the sampling rate allowed for.
    max_keys: u64,
    /// The bucket that the next insertion rids of stale records.
    broom: usize,
}

impl Miniature {
    pub fn new(max_keys: u64) -> Self {
        let records = Records { buckets: vec![Vec::new(); BUCKETS], tally: Tally::default() };
        Self { policy: Policy::new(max_keys), records, max_keys, broom: 0 }
    }

    pub fn configure(&self, eviction: Eviction) {
        self.policy.configure(eviction);
    }

    /// Returns whether it is a hit.
    pub fn read(&mut self, id: KeyId, present: &Present<'_>) -> bool {
        let Some(record) = self.records.take(id).filter(|record| present.holds(record)) else {
            self.policy.after_miss(id);
            return false;
        };
        self.records
            .put(Record { standing: self.policy.after_read(record.standing, id, present.moment), ..record });
        true
    }

    pub fn write(&mut self, record: Record, capacity_bytes: u64, present: &Present<'_>) {
        let standing = match self.records.take(record.id).filter(|old| present.holds(old)) {
            Some(old) => self.policy.after_write(old.standing, present.moment),
            None => {
                self.broom = (self.broom + 1) % BUCKETS;
                self.records.drop_stale(self.broom, present);
                if !self.make_room(capacity_bytes.saturating_sub(record.details.bytes.into()), present.moment)
                {
                    return;
                }
                let unopposed = has_spare_room(self.records.tally.all().bytes, capacity_bytes);
                self.policy.admit(record.id, unopposed, present.moment)
            }
        };
        self.records.put(Record { standing: standing.with_ttl(record.standing.has_ttl()), ..record });
    }

    pub fn set_expiry(&mut self, id: KeyId, expires_at_ms: Option<u64>) {
        if let Some(mut record) = self.records.take(id) {
            record.standing = record.standing.with_ttl(expires_at_ms.is_some());
            record.details.expires_at_ms = expires_at_ms.unwrap_or(0);
            self.records.put(record);
        }
    }

    pub fn remove(&mut self, id: KeyId) {
        self.records.take(id);
    }

    /// Returns false if the policy will not give up enough, as the store would refuse the write.
    fn make_room(&mut self, max_bytes: u64, moment: Moment) -> bool {
        for _ in 0..MAX_PICKS_PER_WRITE {
            let census = self.records.tally.all();
            if census.bytes <= max_bytes && census.keys < self.max_keys {
                break;
            }
            let Some((pick, verdict)) = self.policy.pick(&mut self.records, moment) else { return false };
            let Some(record) = self.records.take(KeyId(pick.place)) else { continue };
            if !record.standing.is_same_use(pick.standing) {
                self.records.put(record);
            } else if verdict == Verdict::Demote {
                self.records.put(Record { standing: record.standing.demoted(moment), ..record });
            } else {
                self.policy.after_eviction(record.standing, || record.id);
            }
        }
        self.records.tally.all().keys < self.max_keys
    }
}
