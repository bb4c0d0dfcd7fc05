//! The integers and byte strings that peer messages are made of.

use shoal_map::{Epoch, Offset, Position};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed peer message")]
pub struct Malformed;

/// Appends an LEB128 integer.
#[inline]
pub fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

#[inline]
pub fn put_position(out: &mut Vec<u8>, position: Position) {
    put_number(out, position.term.0);
    put_number(out, position.offset.0);
}

#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.0.split_off_first().copied().ok_or(Malformed)
    }

    #[inline]
    pub fn number<N: TryFrom<u64>>(&mut self) -> Result<N, Malformed> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return N::try_from(number).map_err(|_| Malformed);
            }
        }
        Err(Malformed)
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let length: usize = self.number()?;
        self.0.split_off(..length).ok_or(Malformed)
    }

    #[inline]
    pub fn position(&mut self) -> Result<Position, Malformed> {
        Ok(Position { term: Epoch(self.number()?), offset: Offset(self.number()?) })
    }
}
