//! What a file starts with.
//!
//! ```text
//! | magic 8 | kind 1 | version 2 | note length 1 | file id 16 | note | checksum 8 |
//! ```

use std::fmt;
use std::io::{self, Read};

use ring::rand::{SecureRandom, SystemRandom};
use xxhash_rust::xxh3::xxh3_64;

use crate::ReadError;
use crate::block::{CHECKSUM_BYTES, Place, fill, only_zeros};

/// The line ends show a transfer that rewrote them.
const MAGIC: &[u8; 8] = b"SHOAL\r\n\0";
const FIXED_BYTES: usize = 28;
const MAX_NOTE_BYTES: usize = u8::MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Snapshot = 1,
    Log = 2,
    Backup = 3,
}

impl Kind {
    /// A log is read while it may still grow. The others count only if they were finished.
    pub(crate) fn needs_end_mark(self) -> bool {
        self != Kind::Log
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Kind::Snapshot => "snapshot",
            Kind::Log => "log",
            Kind::Backup => "backup",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    kind: Kind,
    version: u16,
    id: [u8; 16],
    note: Vec<u8>,
    checksum: u64,
}

impl Header {
    pub(crate) fn new(kind: Kind, version: u16, note: &[u8]) -> io::Result<Header> {
        if note.len() > MAX_NOTE_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a header's note is too long"));
        }
        let mut id = [0; 16];
        SystemRandom::new()
            .fill(&mut id)
            .map_err(|_| io::Error::other("the system gives no random bytes"))?;
        let mut header = Header { kind, version, id, note: note.to_vec(), checksum: 0 };
        header.checksum = xxh3_64(&header.fields());
        Ok(header)
    }

    /// The version of what the blocks hold.
    pub fn version(&self) -> u16 {
        self.version
    }

    /// The writer's own bytes. They are never sealed.
    pub fn note(&self) -> &[u8] {
        &self.note
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    pub(crate) fn bytes(&self) -> u64 {
        (FIXED_BYTES + self.note.len() + CHECKSUM_BYTES) as u64
    }

    pub(crate) fn place(&self, offset: u64) -> Place {
        Place::new(&self.id, self.checksum, offset)
    }

    fn fields(&self) -> Vec<u8> {
        let [low, high] = self.version.to_le_bytes();
        [MAGIC, &[self.kind as u8, low, high, self.note.len() as u8][..], &self.id, &self.note].concat()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        [&self.fields()[..], &self.checksum.to_le_bytes()].concat()
    }

    pub(crate) fn read(input: &mut impl Read, wanted: Kind, known: u16) -> Result<Header, ReadError> {
        let torn = Err(ReadError::Torn { offset: 0 });
        let mut bytes = vec![0; FIXED_BYTES];
        let got = fill(input, &mut bytes)?;
        if !MAGIC.starts_with(&bytes[..got.min(MAGIC.len())]) {
            return if only_zeros(&mut bytes.as_slice().chain(input))? {
                torn
            } else {
                Err(ReadError::Foreign)
            };
        }
        let note_bytes = usize::from(bytes[11]);
        bytes.resize(FIXED_BYTES + note_bytes, 0);
        let mut checksum = [0; CHECKSUM_BYTES];
        if got < FIXED_BYTES
            || fill(input, &mut bytes[FIXED_BYTES..])? < note_bytes
            || fill(input, &mut checksum)? < CHECKSUM_BYTES
        {
            return torn;
        }
        let checksum = u64::from_le_bytes(checksum);
        if checksum != xxh3_64(&bytes) {
            return Err(ReadError::Corrupt { offset: 0, what: "the header's checksum is wrong" });
        }
        let kinds = [Kind::Snapshot, Kind::Log, Kind::Backup];
        let kind = kinds.into_iter().find(|kind| *kind as u8 == bytes[8]).ok_or(ReadError::Foreign)?;
        if kind != wanted {
            return Err(ReadError::WrongKind { found: kind, wanted });
        }
        let version = u16::from_le_bytes([bytes[9], bytes[10]]);
        if version > known {
            return Err(ReadError::Newer { found: version, known });
        }
        let id = std::array::from_fn(|at| bytes[12 + at]);
        Ok(Header { kind, version, id, note: bytes.split_off(FIXED_BYTES), checksum })
    }
}
