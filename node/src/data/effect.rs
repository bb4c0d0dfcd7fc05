//! Changes as they travel to other copies. A primary sends what a command did, not the command, so
//! that clocks and randomness cannot make copies differ. A snapshot is a series of `Put`s.

use shoal_replication::wire::{Malformed, Reader, put_bytes, put_number};
use shoal_store::{Attributes, Entry};

use crate::limits::{DATABASES, MAX_KEY_BYTES};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Effect<'a> {
    pub db: u8,
    /// Empty for a flush.
    pub key: &'a [u8],
    pub change: Change<'a>,
}

/// Only `Put` creates a key, so a replica that dropped one never ends up with a part of its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    Put { value: &'a [u8], attributes: Attributes },
    WriteAt { offset: usize, bytes: &'a [u8] },
    Expire { at_ms: Option<u64> },
    Remove,
    FlushDatabase,
    FlushAll,
}

// The high half of the first byte. The low half is the database.
const PUT: u8 = 0;
const WRITE_AT: u8 = 1;
const EXPIRE: u8 = 2;
const REMOVE: u8 = 3;
const FLUSH_DATABASE: u8 = 4;
const FLUSH_ALL: u8 = 5;

const _: () = assert!(DATABASES <= 16);

impl<'a> Effect<'a> {
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let tag = match self.change {
            Change::Put { .. } => PUT,
            Change::WriteAt { .. } => WRITE_AT,
            Change::Expire { .. } => EXPIRE,
            Change::Remove => REMOVE,
            Change::FlushDatabase => FLUSH_DATABASE,
            Change::FlushAll => FLUSH_ALL,
        };
        out.push(tag << 4 | self.db);
        put_bytes(out, self.key);
        match self.change {
            Change::Put { value, attributes } => {
                put_optional(out, attributes.expires_at_ms);
                put_optional(out, attributes.cost_ms.map(u64::from));
                put_bytes(out, value);
            }
            Change::WriteAt { offset, bytes } => {
                put_number(out, offset as u64);
                put_bytes(out, bytes);
            }
            Change::Expire { at_ms } => put_optional(out, at_ms),
            Change::Remove | Change::FlushDatabase | Change::FlushAll => {}
        }
    }

    #[inline]
    pub fn decode(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        let head = input.byte()?;
        let key = Some(input.bytes()?).filter(|key| key.len() <= MAX_KEY_BYTES).ok_or(Malformed)?;
        let change = match head >> 4 {
            PUT => {
                let attributes = Attributes {
                    expires_at_ms: optional(input)?,
                    cost_ms: optional(input)?,
                    ..Attributes::default()
                };
                Change::Put { value: input.bytes()?, attributes }
            }
            WRITE_AT => Change::WriteAt { offset: input.number::<u32>()? as usize, bytes: input.bytes()? },
            EXPIRE => Change::Expire { at_ms: optional(input)? },
            REMOVE => Change::Remove,
            FLUSH_DATABASE => Change::FlushDatabase,
            FLUSH_ALL => Change::FlushAll,
            _ => return Err(Malformed),
        };
        Ok(Self { db: head & 0xf, key, change })
    }
}

/// Appends the effect that would recreate `entry`.
pub fn encode_entry(entry: &Entry<'_>, out: &mut Vec<u8>) {
    let change = Change::Put { value: &entry.value(), attributes: entry.attributes() };
    Effect { db: entry.db(), key: entry.key(), change }.encode(out);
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
        Change::FlushDatabase => table.clear(Some(key.db)),
        Change::FlushAll => table.clear(None),
    }
}
