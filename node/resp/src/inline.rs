//! Splits a line as typed into telnet, with redis-cli's quoting.

use std::ops::Range;

use crate::{ProtocolError, Span};

/// Unquotes `buffer[line]` in place, which works because no escape is shorter than its byte.
pub(crate) fn split(
    buffer: &mut [u8],
    line: Range<usize>,
    spans: &mut Vec<Span>,
) -> Result<(), ProtocolError> {
    let (buffer, mut read) = (&mut buffer[..line.end], line.start);
    loop {
        read += buffer[read..].iter().take_while(|byte| byte.is_ascii_whitespace()).count();
        if read == buffer.len() {
            return Ok(());
        }
        let (start, mut write, mut quote) = (read, read, None);
        loop {
            let (byte, width) = match (quote, &buffer[read..]) {
                (Some(_), []) => return Err(ProtocolError::UnbalancedQuotes),
                (None, []) => break,
                (None, [byte, ..]) if byte.is_ascii_whitespace() => break,
                (None, [byte @ (b'"' | b'\''), ..]) => {
                    (quote, read) = (Some(*byte), read + 1);
                    continue;
                }
                (Some(open), [byte, after @ ..]) if *byte == open => {
                    if after.first().is_some_and(|next| !next.is_ascii_whitespace()) {
                        return Err(ProtocolError::UnbalancedQuotes);
                    }
                    read += 1;
                    break;
                }
                (Some(b'"'), [b'\\', escaped, after @ ..]) => unescape(*escaped, after),
                (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
                (_, [byte, ..]) => (*byte, 1),
            };
            buffer[write] = byte;
            (write, read) = (write + 1, read + width);
        }
        spans.push(Span::new(start..write));
    }
}

/// The byte that an escape stands for, and the escape's length.
fn unescape(escaped: u8, after: &[u8]) -> (u8, usize) {
    let digit = |index: usize| char::from(*after.get(index)?).to_digit(16);
    match (escaped, digit(0), digit(1)) {
        (b'x', Some(high), Some(low)) => ((high << 4 | low) as u8, 4),
        (b'n', ..) => (b'\n', 2),
        (b'r', ..) => (b'\r', 2),
        (b't', ..) => (b'\t', 2),
        (b'b', ..) => (8, 2),
        (b'a', ..) => (7, 2),
        _ => (escaped, 2),
    }
}
