//! A HyperLogLog in the string that Redis keeps one in, so that either can read the other's.
//!
//! ```text
//! | "HYLL" | 0 dense, 1 sparse | 3 unused | last count: 8, little-endian, top bit set if stale | body |
//! ```
//!
//! A dense body is 16384 registers of 6 bits, lowest bit first. A sparse one is a series of runs:
//! `00nnnnnn` and `01nnnnnn nnnnnnnn` are n + 1 zeros, and `1vvvvvnn` is n + 1 times v + 1.

use std::borrow::Cow;

use crate::commands::Error;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// The bits of a hash that are left to count zeros in.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;
const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
const MAX_SPARSE_BYTES: usize = 3000;
const MAX_SPARSE_RANK: u8 = 32;
const ENCODING_AT: usize = 4;
const STALE: u8 = 0x80;
const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff";

const INVALID: Error = Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");
const CORRUPT: Error = Error::fixed("INVALIDOBJ Corrupted HLL object detected");

/// A string whose header has been checked.
#[derive(Clone, Copy)]
pub struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    pub const EMPTY: Self = Self(EMPTY);

    pub fn new(value: &'a [u8]) -> Result<Self, Error> {
        match (value.get(..=ENCODING_AT), value.len()) {
            (Some(b"HYLL\0"), DENSE_BYTES) | (Some(b"HYLL\x01"), HEADER_BYTES..) => Ok(Self(value)),
            _ => Err(INVALID),
        }
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == 0
    }

    pub fn count(self) -> Result<i64, Error> {
        match i64::from_le_bytes(std::array::from_fn(|index| self.0[HEADER_BYTES - 8 + index])) {
            count @ 0.. => Ok(count),
            _ => Ok(Registers::of(self)?.estimate()),
        }
    }

    /// The string with these elements added, unless that changes nothing.
    pub fn with<'e>(self, elements: impl Iterator<Item = &'e [u8]>) -> Result<Option<Vec<u8>>, Error> {
        if !self.is_dense() {
            let (mut registers, mut changed) = (Registers::of(self)?, false);
            for (index, rank) in elements.map(place) {
                changed |= registers.0[index] < rank;
                registers.raise(index, rank);
            }
            return Ok(changed.then(|| registers.encode(self, false)));
        }
        let mut value = Cow::Borrowed(self.0);
        for (index, rank) in elements.map(place) {
            if dense_register(&value, index) < rank {
                set_dense_register(value.to_mut(), index, rank);
                value.to_mut()[HEADER_BYTES - 1] |= STALE;
            }
        }
        Ok(if let Cow::Owned(value) = value { Some(value) } else { None })
    }
}

/// Four registers share three bytes. Returns where those start, what they hold, and the shift.
fn dense_group(value: &[u8], index: usize) -> (usize, u32, usize) {
    let at = HEADER_BYTES + index / 4 * 3;
    (at, u32::from_le_bytes([value[at], value[at + 1], value[at + 2], 0]), index % 4 * 6)
}

fn dense_register(value: &[u8], index: usize) -> u8 {
    let (_, group, shift) = dense_group(value, index);
    (group >> shift & 63) as u8
}

fn set_dense_register(value: &mut [u8], index: usize, rank: u8) {
    let (at, group, shift) = dense_group(value, index);
    value[at..at + 3]
        .copy_from_slice(&(group & !(63 << shift) | u32::from(rank) << shift).to_le_bytes()[..3]);
}

pub struct Registers(Vec<u8>);

impl Registers {
    pub fn new() -> Self {
        Self(vec![0; REGISTERS])
    }

    fn of(sketch: Sketch<'_>) -> Result<Self, Error> {
        let mut registers = Self::new();
        registers.merge(sketch).map(|()| registers)
    }

    fn raise(&mut self, index: usize, rank: u8) {
        self.0[index] = self.0[index].max(rank);
    }

