//! Compression of values: lz4 as they are written, zstd once they are cold.

use std::cell::RefCell;

use lz4_flex::block::{self, CompressTable};

/// Longer values stay plain: packing one, and unpacking it for every read, would stall its vnode.
pub const MAX_LZ4_BYTES: usize = 4 << 20;
pub const MAX_ZSTD_BYTES: usize = 256 << 10;
const ZSTD_LEVEL: i32 = 3;
/// A thread keeps its buffer between values only up to this size.
const KEPT_BUFFER_BYTES: usize = 256 << 10;
/// After this many failures in a row, only one in this many values that look random is tried.
const PATIENCE: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Plain,
    Lz4,
    Zstd,
}

impl Codec {
    #[inline]
    pub fn from_bits(bits: u16) -> Self {
        match bits {
            1 => Self::Lz4,
            2 => Self::Zstd,
            _ => Self::Plain,
        }
    }
}

#[derive(Default)]
struct Packer {
    table: CompressTable,
    buffer: Vec<u8>,
    failures: u32,
}

thread_local! {
    static PACKER: RefCell<Packer> = RefCell::default();
    static ZSTD_PACKER: RefCell<zstd::bulk::Compressor<'static>> =
        RefCell::new(zstd::bulk::Compressor::new(ZSTD_LEVEL).expect("the level is valid"));
    static ZSTD_UNPACKER: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

/// Whether going from one length to the other is worth the work on every read.
pub fn pays(before_len: usize, after_len: usize) -> bool {
    after_len + before_len / 8 + 16 <= before_len
}

/// Passes `store` the form in which a value that is being written should be kept.
pub fn with_packed<T>(value: &[u8], store: impl FnOnce(Codec, &[u8]) -> T) -> T {
    PACKER.with_borrow_mut(|packer| {
        let failures = packer.failures;
        packer.failures = failures.saturating_add(1) % (2 * PATIENCE);
        if failures >= PATIENCE {
            packer.failures |= PATIENCE;
            if failures > PATIENCE && looks_random(value) {
                return store(Codec::Plain, value);
            }
        }
        let room = block::get_maximum_output_size(value.len());
        if packer.buffer.len() < room {
            packer.buffer = vec![0; room];
        }
        let result = match block::compress_into_with_table(value, &mut packer.buffer, &mut packer.table) {
            Ok(len) if pays(value.len(), len) => {
                packer.failures = 0;
                store(Codec::Lz4, &packer.buffer[..len])
            }
            _ => store(Codec::Plain, value),
        };
        if room > KEPT_BUFFER_BYTES {
            packer.buffer = Vec::new();
        }
        result
    })
}

/// Among 64 bytes, text and structured data have about 25 different ones, base64 40 and noise 57.
fn looks_random(value: &[u8]) -> bool {
    const SAMPLES: usize = 64;
    let mut seen = [false; 256];
    for &byte in value.iter().step_by((value.len() / SAMPLES) | 1).take(SAMPLES) {
        seen[usize::from(byte)] = true;
    }
    seen.iter().map(|&seen| u8::from(seen)).sum::<u8>() >= 36
}

pub fn pack_zstd(value: &[u8]) -> Vec<u8> {
    ZSTD_PACKER.with_borrow_mut(|packer| packer.compress(value)).expect("the output has room for any input")
}

pub fn append_plain(codec: Codec, stored: &[u8], plain_len: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + plain_len, 0);
    let plain = &mut out[start..];
    let written = match codec {
        Codec::Zstd => ZSTD_UNPACKER.with_borrow_mut(|zstd| zstd.decompress_to_buffer(stored, plain)).ok(),
        _ => block::decompress_into(stored, plain).ok(),
    };
    assert_eq!(written, Some(plain_len), "a stored value is damaged");
}
