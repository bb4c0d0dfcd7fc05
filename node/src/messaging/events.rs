//! Keyspace notifications. A key's primary publishes them to the whole cluster.

use super::{Kind, Parameter, publish};
use crate::node::Node;
use crate::routing;

/// The letters of `notify-keyspace-events`, in the order that Redis prints them. Streams, modules,
/// misses and new keys have no events here, but settings that name them are accepted.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
const ALL: &[u8] = b"g$lshzxetd";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Class {
    Generic = b'g',
    String = b'$',
    List = b'l',
    Set = b's',
    Hash = b'h',
    SortedSet = b'z',
    Expired = b'x',
    Evicted = b'e',
}

/// A value of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Classes(pub i64);

impl Classes {
    pub fn parse(letters: &[u8]) -> Option<Self> {
        let bits = |letter: &u8| match letter {
            b'A' => Self::parse(ALL).map(|all| all.0),
            _ => LETTERS.iter().position(|known| known == letter).map(|index| 1 << index),
        };
        letters.iter().try_fold(0, |sum, letter| Some(sum | bits(letter)?)).map(Self)
    }

    fn has(self, letter: u8) -> bool {
        Self::parse(&[letter]).is_some_and(|wanted| self.0 & wanted.0 == wanted.0)
    }

    pub fn letters(self) -> String {
        let rest = if self.has(b'A') { [b"A", &LETTERS[ALL.len()..]].concat() } else { LETTERS.to_vec() };
        rest.into_iter().filter(|letter| self.has(*letter)).map(char::from).collect()
    }
}

#[inline]
pub fn notify(node: &'static Node, class: Class, event: &str, db: u8, key: &[u8]) {
    let classes = Classes(node.messaging.parameters.get(Parameter::NotifyKeyspaceEvents));
    if classes.0 != 0 && classes.has(class as u8) {
        broadcast(node, classes, event.as_bytes(), db, key);
    }
}

#[cold]
fn broadcast(node: &'static Node, classes: Classes, event: &[u8], db: u8, key: &[u8]) {
    for (letter, space, suffix, message) in [(b'K', "keyspace", key, event), (b'E', "keyevent", event, key)] {
        if classes.has(letter) {
            let channel = [format!("__{space}@{db}__:").as_bytes(), suffix].concat();
            publish(node, Kind::Channel, &channel, message);
            routing::tell_peers(node, &[b"node.publish", b"", &channel, message]);
        }
    }
}
