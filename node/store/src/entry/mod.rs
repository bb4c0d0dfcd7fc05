//! The layout of an entry in its chunk. Integers are little-endian; brackets mark optional fields.
//!
//! ```text
//! short: | owner: 2 | flags: 2 | key length: 1 | value length: 1 | [expiry: 6] | [cost: 4] | key | value |
//! long:  | owner: 2 | flags: 2 | key length: 4 | stored length: 4 | plain length: 4 | expiry: 8 | [cost: 4] | key | value |
//!
//! flags: | kind: 3 | settled: 1 | warmth: 2 | codec: 2 | long: 1 | cost: 1 | expiry: 1 | database: 5 |
//! ```
//!
//! The owner is the slab's, so offsets below count from the flags. A long entry always has room
//! for an expiry, so that setting one never moves a large value.

mod object;

use std::borrow::Cow;
use std::marker::PhantomData;

use crate::compression::{self, Codec};
use crate::key::{ALL_DATABASES, ALL_PINNED, Key};
use crate::slab::OWNER_BYTES;

pub(crate) use object::Held;
pub use object::Object;

pub const KINDS: u8 = 8;

const DB: u16 = (1 << 5) - 1;
const HAS_EXPIRY: u16 = 1 << 5;
const HAS_COST: u16 = 1 << 6;
const LONG: u16 = 1 << 7;
const CODEC_SHIFT: u32 = 8;
const WARMTH_SHIFT: u32 = 10;
/// zstd has been tried on this value and did not pay.
const SETTLED: u16 = 1 << 12;
const KIND_SHIFT: u32 = 13;
const TWO_BITS: u16 = 3;
pub(crate) const MAX_WARMTH: u16 = TWO_BITS;

const KEY_LEN: usize = 2;
const SHORT_VALUE_LEN: usize = 3;
const SHORT_EXPIRY: usize = 4;
const SHORT_EXPIRY_BYTES: usize = 6;
const LONG_STORED_LEN: usize = 6;
const LONG_PLAIN_LEN: usize = 10;
const LONG_EXPIRY: usize = 14;
const LONG_BYTES: usize = 22;
const COST_BYTES: usize = 4;

const _: () = assert!(ALL_DATABASES <= DB as usize + 1);
const _: () =
    assert!(OWNER_BYTES + SHORT_EXPIRY + SHORT_EXPIRY_BYTES == 12 && OWNER_BYTES + LONG_BYTES == 24);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// Unix time. The entry is due from this instant on.
    pub expires_at_ms: Option<u64>,
    /// What it takes to fetch the value again.
    pub cost_ms: Option<u32>,
    /// Below [`KINDS`]. 0 is a string, the only kind that is compressed; the rest are the caller's to name.
    pub kind: u8,
}

#[inline]
fn field<const N: usize>(body: &[u8], at: usize) -> [u8; N] {
    body[at..at + N].try_into().expect("the range is N bytes long")
}

#[inline]
fn cost_offset(flags: u16) -> usize {
    match (flags & LONG != 0, flags & HAS_EXPIRY != 0) {
        (true, _) => LONG_BYTES,
        (false, true) => SHORT_EXPIRY + SHORT_EXPIRY_BYTES,
        (false, false) => SHORT_EXPIRY,
    }
}

#[inline]
fn key_offset(flags: u16) -> usize {
    cost_offset(flags) + if flags & HAS_COST != 0 { COST_BYTES } else { 0 }
}

fn fits_short(expires_at_ms: u64) -> bool {
    expires_at_ms < 1 << (8 * SHORT_EXPIRY_BYTES)
}

/// A view of a stored entry, valid while its vnode is locked.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    body: &'a [u8],
    object: PhantomData<&'a dyn Object>,
}

impl<'a> Entry<'a> {
    #[inline]
    pub(crate) fn new(body: &'a [u8]) -> Self {
        Self { body, object: PhantomData }
    }

    #[inline]
    pub fn db(&self) -> u8 {
        (self.flags() & DB) as u8
    }

