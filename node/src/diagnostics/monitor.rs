//! Shows the commands that clients send to those who asked with `MONITOR`, on whichever node.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;
use shoal_resp::Args;

use super::redact;
use crate::client::{Body, Client, Port, Push, Session};
use crate::cluster::SharedNodeSet;
use crate::commands::{Command, Flags};
use crate::node::Node;
use crate::{clock, routing};

/// The rest of a longer command is left out.
const MAX_SHOWN_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Monitors {
    clients: RwLock<BTreeMap<u64, (Arc<Client>, Port)>>,
    /// Those with a monitor, this one among them. Gossip keeps it current.
    pub nodes: SharedNodeSet,
}

impl Monitors {
    pub fn add(&self, session: &Session) {
        self.clients.write().insert(session.client.id, (session.client.clone(), session.port));
    }

    pub fn remove(&self, client: &Client) {
        self.clients.write().remove(&client.id);
    }

    pub fn any_here(&self) -> bool {
        !self.clients.read().is_empty()
    }

    #[inline]
    pub fn any(&self) -> bool {
        !self.nodes.get().is_empty()
    }
}

pub fn show(session: &Session, from_script: bool, command: &Command, args: Args<'_>) {
    let (node, now) = (session.node, clock::unix_time());
    if !node.diagnostics.monitors.any() || command.flags.has(Flags::ADMIN) {
        return;
    }
    let source = if from_script { "lua".to_owned() } else { session.client.address() };
    let mut line =
        format!("+{}.{:06} [{} {source}]", now.as_secs(), now.subsec_micros(), session.db).into_bytes();
    for word in redact::shown(node, from_script, command, args) {
        let room = MAX_SHOWN_BYTES.saturating_sub(line.len());
        line.extend(b" \"");
        word.iter().take(room).for_each(|byte| escape(*byte, &mut line));
        if word.len() >= room {
            line.extend(b"...\"");
            break;
        }
        line.push(b'"');
    }
    line.extend(b"\r\n");
    // Replication matters more than a monitor does.
    let congested = node.cluster.as_ref().map(|cluster| cluster.peers.congested()).unwrap_or_default();
    for peer in (node.diagnostics.monitors.nodes.get() - congested).iter().filter(|peer| *peer != node.id()) {
        routing::tell(node, peer, &[b"node.monitored", &line]);
    }
    deliver(node, line, true);
}

fn escape(byte: u8, out: &mut Vec<u8>) {
    match byte {
        7 => out.extend(b"\\a"),
        8 => out.extend(b"\\b"),
        b'\'' => out.push(byte),
        _ => out.extend(byte.escape_ascii()),
    }
}

/// A monitor on the cluster port sees only its own node's clients.
pub fn deliver(node: &'static Node, line: Vec<u8>, from_here: bool) {
    let body = Body::new(&node.pool, line);
    for (client, port) in node.diagnostics.monitors.clients.read().values() {
        if from_here || *port == Port::Plain {
            client.push(node, Push::Monitored(body.clone()));
        }
    }
}
