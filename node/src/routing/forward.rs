//! Forwarded requests and their responses on a link.

use std::time::Duration;

use shoal_map::Position;
use shoal_replication::Message;
use shoal_replication::wire::{Malformed, Reader, put_bytes, put_number, put_position};

use crate::hot::Grant;

const REQUESTS: u8 = Message::TAGS;
const RESPONSE: u8 = Message::TAGS + 1;
const CALL: u8 = Message::TAGS + 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forwarded<'a> {
    /// `body` is a series of [`Item`]s. The values in their replies may total `grant_bytes`.
    Requests { id: u64, grant_bytes: usize, body: &'a [u8] },
    /// `body` is the words of a command for the node itself.
    Call { id: u64, body: &'a [u8] },
    /// `body` has an [`Answer`] for each item, or the reply to a call.
    Response { id: u64, body: &'a [u8] },
}

impl<'a> Forwarded<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Requests { id, grant_bytes, body } => {
                out.push(REQUESTS);
                put_number(out, id);
                put_number(out, grant_bytes as u64);
                put_bytes(out, body);
            }
            Self::Call { id, body } | Self::Response { id, body } => {
                out.push(if matches!(self, Self::Call { .. }) { CALL } else { RESPONSE });
                put_number(out, id);
                put_bytes(out, body);
            }
        }
    }

    pub fn decode(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        match input.byte()? {
            REQUESTS => {
                Ok(Self::Requests { id: input.number()?, grant_bytes: input.number()?, body: input.bytes()? })
            }
            CALL => Ok(Self::Call { id: input.number()?, body: input.bytes()? }),
            RESPONSE => Ok(Self::Response { id: input.number()?, body: input.bytes()? }),
            _ => Err(Malformed),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<'a> {
    /// A follower that has got this far may answer.
    pub copy_from: Option<Position>,
    pub request: &'a [u8],
}

impl<'a> Item<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        put_optional_position(out, self.copy_from);
        put_bytes(out, self.request);
    }

    pub fn decode(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        Ok(Self { copy_from: optional_position(input)?, request: input.bytes()? })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer<'a> {
    Reply {
        bytes: &'a [u8],
        written: Option<Position>,
    },
    /// Not run. With the bytes that its reply needs, if that was the reason.
    Declined {
        needs_bytes: usize,
    },
    /// Run, but no quorum confirmed it.
    Unconfirmed,
    /// Not run. It waited for a load, which has ended.
    RunAgain,
    /// The reply to a read of a hot key.
    Lent {
        bytes: &'a [u8],
        grant: Grant,
    },
}

impl<'a> Answer<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Reply { bytes, written } => {
                out.push(0);
                put_bytes(out, bytes);
                put_optional_position(out, written);
            }
            Self::Declined { needs_bytes } => {
                out.push(1);
                put_number(out, needs_bytes as u64);
            }
            Self::Unconfirmed => out.push(2),
            Self::RunAgain => out.push(3),
            Self::Lent { bytes, grant } => {
                out.push(4);
                put_bytes(out, bytes);
                put_number(out, grant.lease.as_millis() as u64);
                out.push(grant.found.into());
            }
        }
    }

    pub fn decode(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        match input.byte()? {
            0 => Ok(Self::Reply { bytes: input.bytes()?, written: optional_position(input)? }),
            1 => Ok(Self::Declined { needs_bytes: input.number()? }),
            2 => Ok(Self::Unconfirmed),
            3 => Ok(Self::RunAgain),
            4 => Ok(Self::Lent {
                bytes: input.bytes()?,
                grant: Grant { lease: Duration::from_millis(input.number()?), found: input.byte()? != 0 },
            }),
            _ => Err(Malformed),
        }
    }
}

fn put_optional_position(out: &mut Vec<u8>, position: Option<Position>) {
    out.push(u8::from(position.is_some()));
    if let Some(position) = position {
        put_position(out, position);
    }
}

fn optional_position(input: &mut Reader<'_>) -> Result<Option<Position>, Malformed> {
    (input.byte()? != 0).then(|| input.position()).transpose()
}
