//! Writes a file, block by block.

use std::io::{self, Write};

use crate::block::Type;
use crate::{Header, Keyring, Kind, MAX_BLOCK_BYTES};

/// A block up to this size goes out in one write. No more than this is kept between blocks.
const BUFFER_BYTES: usize = 1 << 20;

/// Buffers nothing: when a call returns, `W` has the whole block. After an error part of a block may have been
/// written, so cut the output back to [`Writer::offset`] before writing more.
pub struct Writer<W> {
    output: W,
    header: Header,
    offset: u64,
    buffer: Vec<u8>,
}

impl<W: Write> Writer<W> {
    /// Writes the header. `version` is that of the blocks' contents, and `note` is for the caller.
    pub fn create(mut output: W, kind: Kind, version: u16, note: &[u8]) -> io::Result<Self> {
        let header = Header::new(kind, version, note)?;
        output.write_all(&header.encode())?;
        let offset = header.bytes();
        Ok(Self::resume(output, header, offset))
    }

    /// Goes on with a file that a reader found good up to `offset`, where `output` must now stand.
    pub fn resume(output: W, header: Header, offset: u64) -> Self {
        Writer { output, header, offset, buffer: Vec::new() }
    }

    /// Writes one block, sealed if there is a keyring.
    pub fn block(&mut self, payload: &[u8], keyring: Option<&Keyring>) -> io::Result<()> {
        if payload.len() > MAX_BLOCK_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a block is too long"));
        }
        match keyring {
            Some(keyring) => {
                self.put(Type::Sealed, &keyring.seal(self.header.place(self.offset).bytes(), payload))
            }
            None => self.put(Type::Plain, payload),
        }
    }

    /// Writes the end mark and flushes. Syncing is the caller's.
    pub fn finish(mut self) -> io::Result<W> {
        self.put(Type::End, &[])?;
        self.output.flush()?;
        Ok(self.output)
    }

    /// The file's length, up to the end of the last block that was written whole.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn get_ref(&self) -> &W {
        &self.output
    }

    fn put(&mut self, of: Type, body: &[u8]) -> io::Result<()> {
        let place = self.header.place(self.offset);
        let parts = [&place.head(body.len() as u32, of)[..], body, &place.checksum(body)];
        let bytes: usize = parts.iter().map(|part| part.len()).sum();
        if bytes <= BUFFER_BYTES {
            self.buffer.clear();
            self.buffer.reserve_exact(bytes);
            parts.iter().for_each(|part| self.buffer.extend_from_slice(part));
            self.output.write_all(&self.buffer)?;
        } else {
            parts.iter().try_for_each(|part| self.output.write_all(part))?;
        }
        self.offset += bytes as u64;
        Ok(())
    }
}
