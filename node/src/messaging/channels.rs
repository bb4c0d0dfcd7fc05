//! This node's subscribers.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;
use shoal_resp::{Protocol, Reply};

use crate::client::{Body, Client, Push};
use crate::glob;
use crate::node::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    /// What turns `subscribe`, `unsubscribe` and `message` into this kind's words.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Channel => "",
            Self::Pattern => "p",
            Self::Shard => "s",
        }
    }

    pub fn from_prefix(prefix: &[u8]) -> Self {
        [Self::Pattern, Self::Shard]
            .into_iter()
            .find(|kind| kind.prefix().as_bytes() == prefix)
            .unwrap_or(Self::Channel)
    }
}

type Subscribers = BTreeMap<u64, Arc<Client>>;

#[derive(Default)]
pub struct Channels([RwLock<BTreeMap<Box<[u8]>, Subscribers>>; 3]);

impl Channels {
    pub fn subscribe(&self, kind: Kind, name: &[u8], client: &Arc<Client>) {
        self.0[kind as usize].write().entry(name.into()).or_default().insert(client.id, client.clone());
    }

    pub fn unsubscribe(&self, kind: Kind, name: &[u8], client: &Client) {
        let mut names = self.0[kind as usize].write();
        if names
            .get_mut(name)
            .is_some_and(|subscribers| subscribers.remove(&client.id).is_some() && subscribers.is_empty())
        {
            names.remove(name);
        }
    }

    pub fn subscribers(&self, kind: Kind, name: &[u8]) -> usize {
        self.0[kind as usize].read().get(name).map_or(0, Subscribers::len)
    }

    pub fn names(&self, kind: Kind, pattern: &[u8]) -> Vec<Box<[u8]>> {
        self.0[kind as usize].read().keys().filter(|name| glob::matches(pattern, name)).cloned().collect()
    }

    pub fn len(&self, kind: Kind) -> usize {
        self.0[kind as usize].read().len()
    }
}

/// Delivers to this node's subscribers, and returns their number. `kind` is not `Pattern`.
pub fn publish(node: &'static Node, kind: Kind, channel: &[u8], message: &[u8]) -> usize {
    let deliver = |subscribers: &Subscribers, words: &[&[u8]]| {
        let mut bytes = Vec::new();
        words.iter().for_each(|word| Reply::new(&mut bytes, Protocol::Resp2).bulk(word));
        let body = Body::new(&node.pool, bytes);
        let may_hear = |client: &&Arc<Client>| client.login.allows(|user| user.may_hear(channel, message));
        let hearers = subscribers.values().filter(may_hear);
        hearers.inspect(|client| client.push(node, Push::Message(words.len(), body.clone()))).count()
    };
    let channels = &node.messaging.channels.0;
    let word: &[u8] = if kind == Kind::Shard { b"smessage" } else { b"message" };
    let mut count = channels[kind as usize]
        .read()
        .get(channel)
        .map_or(0, |found| deliver(found, &[word, channel, message]));
    if kind == Kind::Channel {
        for (pattern, subscribers) in channels[Kind::Pattern as usize].read().iter() {
            if glob::matches(pattern, channel) {
                count += deliver(subscribers, &[b"pmessage", pattern, channel, message]);
            }
        }
    }
    count
}
