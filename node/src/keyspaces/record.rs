//! A write that the source does not have yet: the value of the key's entry in [`super::PENDING`].

use shoal_replication::wire::{Malformed, Reader, put_bytes, put_number};
use shoal_source::{Expiry, Write};
use shoal_store::Attributes;

use crate::data::Change;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// Tells it from a later write to the same key.
    pub serial: u64,
    /// The length of the prefix of its keyspace. No other may send it, whichever covers the key later.
    pub prefix_bytes: usize,
    /// `None` for a delete.
    pub value: Option<Vec<u8>>,
    pub expiry: Expiry,
    /// Why it was given up on. Such a record is a dead letter.
    pub refusal: Option<String>,
}

impl Record {
    pub fn as_write<'a>(&'a self, name: &'a [u8]) -> Write<'a> {
        Write { key: name, value: self.value.as_deref(), expiry: self.expiry }
    }

    pub fn value_bytes(&self) -> usize {
        self.value.as_ref().map_or(0, Vec::len)
    }

    /// Gives `apply` the change that stores it.
    pub fn store(&self, apply: impl FnOnce(Change<'_>)) {
        apply(Change::Put { value: &self.encode(), attributes: Attributes::default() });
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_number(&mut out, self.serial);
        put_number(&mut out, self.prefix_bytes as u64);
        let expiry = match self.expiry {
            Expiry::Never => 0,
            Expiry::Unchanged => 1,
            Expiry::AtMs(at_ms) => at_ms.max(2),
        };
        put_number(&mut out, expiry);
        for part in [self.value.as_deref(), self.refusal.as_deref().map(str::as_bytes)] {
            out.push(part.is_some().into());
            put_bytes(&mut out, part.unwrap_or_default());
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut input = Reader(bytes);
        let (serial, prefix_bytes) = (input.number()?, input.number()?);
        let expiry = match input.number::<u64>()? {
            0 => Expiry::Never,
            1 => Expiry::Unchanged,
            at_ms => Expiry::AtMs(at_ms),
        };
        let value = (input.byte()? != 0).then_some(input.bytes()?);
        let refusal = (input.byte()? != 0).then_some(input.bytes()?);
        let refusal = refusal.map(|text| String::from_utf8_lossy(text).into_owned());
        Ok(Self { serial, prefix_bytes, value: value.map(<[u8]>::to_vec), expiry, refusal })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_value_stays_apart_from_a_delete() {
        let cases = [
            (None, Expiry::Never, Some("no".to_owned())),
            (Some(Vec::new()), Expiry::Unchanged, None),
            (Some(b"v".to_vec()), Expiry::AtMs(1 << 50), None),
        ];
        for (value, expiry, refusal) in cases {
            let record = Record { serial: u64::MAX, prefix_bytes: 5, value, expiry, refusal };
            assert_eq!(Record::decode(&record.encode()).ok(), Some(record));
        }
    }
}
