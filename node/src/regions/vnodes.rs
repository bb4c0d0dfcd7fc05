//! The steps of a repair that a vnode's primary takes, here or at the peer. Each takes one argument
//! and gives one string, which is how they travel between regions too.

use shoal_map::Vnode;
use shoal_regions::{Digest, Fingerprint, Marks, Record, RegionId, Version};
use shoal_replication::wire::{Malformed, Reader, put_bytes, put_number};
use shoal_resp::{Args, Reply, Value};
use shoal_store::{RANKS, Table};

use super::tidy::{self, Urgency};
use super::{Context, NO_REGIONS, Setup, records};
use crate::client::Words;
use crate::commands::{Command, Error, Flags};
use crate::data::Slot;
use crate::routing::Merge;

pub const COMMANDS: &[Command] = &[
    Command::internal(OPEN, 3, Flags::WRITE, open),
    Command::internal(MEET, 3, Flags::WRITE, meet),
    Command::internal(LIST, 3, Flags::PRIMARY, list),
    Command::internal(CLOSE, 3, Flags::WRITE, close),
    Command::internal(tidy::TIDY, 3, Flags::PRIMARY, tidy::command),
];

pub const OPEN: &str = "vnode.region_open";
pub const MEET: &str = "vnode.region_meet";
pub const LIST: &str = "vnode.region_list";
pub const CLOSE: &str = "vnode.region_close";

/// Vnodes are gone through this many at a time, with clients served in between.
pub const VNODES_AT_ONCE: usize = 64;
/// In one vnode's list. A list that is cut short only has more keys sent.
pub const MAX_LISTED: usize = 64 << 10;
/// More than a vnode's marks and digest take.
const MEETING_BYTES: usize = 8 * Digest::MAX_BUCKETS + 1024;

impl From<Malformed> for Error {
    fn from(_: Malformed) -> Self {
        Self::fixed("ERR malformed message from a region")
    }
}

/// Runs `command` at the primary of each vnode, for the region `peer`.
pub async fn call(
    context: &Context,
    command: &str,
    peer: &str,
    requests: &[(Vnode, impl AsRef<[u8]>)],
) -> Result<Vec<Vec<u8>>, Error> {
    let mut replies = Vec::new();
    for some in requests.chunks(VNODES_AT_ONCE) {
        let words = |argument: &[u8]| Words::new(&[command.as_bytes(), peer.as_bytes(), argument]);
        let some: Vec<(Vnode, Words)> = some.iter().map(|(vnode, it)| (*vnode, words(it.as_ref()))).collect();
        let some: Vec<(Vnode, &Words)> = some.iter().map(|(vnode, words)| (*vnode, words)).collect();
        let reply = context.caller().on_vnodes(some.into_iter(), Merge::Array).await;
        match Value::read(&mut &reply[..]).ok_or(Malformed)? {
            Value::Error(text) => return Err(Error::new(text)),
            all => {
                replies.extend(all.into_elements().iter().map(|it| it.bytes().unwrap_or_default().to_vec()))
            }
        }
        tokio::task::yield_now().await;
    }
    Ok(replies)
}

/// What one region tells another of a vnode.
#[derive(Clone, Copy, Default)]
pub struct Offer {
    pub generation: u64,
    pub seen: Version,
    pub collected: Version,
}

impl Offer {
    fn of(marks: &Marks) -> Self {
        Self { generation: marks.generation, seen: marks.seen, collected: marks.collected }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_number(&mut out, self.generation);
        self.seen.encode(&mut out);
        self.collected.encode(&mut out);
        out
    }

    pub fn decode(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            generation: input.number()?,
            seen: Version::decode(input)?,
            collected: Version::decode(input)?,
        })
    }
}

/// Which keys the digest that follows an offer is to cover.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Nothing,
    Unseen,
    All,
}

/// Of the records that `since` does not cover.
pub fn fingerprints(table: &Table<'_>, since: &Version, mut visit: impl FnMut(Fingerprint)) {
    table.walk(0..RANKS, |entry| {
        if let Some((db, key, record)) = records::read(entry).filter(|(.., it)| !since.covers(&it.version)) {
            visit(Fingerprint::of(db, key, &record.version));
        }
        true
    });
}

