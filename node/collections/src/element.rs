//! One member, field, value or score, and its encoding. The first byte says what follows:
//!
//! | first byte | element |
//! | --- | --- |
//! | `00..80` | that many bytes |
//! | `80..f0` | an integer from 0 to 111 |
//! | `f0..f8` | an integer of 1 to 8 bytes |
//! | `f8`, `f9` | bytes, after a length of 2 or 4 bytes |
//! | `fa`, `fb` | a double: as 4 bytes of thousandths, or as it is |

use std::cmp::Ordering;
use std::ops::Deref;

use xxhash_rust::xxh3::xxh3_64_with_seed;

const SMALL: u8 = 0x80;
const INTEGER: u8 = 0xf0;
const LONG: u8 = 0xf8;
const HUGE: u8 = 0xf9;
const THOUSANDTHS: u8 = 0xfa;
const DOUBLE: u8 = 0xfb;
/// As long as `i64::MIN` is.
const DIGITS: usize = 20;

/// Each text and each score has one form, which [`Element::of`] and [`Element::of_score`] give.
#[derive(Clone, Copy, Debug)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
    /// Only ever a score.
    Double(f64),
}

impl PartialEq for Element<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (*self, *other) {
            // Every member of a set has an empty value, and `memcmp` is slow on a dangling pointer.
            (Self::Bytes([]), Self::Bytes(right)) => right.is_empty(),
            (Self::Bytes(left), Self::Bytes(right)) => left == right,
            (Self::Integer(left), Self::Integer(right)) => left == right,
            (Self::Double(left), Self::Double(right)) => left == right,
            _ => false,
        }
    }
}

/// An element as a client spelled it.
pub enum Text<'a> {
    Borrowed(&'a [u8]),
    Digits([u8; DIGITS], usize),
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Digits(digits, len) => &digits[..*len],
        }
    }
}

impl<'a> Element<'a> {
    pub const EMPTY: Self = Self::Bytes(b"");

    #[inline]
    pub fn of(text: &'a [u8]) -> Self {
        let canonical =
            text.len() <= DIGITS && matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
        let integer = canonical.then(|| str::from_utf8(text).ok()?.parse().ok()).flatten();
        integer.map_or(Self::Bytes(text), Self::Integer)
    }

    /// `score` is not NaN. Negative zero becomes zero.
    #[inline]
    pub fn of_score(score: f64) -> Self {
        if score as i64 as f64 == score { Self::Integer(score as i64) } else { Self::Double(score) }
    }

    #[inline]
    pub fn score(self) -> f64 {
        match self {
            Self::Integer(integer) => integer as f64,
            Self::Double(score) => score,
            Self::Bytes(_) => 0.0,
        }
    }

