//! `SHOAL.RESTORE`: takes the records of a backup to their keys' primaries, as replicated writes that no source
//! is told of.

use std::collections::BTreeMap;

use shoal_collections::Kind;
use shoal_format::backup::{Malformed, Piece, Record};
use shoal_resp::{Args, Reply, Value};
use shoal_store::{Attributes, Key};

use super::steps::{PAGE, keep};
use super::{Command, Error, Flags, is};
use crate::client::{Caller, Session, Words};
use crate::data::{Slot, Stored};
use crate::keyspaces::PENDING;
use crate::messaging::Class;

pub const COMMANDS: &[Command] = &[
    Command::container("shoal.restore"),
    Command::session("shoal.restore|limits", 2, Flags::ADMIN_NO_MULTI, limits),
    Command::task("shoal.restore|records", -4, Flags::ADMIN_NO_MULTI, |caller, args, reply| {
        Box::pin(records(caller, args, reply))
    }),
    Command::on_key("key.import", 4, Flags::INTERNAL.and(Flags::GROWING_WRITE), import),
];

/// A collection that is still being filled expires this long after its last piece, so that a restore which
/// breaks off leaves no part of a value behind.
const UNFINISHED_MS: u64 = 60_000;
/// What a request has for a record, beyond the largest value.
pub(super) const SPARE_BYTES: usize = 192 << 10;
const ATTEMPTS: usize = 3;

/// What became of a record, in the order of the counts in the reply.
#[derive(Clone, Copy)]
enum Fate {
    Stored,
    Kept,
    Expired,
}

/// Gives the size of the largest record that this node takes, and the fingerprints of its encryption keys.
fn limits(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    // Another node may never have had one that is retired.
    let keys = Vec::from_iter(session.node.encryption.keys().into_iter().filter(|(_, name)| name.is_some()));
    reply.array(1 + keys.len());
    reply.count(session.node.limits.value_bytes() + SPARE_BYTES);
    keys.iter().for_each(|(fingerprint, _)| reply.text(&fingerprint.to_string()));
    Ok(())
}

/// `SHOAL.RESTORE RECORDS KEEP|REPLACE PART...`. The parts are joined, since a record is longer than its value.
async fn records(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mode = ["keep", "replace"].into_iter().find(|mode| is(&args[2], mode)).ok_or(Error::SYNTAX)?;
    keep(caller, 0, args.from(3).map(<[u8]>::len).sum())?;
    let joined = args.from(3).collect::<Vec<_>>().concat();
    Record::all(&joined).try_for_each(|record| record.map(drop)).map_err(malformed)?;
    let (mut counts, mut rest) = ([0; 3], &joined[..]);
    while !rest.is_empty() {
        for (db, page) in take_pages(&mut rest, mode) {
            let fates = import_all(caller, db, &page).await?;
            for (fate, count) in (0..).zip(&mut counts) {
                *count += fates.iter().filter(|it| it.integer() == Some(fate)).count();
            }
        }
        tokio::task::yield_now().await;
    }
    reply.array(counts.len());
    counts.into_iter().for_each(|count| reply.count(count));
    Ok(())
}

#[derive(Default)]
struct Page {
    commands: Vec<Words>,
    has_pieces: bool,
}

/// The commands for the next few of `records`, by database.
fn take_pages(records: &mut &[u8], mode: &str) -> BTreeMap<u8, Page> {
    let mut pages = BTreeMap::<u8, Page>::new();
    for (record, bytes) in Record::all(records).flatten().take(PAGE) {
        let page = pages.entry(record.db).or_default();
        page.commands.push(Words::new(&[b"key.import", record.key, mode.as_bytes(), bytes]));
        page.has_pieces |= !record.is_whole();
        *records = &records[bytes.len()..];
    }
    pages
}

/// A whole value can be sent again when a failover leaves its fate unknown. A piece cannot.
async fn import_all(caller: &mut Caller, db: u8, page: &Page) -> Result<Vec<Value>, Error> {
    let mut attempts = if page.has_pieces { 1 } else { ATTEMPTS };
    loop {
        attempts -= 1;
        match caller.call_all_in(db, &page.commands).await {
            Err(error) if error.is_uncertain() && attempts > 0 => {}
            outcome => return outcome,
        }
    }
}

fn malformed(error: Malformed) -> Error {
    Error::new(format!("ERR {error}"))
}

/// `key.import KEY keep|replace RECORD`
fn import(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (record, _) = Record::all(&args[3]).next().unwrap_or(Err(Malformed)).map_err(malformed)?;
    // An earlier piece's expiry may have been put off since.
    let fate = if record.is_whole() && record.expires_at_ms.is_some_and(|at_ms| at_ms <= slot.now_ms) {
        Fate::Expired
    } else if record.is_first && must_keep(slot, &record, &args[2] == b"replace") {
        Fate::Kept
    } else if record.is_sealed {
        let opened = Stored { bytes: record.body.to_vec(), sealed: true }.open(slot.node, record.key)?;
        store(slot, Record { body: &opened, ..record })?
    } else {
        store(slot, record)?
    };
    reply.integer(fate as i64);
    Ok(())
}

fn must_keep(slot: &Slot<'_>, record: &Record<'_>, replaces: bool) -> bool {
    // Its source is about to get a later value.
    if slot.key.db == 0 && slot.table.get(Key { db: PENDING, ..slot.key }).is_some() {
        return true;
    }
    let is_soon = |at_ms: u64| at_ms <= slot.now_ms + UNFINISHED_MS;
    slot.peek().is_some_and(|entry| {
        let may_be_unfinished = entry.kind() == record.kind && entry.expires_at_ms().is_some_and(is_soon);
        !replaces && (record.is_whole() || !may_be_unfinished)
    })
}

fn store(slot: &mut Slot<'_>, record: Record<'_>) -> Result<Fate, Error> {
    let Record { expires_at_ms, cost_ms, .. } = record;
    match Kind::from_number(record.kind) {
        None => slot.put(record.body, Attributes { expires_at_ms, cost_ms, kind: 0 }),
        Some(kind) => add_piece(slot, kind, record)?,
    }
    if record.is_last && slot.peek().is_none() {
        return Ok(Fate::Expired);
    }
    if record.is_last {
        slot.notify(Class::Generic, "restore");
    }
    Ok(Fate::Stored)
}

fn add_piece(slot: &mut Slot<'_>, kind: Kind, record: Record<'_>) -> Result<(), Error> {
    let piece = Piece::decode(record.body).ok_or(Malformed).map_err(malformed)?;
    if record.is_first && slot.peek().is_some() {
        slot.remove();
    }
    // A piece is never empty unless it is the last, so the one before has left the key there.
    let is_lost = !record.is_first && slot.peek().is_none_or(|entry| entry.expires_at_ms().is_none());
    let len = match is_lost {
        false => {
            slot.edit(kind, |editor| editor.import(piece.edits, piece.elements).then(|| editor.view().len()))?
        }
        true => None,
    };
    if len.is_none_or(|len| record.is_last && len as u64 != piece.len) {
        if !is_lost {
            slot.remove();
        }
        let key = super::error::quote(record.key);
        return Err(Error::new(format!(
            "ERR the pieces of {key:?} do not add up: it was evicted or written to while it was being restored"
        )));
    }
    let expires_at_ms = if record.is_last { record.expires_at_ms } else { Some(slot.now_ms + UNFINISHED_MS) };
    if slot.peek().is_some_and(|entry| entry.expires_at_ms() != expires_at_ms) {
        slot.set_expiry(expires_at_ms);
    }
    Ok(())
}
