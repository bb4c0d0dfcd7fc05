//! A command bound to one vnode, with the connection state that it depends on.

use shoal_map::{Consistency, NodeId, VNODES, Vnode};
use shoal_replication::wire::{Malformed, Reader, put_bytes, put_number};
use shoal_resp::{Args, Protocol, Span};
use shoal_store::{Key, KeyHash};

use super::Token;
use crate::commands::{self, Command, Flags};
use crate::limits::{DATABASES, MAX_KEY_BYTES};
use crate::node::Node;

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub command: &'static Command,
    pub args: Args<'a>,
    pub vnode: Vnode,
    /// Of the command's key.
    pub hash: KeyHash,
    pub db: u8,
    pub protocol: Protocol,
    pub consistency: Consistency,
    /// Of the transaction that has the vnode locked, if the request is a part of it.
    pub token: Option<Token>,
    /// The client's node wants to hear of the key's next change.
    pub interested: bool,
    /// A whole command, outside any transaction, script or `WATCH`, so a hot copy may answer it.
    pub lone: bool,
    pub author: Author,
}

/// Who made a request, where that matters: a caching client may ask not to hear of its own writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Author {
    pub node: NodeId,
    /// Zero for anybody.
    pub client: u64,
}

impl Author {
    pub fn client_at(self, node: NodeId) -> u64 {
        if self.node == node { self.client } else { 0 }
    }
}

impl<'a> Request<'a> {
    #[inline]
    pub fn key(&self) -> Key<'a> {
        Key { db: self.db, bytes: self.command.key(self.args), hash: self.hash }
    }

    /// Whether a follower may answer, where the consistency level allows it.
    #[inline]
    pub fn suits_any_copy(&self) -> bool {
        !self.command.flags.has(Flags::WRITE.and(Flags::PRIMARY)) && self.token.is_none() && !self.interested
    }

    /// Commands go by name, so that nodes of two releases understand each other.
    pub fn encode(&self, out: &mut Vec<u8>) {
        put_number(out, self.vnode.0.into());
        let consistency = match self.consistency {
            Consistency::Strong => 0,
            Consistency::Eventual => 1,
            Consistency::Weak => 2,
        };
        let switches = u8::from(self.protocol == Protocol::Resp3)
            | u8::from(self.interested) << 1
            | u8::from(self.lone) << 2;
        out.extend([self.db, switches, consistency, self.author.node.0]);
        put_number(out, self.author.client);
        put_number(out, self.token.map_or(0, |token| token.0));
        put_number(out, self.args.len() as u64);
        self.args.from(0).for_each(|argument| put_bytes(out, argument));
    }

    /// `None` for a command that this node cannot run, which a newer peer may know.
    pub fn decode(
        node: &Node,
        buffer: &'a [u8],
        spans: &'a mut Vec<Span>,
    ) -> Result<Option<Self>, Malformed> {
        let mut input = Reader(buffer);
        let vnode = Vnode(input.number()?);
        let db = input.byte()?;
        let switches = input.byte()?;
        let (interested, lone) = (switches & 2 != 0, switches & 4 != 0);
        let protocol = if switches & 1 == 0 { Protocol::Resp2 } else { Protocol::Resp3 };
        let consistency = match input.byte()? {
            1 => Consistency::Eventual,
            2 => Consistency::Weak,
            _ => Consistency::Strong,
        };
        let author = Author { node: NodeId(input.byte()?), client: input.number()? };
        let token = Some(Token(input.number()?)).filter(|token| token.0 != 0);
        if vnode.index() >= VNODES || db >= DATABASES {
            return Err(Malformed);
        }
        spans.clear();
        for _ in 0..input.number::<usize>()? {
            spans.push(next_span(buffer, &mut input)?);
        }
        let args = Args { buffer, spans };
        let named = args.get(0).and_then(commands::find);
        let is_container = named.is_some_and(|command| command.flags.has(Flags::CONTAINER));
        let command = if is_container { commands::resolve(args) } else { named }.filter(|command| {
            command.vnode_handler().is_some()
                && command.accepts(args.len())
                && command.key(args).len() <= MAX_KEY_BYTES
        });
        Ok(command.map(|command| {
            let hash = node.store.hash(command.key(args));
            Self { command, args, vnode, hash, db, protocol, consistency, token, interested, lone, author }
        }))
    }
}

/// Where the next argument of `input` lies in `buffer`, of which `input` is the rest.
#[inline]
pub(super) fn next_span(buffer: &[u8], input: &mut Reader<'_>) -> Result<Span, Malformed> {
    let length = input.bytes()?.len();
    let end = buffer.len() - input.0.len();
    Ok(Span::new(end - length..end))
}