    #[inline]
    pub fn key(&self) -> &'a [u8] {
        &self.body[key_offset(self.flags())..][..self.key_len()]
    }

    #[inline]
    pub fn expires_at_ms(&self) -> Option<u64> {
        if self.flags() & HAS_EXPIRY == 0 {
            None
        } else if self.is_long() {
            Some(u64::from_le_bytes(field(self.body, LONG_EXPIRY)))
        } else {
            // One load of the eight bytes that end with the field.
            Some(u64::from_le_bytes(field(self.body, KEY_LEN)) >> 16)
        }
    }

    #[inline]
    pub fn cost_ms(&self) -> Option<u32> {
        (self.flags() & HAS_COST != 0)
            .then(|| u32::from_le_bytes(field(self.body, cost_offset(self.flags()))))
    }

    #[inline]
    pub fn kind(&self) -> u8 {
        (self.flags() >> KIND_SHIFT) as u8
    }

    #[inline]
    pub fn attributes(&self) -> Attributes {
        Attributes { expires_at_ms: self.expires_at_ms(), cost_ms: self.cost_ms(), kind: self.kind() }
    }

    /// The length of the value as clients see it.
    #[inline]
    pub fn value_len(&self) -> usize {
        self.length(SHORT_VALUE_LEN, LONG_PLAIN_LEN)
    }

    #[inline]
    pub fn append_value(&self, out: &mut Vec<u8>) {
        match self.codec() {
            Codec::Plain => out.extend_from_slice(self.stored()),
            codec => compression::append_plain(codec, self.stored(), self.value_len(), out),
        }
    }

    /// Borrowed unless the value is stored compressed.
    #[inline]
    pub fn value(&self) -> Cow<'a, [u8]> {
        if self.codec() == Codec::Plain {
            return Cow::Borrowed(self.stored());
        }
        let mut value = Vec::new();
        self.append_value(&mut value);
        Cow::Owned(value)
    }

    /// The memory that the entry and its object take, without its slot in the index.
    #[inline]
    pub fn bytes(&self) -> u64 {
        (OWNER_BYTES + self.body.len()) as u64 + self.object_bytes()
    }

    /// How much shorter compression has made the value.
    #[inline]
    pub fn saved_bytes(&self) -> u64 {
        (self.value_len() - self.stored_len()) as u64
    }

    #[inline]
    pub(crate) fn is(&self, key: Key<'_>) -> bool {
        self.db() == key.db && self.key() == key.bytes
    }

    #[inline]
    pub(crate) fn is_pinned(&self) -> bool {
        ALL_PINNED.contains(&self.db())
    }

    #[inline]
    pub fn is_due(&self, now_ms: u64) -> bool {
        self.expires_at_ms().is_some_and(|at| at <= now_ms)
    }

    #[inline]
    pub(crate) fn codec(&self) -> Codec {
        Codec::from_bits(self.flags() >> CODEC_SHIFT & TWO_BITS)
    }

    /// How often the entry was used since the cooling sweep last came by, up to [`MAX_WARMTH`].
    #[inline]
    pub(crate) fn warmth(&self) -> u16 {
        self.flags() >> WARMTH_SHIFT & TWO_BITS
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.flags() & SETTLED != 0
    }

    #[inline]
    pub(crate) fn stored_len(&self) -> usize {
        self.length(SHORT_VALUE_LEN, LONG_STORED_LEN)
    }

    #[inline]
    fn stored(&self) -> &'a [u8] {
        &self.body[self.value_offset()..][..self.stored_len()]
    }

    #[inline]
    fn flags(&self) -> u16 {
        u16::from_le_bytes(field(self.body, 0))
    }

    #[inline]
    fn is_long(&self) -> bool {
        self.flags() & LONG != 0
    }

    #[inline]
    fn key_len(&self) -> usize {
        self.length(KEY_LEN, KEY_LEN)
    }

    #[inline]
    fn value_offset(&self) -> usize {
        key_offset(self.flags()) + self.key_len()
    }

    #[inline]
    fn length(&self, short_at: usize, long_at: usize) -> usize {
        if self.is_long() {
            u32::from_le_bytes(field(self.body, long_at)) as usize
        } else {
            self.body[short_at].into()
        }
    }
}

/// An entry that is about to be written.
pub(crate) struct Draft<'a> {
    flags: u16,
    key: &'a [u8],
    stored_len: usize,
    plain_len: usize,
    trailing_bytes: usize,
    pub attributes: Attributes,
}

impl<'a> Draft<'a> {
    #[inline]
    pub fn new(
        key: Key<'a>,
        codec: Codec,
        stored_len: usize,
        plain_len: usize,
        attributes: Attributes,
    ) -> Self {
        assert!(usize::from(key.db) < ALL_DATABASES && u32::try_from(key.bytes.len() | plain_len).is_ok());
        assert!(attributes.kind < KINDS);
        let short = (key.bytes.len() | plain_len) <= usize::from(u8::MAX)
            && codec == Codec::Plain
            && attributes.expires_at_ms.is_none_or(fits_short);
        let flag = |set: bool, flag: u16| if set { flag } else { 0 };
        let flags = u16::from(key.db)
            | flag(attributes.expires_at_ms.is_some(), HAS_EXPIRY)
            | flag(attributes.cost_ms.is_some(), HAS_COST)
            | flag(!short, LONG)
            | (codec as u16) << CODEC_SHIFT
            | u16::from(attributes.kind) << KIND_SHIFT
            | 1 << WARMTH_SHIFT;
        Self { flags, key: key.bytes, stored_len, plain_len, trailing_bytes: 0, attributes }
    }

    #[inline]
    pub fn plain(key: Key<'a>, len: usize, attributes: Attributes) -> Self {
        Self::new(key, Codec::Plain, len, len, attributes)
    }

