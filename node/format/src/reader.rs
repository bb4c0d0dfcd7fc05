//! Reads a file, block by block, trusting none of it.

use std::io::Read;

use crate::block::{CHECKSUM_BYTES, HEAD_BYTES, Place, Type, fill, only_zeros};
use crate::{Header, Keyring, Kind, OpenError, ReadError, SEAL_BYTES};

/// The buffer grows by this much or doubles, so a length alone, without the bytes, claims little memory.
const STEP_BYTES: usize = 1 << 20;

/// Makes three reads for each block, so give it a `BufReader`. After an error it is of no further use.
pub struct Reader<R> {
    input: R,
    header: Header,
    offset: u64,
    max_block_bytes: usize,
    body: Vec<u8>,
    /// The end mark has been read. A log need not have one.
    finished: bool,
}

impl<R: Read> Reader<R> {
    /// Reads the header of a file of `kind`, whose version may be `newest_version` at most. A block that holds
    /// more than `max_block_bytes` counts as corrupt.
    pub fn open(
        mut input: R,
        kind: Kind,
        newest_version: u16,
        max_block_bytes: usize,
    ) -> Result<Self, ReadError> {
        let header = Header::read(&mut input, kind, newest_version)?;
        Ok(Reader {
            input,
            offset: header.bytes(),
            header,
            max_block_bytes,
            body: Vec::new(),
            finished: false,
        })
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Where the last good block ends.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next block's payload, or `None` at a clean end.
    pub fn block(&mut self, keyring: Option<&Keyring>) -> Result<Option<&[u8]>, ReadError> {
        if self.finished {
            return Ok(None);
        }
        let offset = self.offset;
        let place = self.header.place(offset);
        let Some((length, of)) = self.head(&place)? else { return Ok(None) };
        self.body(&place, length)?;
        let end = offset + (HEAD_BYTES + length + CHECKSUM_BYTES) as u64;
        let payload = match of {
            Type::Plain => Some(&self.body[..]),
            Type::Sealed => Some(unseal(keyring, &place, &mut self.body, offset)?),
            Type::End if fill(&mut self.input, &mut [0])? > 0 => {
                return Err(ReadError::Corrupt { offset: end, what: "something follows the end mark" });
            }
            Type::End => None,
        };
        (self.offset, self.finished) = (end, of == Type::End);
        Ok(payload)
    }

    fn head(&mut self, place: &Place) -> Result<Option<(usize, Type)>, ReadError> {
        let offset = self.offset;
        let mut head = [0; HEAD_BYTES];
        match fill(&mut self.input, &mut head)? {
            0 if !self.header.kind().needs_end_mark() => return Ok(None),
            HEAD_BYTES => {}
            _ => return Err(ReadError::Torn { offset }),
        }
        let Some((length, of)) = place.parse(&head) else {
            return Err(if only_zeros(&mut self.input)? {
                ReadError::Torn { offset }
            } else {
                ReadError::Corrupt { offset, what: "a block's head is damaged" }
            });
        };
        let most = match of {
            Type::Plain => self.max_block_bytes,
            Type::Sealed => self.max_block_bytes.saturating_add(SEAL_BYTES),
            Type::End => 0,
        };
        if length > most {
            return Err(ReadError::Corrupt { offset, what: "a block is longer than allowed" });
        }
        Ok(Some((length, of)))
    }

    fn body(&mut self, place: &Place, length: usize) -> Result<(), ReadError> {
        let offset = self.offset;
        self.body.clear();
        self.body.shrink_to(length.max(STEP_BYTES));
        while self.body.len() < length {
            let have = self.body.len();
            let more = (length - have).min(have.max(STEP_BYTES));
            self.body.reserve_exact(more);
            self.body.resize(have + more, 0);
            if fill(&mut self.input, &mut self.body[have..])? < more {
                return Err(ReadError::Torn { offset });
            }
        }
        let mut checksum = [0; CHECKSUM_BYTES];
        if fill(&mut self.input, &mut checksum)? < CHECKSUM_BYTES {
            return Err(ReadError::Torn { offset });
        }
        if checksum == place.checksum(&self.body) {
            Ok(())
        } else if only_zeros(&mut checksum.as_slice().chain(&mut self.input))? {
            Err(ReadError::Torn { offset })
        } else {
            Err(ReadError::Corrupt { offset, what: "a block's checksum is wrong" })
        }
    }
}

fn unseal<'a>(
    keyring: Option<&Keyring>,
    place: &Place,
    body: &'a mut [u8],
    offset: u64,
) -> Result<&'a [u8], ReadError> {
    let opened = match keyring {
        Some(keyring) => keyring.open_in_place(place.bytes(), body),
        None => Err(Keyring::sealed_by(body).map_or(OpenError::Damaged, OpenError::MissingKey)),
    };
    opened.map_err(|error| match error {
        OpenError::MissingKey(fingerprint) => ReadError::MissingKey { offset, fingerprint },
        OpenError::Damaged => ReadError::Corrupt { offset, what: "a block's seal is broken" },
    })
}