    /// Empty for a double: how a score is printed is up to the protocol.
    #[inline]
    pub fn text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text::Borrowed(bytes),
            Self::Integer(integer) => {
                let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; DIGITS]);
                let text = buffer.format(integer).as_bytes();
                digits[..text.len()].copy_from_slice(text);
                Text::Digits(digits, text.len())
            }
            Self::Double(_) => Text::Borrowed(b""),
        }
    }

    #[inline]
    pub(crate) fn cmp_text(self, other: Element<'_>) -> Ordering {
        match (self, other) {
            (Self::Bytes(left), Element::Bytes(right)) => left.cmp(right),
            (Self::Integer(left), Element::Integer(right)) if left == right => Ordering::Equal,
            _ => self.text().cmp(&other.text()),
        }
    }

    #[inline]
    pub(crate) fn hash(self, seed: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => xxh3_64_with_seed(bytes, seed),
            Self::Integer(integer) => xxh3_64_with_seed(&integer.to_le_bytes(), !seed),
            Self::Double(score) => xxh3_64_with_seed(&score.to_le_bytes(), seed.rotate_left(1)),
        }
    }

    /// The first byte, a number, how many of its bytes to write, and what comes after them.
    #[inline]
    fn parts(self) -> (u8, u64, usize, &'a [u8]) {
        match self {
            Self::Bytes(bytes) => match bytes.len() {
                len @ ..0x80 => (len as u8, 0, 0, bytes),
                len @ ..0x1_0000 => (LONG, len as u64, 2, bytes),
                len => (HUGE, len as u64, 4, bytes),
            },
            Self::Integer(small @ 0..0x70) => (SMALL + small as u8, 0, 0, b""),
            Self::Integer(integer) => {
                let width = (64 - (integer ^ integer >> 63).leading_zeros() as usize) / 8 + 1;
                (INTEGER + width as u8 - 1, integer as u64, width, b"")
            }
            Self::Double(score) => match (score * 1000.0 + 0.5f64.copysign(score)) as i32 {
                near if f64::from(near) / 1000.0 == score => (THOUSANDTHS, near as u64, 4, b""),
                _ => (DOUBLE, score.to_bits(), 8, b""),
            },
        }
    }

    /// The length of the encoding.
    #[inline]
    pub(crate) fn width(self) -> usize {
        let (_, _, number_bytes, tail) = self.parts();
        1 + number_bytes + tail.len()
    }

    /// Encodes into the start of `out`, and returns the rest.
    #[inline]
    pub(crate) fn write(self, out: &mut [u8]) -> &mut [u8] {
        let (head, number, number_bytes, tail) = self.parts();
        let (own, rest) = out.split_at_mut(1 + number_bytes + tail.len());
        own[0] = head;
        own[1..].iter_mut().zip(number.to_le_bytes()).take(number_bytes).for_each(|(to, byte)| *to = byte);
        own[1 + number_bytes..].copy_from_slice(tail);
        rest
    }

    pub(crate) fn append(self, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + self.width(), 0);
        self.write(&mut out[start..]);
    }

    /// `None` at the end of the input, and for what is not an element.
    #[inline(always)]
    pub(crate) fn take(input: &mut &'a [u8]) -> Option<Self> {
        match *input.split_off_first()? {
            len @ ..SMALL => input.split_off(..usize::from(len)).map(Self::Bytes),
            small @ ..INTEGER => Some(Self::Integer((small - SMALL).into())),
            head @ ..LONG => take_signed(input, usize::from(head - INTEGER) + 1).map(Self::Integer),
            head @ (LONG | HUGE) => {
                let len = take_unsigned(input, if head == LONG { 2 } else { 4 })?;
                input.split_off(..len as usize).map(Self::Bytes)
            }
            THOUSANDTHS => Some(Self::Double(take_signed(input, 4)? as f64 / 1000.0)),
            DOUBLE => Some(Self::Double(f64::from_bits(take_unsigned(input, 8)?))),
            _ => None,
        }
    }
}

#[inline]
fn take_unsigned(input: &mut &[u8], width: usize) -> Option<u64> {
    Some(input.split_off(..width)?.iter().rfold(0, |number, byte| number << 8 | u64::from(*byte)))
}

#[inline]
fn take_signed(input: &mut &[u8], width: usize) -> Option<i64> {
    let unused = 64 - 8 * width;
    Some((take_unsigned(input, width)? << unused) as i64 >> unused)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(element: Element<'_>, width: usize) {
        let mut encoded = Vec::new();
        element.append(&mut encoded);
        assert_eq!((Element::take(&mut &encoded[..]), encoded.len()), (Some(element), width));
        assert_eq!(Element::take(&mut &encoded[..width - 1]), None);
    }

    #[test]
    fn texts_come_back_as_they_were_spelled() {
        let long = ["x".repeat(127), "x".repeat(128), "x".repeat(65_536)];
        let integers =
            [("0", 1), ("111", 1), ("112", 2), ("-128", 2), ("128", 3), ("-9223372036854775808", 9)];
        let others = [("", 1), ("-0", 3), ("01", 3), ("+1", 3), ("1 ", 3), ("9223372036854775808", 20)];
        let long = [(&*long[0], 128), (&long[1], 131), (&long[2], 65_541)];
        for (text, width) in integers.into_iter().chain(others).chain(long) {
            check(Element::of(text.as_bytes()), width);
            assert_eq!(*Element::of(text.as_bytes()).text(), *text.as_bytes());
        }
    }

    #[test]
    fn scores_come_back_exactly() {
        let short = [(5.0, 1), (-12.34, 5), (0.001, 5), (1.7e12, 7)];
        for (score, width) in
            short.into_iter().chain([1e-4, 2f64.powi(63), 1e300, f64::INFINITY].map(|x| (x, 9)))
        {
            check(Element::of_score(score), width);
            assert_eq!(Element::of_score(score).score(), score);
        }
    }
}