    #[inline]
    pub fn body_bytes(&self) -> usize {
        key_offset(self.flags) + self.key.len() + self.stored_len + self.trailing_bytes
    }

    /// Writes everything but the value, and returns the place for that.
    #[inline]
    pub fn write<'b>(&self, body: &'b mut [u8]) -> &'b mut [u8] {
        let mut entry = EntryMut::new(body);
        entry.set_flags(self.flags);
        if self.flags & LONG != 0 {
            entry.set(KEY_LEN, &(self.key.len() as u32).to_le_bytes());
        } else {
            entry.set(KEY_LEN, &[self.key.len() as u8]);
        }
        entry.set_lengths(self.stored_len, self.plain_len);
        if let Some(at) = self.attributes.expires_at_ms {
            entry.write_expiry(at);
        }
        if let Some(cost) = self.attributes.cost_ms {
            entry.set(cost_offset(self.flags), &cost.to_le_bytes());
        }
        entry.set(key_offset(self.flags), self.key);
        &mut body[key_offset(self.flags) + self.key.len()..][..self.stored_len]
    }
}

/// The changes that can be made to an entry where it lies.
pub(crate) struct EntryMut<'a> {
    body: &'a mut [u8],
}

impl<'a> EntryMut<'a> {
    #[inline]
    pub fn new(body: &'a mut [u8]) -> Self {
        Self { body }
    }

    #[inline]
    pub fn view(&self) -> Entry<'_> {
        Entry::new(self.body)
    }

    /// Returns false, having changed nothing, if the entry would need another layout.
    pub fn try_set_expiry(&mut self, expires_at_ms: Option<u64>) -> bool {
        let flags = self.view().flags();
        let fits = flags & LONG != 0
            || ((flags & HAS_EXPIRY != 0) == expires_at_ms.is_some() && expires_at_ms.is_none_or(fits_short));
        match expires_at_ms {
            Some(at) if fits => {
                self.set_flags(flags | HAS_EXPIRY);
                self.write_expiry(at);
            }
            None if fits => self.set_flags(flags & !HAS_EXPIRY),
            _ => {}
        }
        fits
    }

    /// Returns false, having changed nothing, if the value is compressed or has no room to grow.
    pub fn try_write_at(&mut self, offset: usize, bytes: &[u8]) -> bool {
        let entry = self.view();
        let (start, old_len) = (entry.value_offset(), entry.value_len());
        let len = old_len.max(offset + bytes.len());
        let has_room = start + len <= self.body.len() && (entry.is_long() || len <= usize::from(u8::MAX));
        if entry.codec() != Codec::Plain || entry.is_object() || !has_room {
            return false;
        }
        self.set_flags(entry.flags() & !SETTLED);
        self.set_lengths(len, len);
        patch(&mut self.body[start..start + len], old_len, offset, bytes);
        self.warm();
        true
    }

    pub fn set_db(&mut self, db: u8) {
        self.set_flags(self.view().flags() & !DB | u16::from(db) & DB);
    }

    #[inline]
    pub fn warm(&mut self) {
        // A write to an entry that is already warm would only dirty its cache line.
        if self.view().warmth() < MAX_WARMTH {
            self.set_flags(self.view().flags() + (1 << WARMTH_SHIFT));
        }
    }

    pub fn cool(&mut self) {
        self.set_flags(self.view().flags() & !(TWO_BITS << WARMTH_SHIFT));
    }

    pub fn settle(&mut self) {
        self.set_flags(self.view().flags() | SETTLED);
    }

    #[inline]
    fn set(&mut self, at: usize, bytes: &[u8]) {
        self.body[at..at + bytes.len()].copy_from_slice(bytes);
    }

    #[inline]
    fn set_flags(&mut self, flags: u16) {
        self.set(0, &flags.to_le_bytes());
    }

    #[inline]
    fn set_lengths(&mut self, stored_len: usize, plain_len: usize) {
        if self.view().is_long() {
            self.set(LONG_STORED_LEN, &(stored_len as u32).to_le_bytes());
            self.set(LONG_PLAIN_LEN, &(plain_len as u32).to_le_bytes());
        } else {
            self.set(SHORT_VALUE_LEN, &[plain_len as u8]);
        }
    }

    #[inline]
    fn write_expiry(&mut self, at: u64) {
        if self.view().is_long() {
            self.set(LONG_EXPIRY, &at.to_le_bytes());
        } else {
            self.set(SHORT_EXPIRY, &at.to_le_bytes()[..SHORT_EXPIRY_BYTES]);
        }
    }
}

/// Writes `bytes` into a value of which `old_len` bytes are in place, with zeroes in any gap.
pub(crate) fn patch(value: &mut [u8], old_len: usize, offset: usize, bytes: &[u8]) {
    value[old_len.min(offset)..offset].fill(0);
    value[offset..offset + bytes.len()].copy_from_slice(bytes);
}
