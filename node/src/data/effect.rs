//! Changes as they travel to other copies. A primary sends what a command did, not the command, so
//! that clocks and randomness cannot make copies differ. A snapshot is a series of them too.

use shoal_collections::{Collection, Kind};
use shoal_replication::wire::{Malformed, Reader, put_bytes, put_number};
use shoal_store::{ALL_DATABASES, Afterlife, Attributes};

use super::collection;
use crate::limits::{DATABASES, MAX_KEY_BYTES};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Effect<'a> {
    pub db: u8,
    /// Empty for a flush.
    pub key: &'a [u8],
    pub change: Change<'a>,
}

/// Only a whole value creates a key, so a replica that dropped one never ends up with a part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// A string, or a packed collection.
    Put {
        value: &'a [u8],
        attributes: Attributes,
    },
    PutLarge {
        records: &'a [u8],
        attributes: Attributes,
    },
    WriteAt {
        offset: usize,
        bytes: &'a [u8],
    },
    /// What was done to a collection.
    Edit {
        log: &'a [u8],
    },
    Expire {
        at_ms: Option<u64>,
    },
    Remove,
    /// The entry has expired, and goes to a hidden database.
    Outlive(Afterlife),
    FlushDatabase,
    FlushAll,
    SwapDatabases {
        pair: [u8; 2],
    },
    /// A collection will come in pieces.
    Begin {
        kind: u8,
        len: usize,
    },
    Piece {
        bytes: &'a [u8],
    },
    /// What came in pieces is the value.
    Adopt {
        attributes: Attributes,
    },
}

impl Change<'_> {
    /// Whether it is about whole databases, and so about keys of every rank.
    #[inline]
    pub fn spans_ranks(&self) -> bool {
        matches!(self, Self::FlushDatabase | Self::FlushAll | Self::SwapDatabases { .. })
    }
}

// The high half of the first byte. The low half is the database.
const PUT: u8 = 0;
const WRITE_AT: u8 = 1;
const EXPIRE: u8 = 2;
const REMOVE: u8 = 3;
const FLUSH_DATABASE: u8 = 4;
const FLUSH_ALL: u8 = 5;
const PUT_LARGE: u8 = 6;
const EDIT: u8 = 7;
const BEGIN: u8 = 8;
const PIECE: u8 = 9;
const ADOPT: u8 = 10;
const SWAP_DATABASES: u8 = 11;
const OUTLIVE: u8 = 12;
/// A whole byte, before the first of an effect in a hidden database.
const HIDDEN: u8 = 0xff;

const _: () = assert!(DATABASES == 16 && ALL_DATABASES <= 32);

