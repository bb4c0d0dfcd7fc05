//! The order in which this node's blocked clients are served. Only the first in a key's line looks
//! at the key when it changes, so a push costs the same however many are waiting.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::client::{Client, Session};
use crate::node::Node;

/// The database, the type of value that is waited for, and the key.
type Name = (u8, u8, Arc<[u8]>);
type Table = BTreeMap<(Name, u64), Arc<Client>>;

#[derive(Default)]
pub struct Lines {
    table: Mutex<Table>,
    clients: AtomicUsize,
}

impl Lines {
    pub fn blocked_clients(&self) -> usize {
        self.clients.load(Relaxed)
    }
}

/// A client's place in the line of each of its keys.
pub struct Turn {
    node: &'static Node,
    number: u64,
    names: Vec<Name>,
    /// In how many lines it was first when it last looked.
    claimed: usize,
}

fn first<'a>(table: &'a Table, name: &Name) -> Option<(u64, &'a Arc<Client>)> {
    let mut line = table.range((name.clone(), 0)..=(name.clone(), u64::MAX));
    line.next().map(|((_, number), client)| (*number, client))
}

impl Turn {
    /// Call it with the keys locked, after finding nothing in any of them.
    pub fn take(session: &Session, kind: u8, keys: &[&[u8]]) -> Self {
        let node = session.node;
        let names: Vec<Name> = keys.iter().map(|key| (session.db, kind, (*key).into())).collect();
        let mut table = node.messaging.lines.table.lock();
        let number = node.messaging.watchers.new_id();
        table.extend(names.iter().map(|name| ((name.clone(), number), session.client.clone())));
        node.messaging.lines.clients.fetch_add(1, Relaxed);
        let mut turn = Self { node, number, names, claimed: 0 };
        turn.claimed = turn.led(&table).count();
        turn
    }

    /// The keys, by index, in whose lines the client is first. None ever drops out.
    fn led(&self, table: &Table) -> impl Iterator<Item = usize> {
        let is_first = |name| first(table, name).is_some_and(|(number, _)| number == self.number);
        (0..self.names.len()).filter(move |index| is_first(&self.names[*index]))
    }

    /// Whether the client should look again, given whether a key has `changed`. It is woken when it
    /// gets to the front of a line, since those before it may have left something.
    pub fn has_come(&self, changed: bool) -> bool {
        let led = self.led(&self.node.messaging.lines.table.lock()).count();
        led > self.claimed || (changed && led > 0)
    }

    /// The keys, by index, that the client may take from now.
    pub fn claim(&mut self) -> Vec<usize> {
        let led: Vec<usize> = self.led(&self.node.messaging.lines.table.lock()).collect();
        self.claimed = led.len();
        led
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.node.messaging.lines.clients.fetch_sub(1, Relaxed);
        let mut table = self.node.messaging.lines.table.lock();
        for name in &self.names {
            table.remove(&(name.clone(), self.number));
            first(&table, name).iter().for_each(|(_, next)| next.wake());
        }
    }
}