    pub fn merge(&mut self, sketch: Sketch<'_>) -> Result<(), Error> {
        if sketch.is_dense() {
            (0..REGISTERS).for_each(|index| self.raise(index, dense_register(sketch.0, index)));
            return Ok(());
        }
        let (mut body, mut start) = (sketch.0[HEADER_BYTES..].iter().map(|byte| usize::from(*byte)), 0);
        while let Some(code) = body.next() {
            let (rank, more) = match code >> 6 {
                0 => (0, code),
                1 => (0, (code & 63) << 8 | body.next().ok_or(CORRUPT)?),
                _ => ((code >> 2 & 31) as u8 + 1, code & 3),
            };
            let run = self.0.get_mut(start..=start + more).ok_or(CORRUPT)?;
            if rank > 0 {
                run.iter_mut().for_each(|register| *register = rank.max(*register));
            }
            start += more + 1;
        }
        if start == REGISTERS { Ok(()) } else { Err(CORRUPT) }
    }

    /// Under the header of `old`. Sparse while that is short, unless it must be `dense`.
    pub fn encode(&self, old: Sketch<'_>, dense: bool) -> Vec<u8> {
        let mut value = old.0[..HEADER_BYTES].to_vec();
        value[HEADER_BYTES - 1] |= STALE;
        if dense || !self.append_sparse(&mut value) {
            value.resize(DENSE_BYTES, 0);
            value[ENCODING_AT] = 0;
            self.0.iter().enumerate().for_each(|(index, rank)| set_dense_register(&mut value, index, *rank));
        }
        value
    }

    fn append_sparse(&self, value: &mut Vec<u8>) -> bool {
        for run in self.0.chunk_by(u8::eq) {
            match (run[0], run.len() - 1) {
                (0, more @ ..64) => value.push(more as u8),
                (0, more) => value.extend((0x4000 | more as u16).to_be_bytes()),
                (rank @ ..=MAX_SPARSE_RANK, _) => {
                    value.extend(run.chunks(4).map(|part| 0x80 | (rank - 1) << 2 | (part.len() - 1) as u8));
                }
                _ => return false,
            }
        }
        value.len() <= MAX_SPARSE_BYTES
    }

    /// Ertl's improved raw estimator, which needs no table of corrections.
    pub fn estimate(&self) -> i64 {
        let mut histogram = [0u32; 64];
        self.0.iter().for_each(|rank| histogram[usize::from(*rank)] += 1);
        let (m, histogram) = (REGISTERS as f64, histogram.map(f64::from));
        let saturated = m * tau((m - histogram[RANK_BITS + 1]) / m);
        let sum = histogram[1..=RANK_BITS].iter().rev().fold(saturated, |sum, count| (sum + count) * 0.5);
        (0.5 / std::f64::consts::LN_2 * m * m / (sum + m * sigma(histogram[0] / m))).round() as i64
    }
}

/// Adds terms until they no longer tell.
fn series(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let before = sum;
        sum += term();
        if sum == before {
            return sum;
        }
    }
}

fn sigma(mut x: f64) -> f64 {
    let mut weight = 0.5;
    if x == 1.0 {
        return f64::INFINITY;
    }
    series(x, || {
        (x, weight) = (x * x, weight * 2.0);
        x * weight
    })
}

fn tau(mut x: f64) -> f64 {
    let mut weight = 1.0;
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let sum = series(1.0 - x, || {
        (x, weight) = (x.sqrt(), weight * 0.5);
        -(1.0 - x).powi(2) * weight
    });
    sum / 3.0
}

/// An element's register, and the rank that it gives it.
fn place(element: &[u8]) -> (usize, u8) {
    let hash = murmur64a(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1)
}

/// MurmurHash64A, with Redis's seed.
fn murmur64a(bytes: &[u8]) -> u64 {
    let multiply = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, rest) = bytes.as_chunks();
    let mut hash = words.iter().fold(0xadc8_3b19 ^ multiply(bytes.len() as u64), |hash, word| {
        multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))))
    });
    if !rest.is_empty() {
        hash = multiply(hash ^ rest.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)));
    }
    fold(multiply(fold(hash)))
}