pub fn put_words(words: impl IntoIterator<Item = u64>, out: &mut Vec<u8>) {
    words.into_iter().for_each(|word| out.extend_from_slice(&word.to_le_bytes()));
}

pub fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word))
}

/// Tidies, and promises that later writes get later stamps. Gives the offer, or nothing if there is
/// more to tidy first. The argument is the vnode.
fn open(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (setup, vnode) = (slot.node.regions.setup().ok_or(NO_REGIONS)?, Vnode(Reader(&args[2]).number()?));
    slot.lease.reserve(256)?;
    let mut marks = records::marks(slot.node, &setup, &slot.table);
    let tidied = tidy::tidy(slot, &setup, &mut marks, Urgency::Routine);
    if tidied.latest_own.is_some_and(|time| time >= marks.promised) {
        marks.promised = records::stamp(slot, &setup, vnode, tidied.latest_own.unwrap_or(0)).time;
    }
    records::put_marks(slot, &marks);
    let mut offer = Offer::of(&marks);
    if marks.promised > 0 && marks.may_vouch(setup.peers.iter().map(|peer| peer.id)) {
        offer.seen.add(shoal_regions::Stamp { time: marks.promised, region: setup.me });
    }
    reply.bulk(&if tidied.is_done { offer.encode() } else { Vec::new() });
    Ok(())
}

/// Takes the peer's offer and an [`Extent`]. Gives this region's offer and a digest.
fn meet(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let setup = slot.node.regions.setup().ok_or(NO_REGIONS)?;
    let (peer, mut input) = (setup.peer(&args[1]).ok_or(NO_REGIONS)?.id, Reader(&args[2]));
    let (theirs, extent) = (Offer::decode(&mut input)?, input.byte()?);
    slot.lease.reserve(MEETING_BYTES.min(256 + 8 * Digest::buckets_for(slot.table.len() as usize)))?;
    let mut marks = records::marks(slot.node, &setup, &slot.table);
    learn(slot, &setup, &mut marks, peer, &theirs);
    records::put_marks(slot, &marks);

    let mut out = Offer::of(&marks).encode();
    if extent != Extent::Nothing as u8 {
        let (since, mut all) =
            (if extent == Extent::All as u8 { Version::default() } else { marks.seen }, Vec::new());
        fingerprints(&slot.table, &since, |fingerprint| all.push(fingerprint));
        let mut digest = Digest::new(Digest::buckets_for(all.len()));
        all.into_iter().for_each(|fingerprint| digest.add(fingerprint));
        put_words(digest.0, &mut out);
    }
    reply.bulk(&out);
    Ok(())
}

fn learn(slot: &mut Slot<'_>, setup: &Setup, marks: &mut Marks, peer: RegionId, theirs: &Offer) {
    let promised = theirs.seen.time_of(setup.me);
    if let Some(used) = promised.max(theirs.collected.time_of(setup.me)) {
        slot.node.regions.clock.observe(used);
        if marks.confirmed.is_empty() && promised.is_some() {
            stamp_again(slot, setup, used);
        }
    }
    if marks.has_missed(setup.me, &theirs.collected) {
        give_up_suspects(slot, setup, theirs);
        marks.forget_seen(fastrand::u64(..));
    }
    marks.promised = marks.promised.max(promised.unwrap_or(0));
    marks.collected.join(&theirs.collected);
    marks.confirmed.retain(|(region, _)| setup.peers.iter().any(|peer| peer.id == *region));
    marks.confirm(peer, theirs.seen);
}

fn records_where(table: &Table<'_>, wanted: impl Fn(&Record) -> bool) -> Vec<(u8, Vec<u8>, Record)> {
    let mut found = Vec::new();
    table.walk(0..RANKS, |entry| {
        let record = records::read(entry).filter(|(.., record)| wanted(record));
        found.extend(record.map(|(db, key, record)| (db, key.to_vec(), record)));
        true
    });
    found
}

