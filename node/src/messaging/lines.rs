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
}

fn first<'a>(table: &'a Table, name: &Name) -> Option<(u64, &'a Arc<Client>)> {
    let mut line = table.range((name.clone(), 0)..=(name.clone(), u64::MAX));
    line.next().map(|((_, number), client)| (*number, client))
}

impl Turn {
    pub fn take(session: &Session, kind: u8, keys: &[&[u8]]) -> Self {
        let (node, number) = (session.node, session.node.messaging.watchers.new_id());
        let names: Vec<Name> = keys.iter().map(|key| (session.db, kind, (*key).into())).collect();
        let places = names.iter().map(|name| ((name.clone(), number), session.client.clone()));
        node.messaging.lines.table.lock().extend(places);
        node.messaging.lines.clients.fetch_add(1, Relaxed);
        Self { node, number, names }
    }

    /// Whether the client is first in any of its lines. It is woken when that comes about.
    pub fn has_come(&self) -> bool {
        let table = self.node.messaging.lines.table.lock();
        self.names.iter().any(|name| first(&table, name).is_some_and(|(number, _)| number == self.number))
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