impl<'a> Effect<'a> {
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let tag = match self.change {
            Change::Put { .. } => PUT,
            Change::WriteAt { .. } => WRITE_AT,
            Change::Expire { .. } => EXPIRE,
            Change::Remove => REMOVE,
            Change::Outlive(_) => OUTLIVE,
            Change::FlushDatabase => FLUSH_DATABASE,
            Change::FlushAll => FLUSH_ALL,
            Change::SwapDatabases { .. } => SWAP_DATABASES,
            Change::PutLarge { .. } => PUT_LARGE,
            Change::Edit { .. } => EDIT,
            Change::Begin { .. } => BEGIN,
            Change::Piece { .. } => PIECE,
            Change::Adopt { .. } => ADOPT,
        };
        if self.db >= DATABASES {
            out.push(HIDDEN);
        }
        out.push(tag << 4 | self.db & 0xf);
        put_bytes(out, self.key);
        match self.change {
            Change::Put { value: bytes, attributes } | Change::PutLarge { records: bytes, attributes } => {
                put_attributes(out, attributes);
                put_bytes(out, bytes);
            }
            Change::Edit { log: bytes } | Change::Piece { bytes } => put_bytes(out, bytes),
            Change::Begin { kind, len } => {
                out.push(kind);
                put_number(out, len as u64);
            }
            Change::Adopt { attributes } => put_attributes(out, attributes),
            Change::WriteAt { offset, bytes } => {
                put_number(out, offset as u64);
                put_bytes(out, bytes);
            }
            Change::Expire { at_ms } => put_optional(out, at_ms),
            Change::Outlive(Afterlife { db, until_ms }) => {
                out.push(db);
                put_number(out, until_ms);
            }
            Change::SwapDatabases { pair: [first, second] } => out.push(first << 4 | second),
            Change::Remove | Change::FlushDatabase | Change::FlushAll => {}
        }
    }

    #[inline]
    pub fn decode(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        let (head, db) = match input.byte()? {
            HIDDEN => input.byte().and_then(|head| Ok((head, hidden(DATABASES + (head & 0xf))?)))?,
            head => (head, head & 0xf),
        };
        // A hidden name may have a database's number before the key.
        let longest = MAX_KEY_BYTES + usize::from(db >= DATABASES);
        let key = Some(input.bytes()?).filter(|key| key.len() <= longest).ok_or(Malformed)?;
        let change = match head >> 4 {
            PUT => Change::Put { attributes: attributes(input)?, value: input.bytes()? },
            PUT_LARGE => Change::PutLarge { attributes: attributes(input)?, records: input.bytes()? },
            EDIT => Change::Edit { log: input.bytes()? },
            BEGIN => Change::Begin { kind: input.byte()?, len: input.number()? },
            PIECE => Change::Piece { bytes: input.bytes()? },
            ADOPT => Change::Adopt { attributes: attributes(input)? },
            WRITE_AT => Change::WriteAt { offset: input.number::<u32>()? as usize, bytes: input.bytes()? },
            EXPIRE => Change::Expire { at_ms: optional(input)? },
            REMOVE => Change::Remove,
            OUTLIVE if db < DATABASES => {
                Change::Outlive(Afterlife { db: hidden(input.byte()?)?, until_ms: input.number()? })
            }
            FLUSH_DATABASE => Change::FlushDatabase,
            FLUSH_ALL => Change::FlushAll,
            SWAP_DATABASES => {
                input.byte().map(|both| Change::SwapDatabases { pair: [both >> 4, both & 0xf] })?
            }
            _ => return Err(Malformed),
        };
        Ok(Self { db, key, change })
    }
}

fn hidden(db: u8) -> Result<u8, Malformed> {
    if (DATABASES..ALL_DATABASES as u8).contains(&db) { Ok(db) } else { Err(Malformed) }
}

#[inline]
fn put_attributes(out: &mut Vec<u8>, attributes: Attributes) {
    out.push(attributes.kind);
    put_optional(out, attributes.expires_at_ms);
    put_optional(out, attributes.cost_ms.map(u64::from));
}

#[inline]
fn attributes(input: &mut Reader<'_>) -> Result<Attributes, Malformed> {
    let kind = Some(input.byte()?)
        .filter(|kind| matches!(*kind, 0 | super::SEALED) || Kind::from_number(*kind).is_some())
        .ok_or(Malformed)?;
    Ok(Attributes { kind, expires_at_ms: optional(input)?, cost_ms: optional(input)? })
}

#[inline]
fn put_optional(out: &mut Vec<u8>, number: Option<u64>) {
    put_number(out, number.map_or(0, |number| number + 1));
}

#[inline]
fn optional<N: TryFrom<u64>>(input: &mut Reader<'_>) -> Result<Option<N>, Malformed> {
    input.number::<u64>()?.checked_sub(1).map(|number| N::try_from(number).map_err(|_| Malformed)).transpose()
}

/// Carries out `change` on the store, on a primary and on its followers alike.
#[inline]
pub fn apply(change: Change<'_>, key: shoal_store::Key<'_>, table: &mut shoal_store::Table<'_>, now_ms: u64) {
    match change {
        Change::Put { value, attributes } => table.put(key, value, attributes, now_ms),
        Change::WriteAt { offset, bytes } => _ = table.write_at(key, offset, bytes, now_ms),
        Change::Expire { at_ms } => _ = table.set_expiry(key, at_ms),
        Change::Remove => _ = table.remove(key),
        Change::Outlive(afterlife) => table.move_to(key, afterlife),
        Change::FlushDatabase => table.clear(Some(key.db)),
        Change::FlushAll => table.clear_unpinned(),
        Change::SwapDatabases { pair } => table.swap_databases(pair),
        Change::PutLarge { records, attributes } => {
            if let Some(kind) = Kind::from_number(attributes.kind) {
                let whole = Collection::large(kind, key.hash.seed(), records);
                collection::put_large(whole, attributes, key, table, now_ms);
            }
        }
        Change::Edit { log } => collection::replay(log, key, table, now_ms),
        // These are about a staging, not about the table.
        Change::Begin { .. } | Change::Piece { .. } | Change::Adopt { .. } => {}
    }
}
