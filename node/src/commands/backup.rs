//! `SHOAL.BACKUP`: reads every key from its primary, as the records of a backup. The client keeps all cursors,
//! and they mean the same on every node, so a backup outlasts moves and failovers.

use shoal_collections::Export;
use shoal_format::backup::{Piece, Record, STRING};
use shoal_map::{VNODES, Vnode};
use shoal_resp::{Args, Reply, Value};
use shoal_store::{Entry, RANKS};

use super::steps::elements;
use super::{Command, Error, Flags, integer};
use crate::client::{Caller, Words};
use crate::data::{self, Journal, Slot};
use crate::encryption::NO_KEY;
use crate::limits::DATABASES;
use crate::node::Node;
use crate::routing::{self, Merge};

pub const COMMANDS: &[Command] = &[
    Command::container("shoal.backup"),
    Command::task("shoal.backup|scan", -3, Flags::ADMIN_NO_MULTI, |caller, args, reply| {
        Box::pin(scan(caller, args, reply))
    }),
    Command::task("shoal.backup|key", 6, Flags::ADMIN_NO_MULTI, |caller, args, reply| {
        Box::pin(key(caller, args, reply))
    }),
    Command::internal("vnode.export", 2, Flags::PRIMARY_READ, vnode_export),
    Command::on_key("key.export", 4, Flags::INTERNAL.and(Flags::PRIMARY_READ), key_export),
];

/// A vnode's answer ends once it has this much, or has looked at this many entries.
const ANSWER_BYTES: usize = 16 << 10;
const ANSWER_ENTRIES: usize = 1024;
/// A larger value is only named there, and is asked for by itself.
const SMALL_BYTES: usize = 32 << 10;
/// What is set aside for one answer, which may end with such a value and the longest key.
const ANSWER_ROOM: usize = 192 << 10;
/// A larger collection goes in pieces of about this size.
const PIECE_BYTES: usize = 128 << 10;
/// The most that may be written to a collection between two of its pieces, on a node with room for that.
const JOURNAL_BYTES: usize = 4 << 20;
const FRAMING_BYTES: usize = 64;

/// `SHOAL.BACKUP SCAN CURSOR...`. For each of the first few cursors it gives the next one in the same vnode or
/// -1, records, and records with no body for the keys that must be asked for.
async fn scan(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (ranks, mut requests) = (i64::from(RANKS), Vec::new());
    for cursor in args.from(2).take((caller.session.node.limits.output_bytes / ANSWER_ROOM).clamp(1, 128)) {
        let cursor = Some(integer(cursor)?).filter(|cursor| (0..VNODES as i64 * ranks).contains(cursor));
        let cursor = cursor.ok_or(Error::INVALID_CURSOR)?;
        requests.push((
            Vnode((cursor / ranks) as u16),
            Words::new(&[b"vnode.export", &(cursor % ranks).to_le_bytes()]),
        ));
    }
    let answers = elements(&caller.on_each_vnode(&requests, Merge::Array).await)?;
    reply.array(3 * answers.len());
    for ((vnode, _), answer) in requests.into_iter().zip(answers) {
        let [Value::Integer(rank), Value::Bulk(records), Value::Bulk(names)] = &answer.into_elements()[..]
        else {
            return Err(Error::fixed("ERR a node's answer to the backup cannot be read"));
        };
        reply.integer(if *rank < ranks { i64::from(vnode.0) * ranks + rank } else { -1 });
        reply.bulk(records);
        reply.bulk(names);
    }
    Ok(())
}

fn vnode_export(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let rank = routing::number(&args[1])?.min(RANKS.into()) as u32;
    let (mut records, mut names, mut seen, mut outcome) = (Vec::new(), Vec::new(), 0, Ok(()));
    let next = slot.table.walk(rank..RANKS, |entry| {
        let is_live = entry.expires_at_ms().is_none_or(|at_ms| at_ms > slot.now_ms);
        if entry.db() < DATABASES && is_live && outcome.is_ok() {
            // The walk goes on to the end of a rank, which one name can have in every database.
            // A request for the key itself waits until a write that goes through has stood or been undone.
            let is_settled = entry.db() != 0 || !slot.loads.is_writing(entry.key());
            if is_settled && size(&entry) <= SMALL_BYTES && records.len() < ANSWER_BYTES {
                outcome = append_whole(slot.node, &entry, &mut records);
            } else {
                head(&entry).encode(&mut names);
            }
        }
        seen += 1;
        seen < ANSWER_ENTRIES && records.len() + names.len() < ANSWER_BYTES
    });
    outcome?;
    slot.lease.reserve(records.len() + names.len() + FRAMING_BYTES)?;
    reply.array(3);
    reply.integer(next.into());
    reply.bulk(&records);
    reply.bulk(&names);
    Ok(())
}

