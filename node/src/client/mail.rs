//! What other tasks leave for a connection to send between its replies.

use std::collections::VecDeque;
use std::sync::Arc;

use shoal_resp::{Protocol, Reply};

use super::pool::OWN_BYTES;
use super::{Lease, Pool, Session};

/// Encoded bytes that many clients share. The pool is charged for them once.
#[derive(Debug)]
pub struct Body {
    bytes: Vec<u8>,
    _lease: Lease,
}

impl Body {
    pub fn new(pool: &'static Pool, bytes: Vec<u8>) -> Arc<Self> {
        let mut lease = Lease::new(pool);
        lease.settle(OWN_BYTES + bytes.capacity(), 0);
        Arc::new(Self { bytes, _lease: lease })
    }
}

#[derive(Debug)]
pub enum Push {
    /// A published message of this many elements.
    Message(usize, Arc<Body>),
    /// `None` for all keys.
    Invalidate(Option<Box<[u8]>>),
    RedirectBroken(u64),
    /// A line for `MONITOR`.
    Monitored(Arc<Body>),
}

/// What decides whether and how a connection gets a push.
#[derive(Clone, Copy)]
pub struct Reader {
    protocol: Protocol,
    subscribed: bool,
    monitoring: bool,
}

impl Reader {
    pub fn of(session: &Session) -> Self {
        Self {
            protocol: session.protocol,
            subscribed: session.is_subscribed(),
            monitoring: session.monitoring,
        }
    }
}

impl Push {
    pub fn bytes(&self) -> usize {
        const FRAMING_BYTES: usize = 64;
        FRAMING_BYTES
            + match self {
                Self::Message(_, body) | Self::Monitored(body) => body.bytes.len(),
                Self::Invalidate(key) => key.as_ref().map_or(0, |key| key.len()),
                Self::RedirectBroken(_) => 0,
            }
    }

    /// Writes nothing where the client would take it for the reply to a command.
    pub fn write(&self, reader: Reader, out: &mut Vec<u8>) {
        let (mut reply, resp3) = (Reply::new(out, reader.protocol), reader.protocol == Protocol::Resp3);
        match self {
            Self::Message(elements, body) if reader.subscribed => {
                reply.push(*elements);
                reply.raw(&body.bytes);
            }
            Self::Invalidate(key) if resp3 || reader.subscribed => {
                let words: &[&str] =
                    if resp3 { &["invalidate"] } else { &["message", "__redis__:invalidate"] };
                reply.push(words.len() + 1);
                words.iter().for_each(|word| reply.text(word));
                let Some(key) = key else { return reply.null() };
                reply.array(1);
                reply.bulk(key);
            }
            Self::RedirectBroken(id) if resp3 => {
                reply.push(2);
                reply.text("tracking-redir-broken");
                reply.count(*id as usize);
            }
            Self::Monitored(body) if reader.monitoring => reply.raw(&body.bytes),
            _ => {}
        }
    }
}

#[derive(Debug, Default)]
pub struct Inbox {
    pub pushes: VecDeque<Push>,
    pub bytes: usize,
    /// Some were dropped, so the connection has to close: its client would never know otherwise.
    pub overflowed: bool,
}