/// The peer has collected tombstones that this region never saw, so any key that is as old may have
/// been deleted. Those that the peer still has come back with the repair.
fn give_up_suspects(slot: &mut Slot<'_>, setup: &Setup, theirs: &Offer) {
    // A region that comes back without its records cannot tell how old its keys are.
    let has_rejoined = theirs.seen.time_of(setup.me).is_some();
    if has_rejoined {
        while !tidy::tidy(slot, setup, &mut Marks::default(), Urgency::Adopting).is_done {}
    }
    let is_own = |record: &Record| has_rejoined && record.is_adopted() && record.written.region == setup.me;
    let is_suspect =
        |record: &Record| !record.deleted && (theirs.collected.covers(&record.version) || is_own(record));
    for (db, key, record) in records_where(&slot.table, is_suspect) {
        slot.changed = true;
        slot.at(slot.node.key(db, &key), |slot| {
            slot.remove();
            // A write from here that the peer has not seen must still outdate what it has. Any other
            // record would only keep a repair from bringing the value back.
            if record.version.time_of(setup.me) <= theirs.seen.time_of(setup.me) || is_own(&record) {
                records::remove(slot);
            }
        });
    }
}

/// This region has lost the vnode, and with it a promise. What was written since may have got stamps
/// that peers take for seen, or for older than a delete.
fn stamp_again(slot: &mut Slot<'_>, setup: &Setup, used: u64) {
    let is_hidden = |it: &Record| it.written.region == setup.me && it.version.time_of(setup.me) <= Some(used);
    for (db, key, mut record) in records_where(&slot.table, is_hidden) {
        slot.at(slot.node.key(db, &key), |slot| {
            let stamp = records::stamp_for(slot, setup, record.version.latest().time);
            if record.is_adopted() {
                record.version.add(stamp);
                return records::put(slot, &record);
            }
            records::remove_from(slot, records::STAMPS);
            record.write(stamp, shoal_regions::Scope::Whole, record.kind, record.deleted);
            records::publish(slot, setup, &record, stamp.time);
        });
    }
}

/// Asks for at most `limit` fingerprints, of the records after `since` in the `wanted` buckets.
pub fn list_request(since: &Version, limit: usize, wanted: &[bool]) -> Vec<u8> {
    let mut out = Vec::new();
    since.encode(&mut out);
    put_number(&mut out, limit as u64);
    put_bytes(&mut out, &wanted.iter().map(|wanted| u8::from(*wanted)).collect::<Vec<_>>());
    out
}

fn list(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut input, mut out) = (Reader(&args[2]), Vec::new());
    let (since, limit, wanted) = (Version::decode(&mut input)?, input.number::<usize>()?, input.bytes()?);
    fingerprints(&slot.table, &since, |fingerprint| {
        if wanted.get(fingerprint.bucket(wanted.len())) == Some(&1) && out.len() < 8 * limit.min(MAX_LISTED) {
            put_words([fingerprint.0], &mut out);
        }
    });
    slot.lease.reserve(out.len())?;
    reply.bulk(&out);
    Ok(())
}

/// The peer has sent all that its offer covers. Gives nothing if the vnode has started over meanwhile.
fn close(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (setup, offer) =
        (slot.node.regions.setup().ok_or(NO_REGIONS)?, Offer::decode(&mut Reader(&args[2]))?);
    let mut marks = records::marks(slot.node, &setup, &slot.table);
    let is_current = marks.generation == offer.generation;
    if is_current {
        marks.seen.join(&offer.seen);
        let peer = setup.peer(&args[1]).ok_or(NO_REGIONS)?.id;
        marks.filled_by.retain(|region| *region != peer && setup.peers.iter().any(|it| it.id == *region));
        marks.filled_by.push(peer);
        marks.filled_by.sort_unstable();
        records::put_marks(slot, &marks);
    }
    reply.bulk(if is_current { b"1" } else { b"" });
    Ok(())
}