/// `SHOAL.BACKUP KEY DB KEY TICKET STEP` gives null if the key is gone, or else a record, or 0 if the key must
/// be read from step 0 with a new ticket. Ticket 0 gets a whole value or nothing.
async fn key(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let db = super::transfers::database_argument(&args[2])?;
    let (ticket, step) = (integer(&args[4])?.to_le_bytes(), integer(&args[5])?.to_le_bytes());
    match caller.call_in(db, &[b"key.export", &args[3], &ticket, &step]).await? {
        Value::Bulk(record) => reply.bulk(&record),
        Value::Null => reply.null(),
        _ => reply.integer(0),
    }
    Ok(())
}

fn key_export(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (node, ticket, step) = (slot.node, routing::number(&args[2])?, routing::number(&args[3])?);
    let (Some(entry), lease) = slot.peek_with_lease() else {
        reply.null();
        return Ok(());
    };
    let (mut record, start, large) = (Vec::new(), Export::default(), data::large(&entry));
    if step == 0 && (large.is_none() || size(&entry) <= PIECE_BYTES) {
        lease.reserve(entry.key().len() + size(&entry) + 2 * FRAMING_BYTES)?;
        append_whole(node, &entry, &mut record)?;
        reply.bulk(&record);
        return Ok(());
    }
    let export =
        large.and_then(|large| if step == 0 { Some(&start) } else { large.journals.find(ticket, step) });
    let Some((large, export)) = large.zip(export).filter(|_| ticket != 0) else {
        reply.integer(0);
        return Ok(());
    };
    let (view, mut elements) = (large.collection.view(), Vec::new());
    let next = export.records(view, PIECE_BYTES, &mut elements);
    let body = Piece { len: view.len() as u64, edits: export.edits(), elements: &elements }.encode();
    append(
        node,
        Record { is_first: step == 0, is_last: next.is_none(), body: &body, ..head(&entry) },
        &mut record,
    )?;
    if !export.edits().is_empty() && record.len() > node.limits.value_bytes() + super::restore::SPARE_BYTES {
        // A node like this one could not restore it.
        reply.integer(0);
        return Ok(());
    }
    lease.reserve(record.len() + FRAMING_BYTES)?;
    reply.bulk(&record);
    let max_bytes = JOURNAL_BYTES.min(node.limits.value_bytes() / 2);
    let next = next.map(|export| Journal { ticket, step: step + 1, max_bytes, export });
    data::edit_large(slot.key, &mut slot.table, slot.now_ms, |large| large.journals.replace(ticket, next));
    Ok(())
}

/// No less than the value takes in a record.
fn size(entry: &Entry<'_>) -> usize {
    data::large(entry).map_or_else(|| entry.value_len(), |large| large.collection.heap_bytes())
}

fn head<'a>(entry: &Entry<'a>) -> Record<'a> {
    Record {
        db: entry.db(),
        kind: if data::is_string(entry) { STRING } else { entry.kind() },
        is_first: true,
        is_last: true,
        is_sealed: entry.kind() == data::SEALED,
        expires_at_ms: entry.expires_at_ms(),
        cost_ms: entry.cost_ms(),
        key: entry.key(),
        body: &[],
    }
}

fn append_whole(node: &Node, entry: &Entry<'_>, out: &mut Vec<u8>) -> Result<(), Error> {
    let Some(view) = data::view(entry) else {
        return append(node, Record { body: &entry.value(), ..head(entry) }, out);
    };
    let mut elements = Vec::new();
    view.copy_out(0, usize::MAX, &mut elements);
    let body = Piece { len: view.len() as u64, edits: &[], elements: &elements }.encode();
    append(node, Record { body: &body, ..head(entry) }, out)
}

/// Seals what an encrypted keyspace holds plain.
fn append(node: &Node, record: Record<'_>, out: &mut Vec<u8>) -> Result<(), Error> {
    if record.is_sealed || !node.keyspaces.encrypts(record.db, record.key) {
        record.encode(out);
    } else {
        let body = &node.encryption.sealer().ok_or(NO_KEY)?.seal(record.key, record.body);
        Record { is_sealed: true, body, ..record }.encode(out);
    }
    Ok(())
}
