//! From a key to its vnode: Redis Cluster's CRC16 (XMODEM), hash tags included.

use crate::Vnode;

pub const VNODES: usize = 16384;

/// `TABLES[n][b]` is the CRC of byte `b` followed by `n` zero bytes, which lets eight bytes be
/// looked up at once instead of each waiting for the one before.
static TABLES: [[u16; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut byte = 0;
    while byte < 256 {
        let mut crc = (byte as u16) << 8;
        let mut bit = 0;
        while bit < 64 {
            crc = if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
            tables[bit / 8][byte] = crc;
            bit += 1;
        }
        byte += 1;
    }
    tables
};

#[inline]
fn crc16(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks::<8>();
    let crc = words.iter().fold(0, |crc: u16, word| {
        let word = (u64::from_be_bytes(*word) ^ u64::from(crc) << 48).to_le_bytes();
        TABLES.iter().zip(word).fold(0, |crc, (table, byte)| crc ^ table[usize::from(byte)])
    });
    rest.iter().fold(crc, |crc, &byte| crc << 8 ^ TABLES[0][usize::from((crc >> 8) as u8 ^ byte)])
}

#[inline]
fn has_open_brace(key: &[u8]) -> bool {
    const ONES: u64 = u64::MAX / 255;
    let (words, rest) = key.as_chunks::<8>();
    let in_word = |word: &[u8; 8]| {
        let zero_at_brace = u64::from_ne_bytes(*word) ^ (ONES * u64::from(b'{'));
        zero_at_brace.wrapping_sub(ONES) & !zero_at_brace & (ONES << 7) != 0
    };
    words.iter().any(in_word) || rest.contains(&b'{')
}

fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let after_open = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let tag = &after_open[..after_open.iter().position(|&byte| byte == b'}')?];
    (!tag.is_empty()).then_some(tag)
}

#[inline]
pub fn vnode_of(key: &[u8]) -> Vnode {
    let hashed = if has_open_brace(key) { hash_tag(key).unwrap_or(key) } else { key };
    Vnode(crc16(hashed) % VNODES as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_land_in_the_slots_that_redis_gives_them() {
        assert_eq!(crc16(b"123456789"), 0x31c3);
        assert_eq!(vnode_of(b"foo"), Vnode(12182));
        assert_eq!(vnode_of(b"somekey"), Vnode(11058));
        assert_eq!(vnode_of(b""), Vnode(0));
    }

    #[test]
    fn only_the_first_tag_counts_and_only_if_it_is_not_empty() {
        assert_eq!(vnode_of(b"a long prefix {foo}.{bar}"), vnode_of(b"foo"));
        assert_eq!(vnode_of(b"foo{{bar}}"), Vnode(crc16(b"{bar") % 16384));
        assert_eq!(vnode_of(b"foo{}{bar}"), Vnode(crc16(b"foo{}{bar}") % 16384));
        assert_eq!(vnode_of(b"foo{bar"), Vnode(crc16(b"foo{bar") % 16384));
    }

    #[test]
    fn words_and_single_bytes_give_the_same_checksum() {
        let bytes: Vec<u8> = (0..70u8).map(|n| n.wrapping_mul(151)).collect();
        for length in 0..bytes.len() {
            let bitwise = bytes[..length].iter().fold(0u16, |crc, &byte| {
                (0..8).fold(crc ^ u16::from(byte) << 8, |crc, _| crc << 1 ^ ((crc >> 15) * 0x1021))
            });
            assert_eq!(crc16(&bytes[..length]), bitwise);
        }
    }
}
