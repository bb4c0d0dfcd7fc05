//! Makes one reply of the replies to the parts of a command.

use shoal_resp::{Protocol, Reply, parse_integer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// There is one part, or all say the same.
    First,
    Array,
    Sum,
    Least,
    /// No reply: the command is being run another way.
    Discard,
}

impl Merge {
    /// An error in any part is the reply.
    pub fn write<'a>(self, mut parts: impl ExactSizeIterator<Item = &'a [u8]> + Clone, out: &mut Vec<u8>) {
        let mut reply = Reply::new(out, Protocol::Resp2);
        if let Some(error) = parts.clone().find(|part| self != Self::Discard && part.starts_with(b"-")) {
            return reply.raw(error);
        }
        match self {
            Self::First => reply.raw(parts.next().unwrap_or_default()),
            Self::Array => {
                reply.array(parts.len());
                parts.for_each(|part| reply.raw(part));
            }
            Self::Discard => {}
            Self::Sum => reply.integer(parts.filter_map(Self::integer).sum()),
            Self::Least => reply.integer(parts.filter_map(Self::integer).min().unwrap_or(0)),
        }
    }

    pub fn integer(reply: &[u8]) -> Option<i64> {
        parse_integer(reply.strip_prefix(b":")?.strip_suffix(b"\r\n")?)
    }
}
