//! Internal commands that are addressed to a node rather than to a vnode.

use std::time::Duration;

use shoal_map::NodeId;
use shoal_replication::wire::{Malformed, Reader, put_bytes};
use shoal_resp::{Args, Protocol, Reply, Value};

use super::Forwarded;
use super::request::next_span;
use super::tracker::{Event, Tracker};
use crate::cluster::Cluster;
use crate::commands::{self, Error, Handler};
use crate::node::Node;

fn encode(words: &[&[u8]]) -> Vec<u8> {
    let mut body = Vec::new();
    words.iter().for_each(|word| put_bytes(&mut body, word));
    body
}

/// An argument made with `u64::to_le_bytes`.
pub fn number(argument: &[u8]) -> Result<u64, Error> {
    argument.try_into().map(u64::from_le_bytes).map_err(|_| Error::NOT_AN_INTEGER)
}

/// Runs a command on one peer, in order with everything else on the link, and expects no reply.
pub fn tell(node: &Node, to: NodeId, words: &[&[u8]]) {
    if let Some(cluster) = &node.cluster {
        let body = encode(words);
        cluster.peers.queue(to, |out| Forwarded::Call { id: 0, body: &body }.encode(out));
    }
}

pub fn tell_peers(node: &Node, words: &[&[u8]]) {
    let peers = node.cluster.as_ref().map(|cluster| cluster.peers.present()).unwrap_or_default();
    peers.iter().for_each(|peer| tell(node, peer, words));
}

/// Runs a command on this node and on every peer within reach, and returns the RESP3 replies of
/// those that answered, this node's first.
pub async fn ask_nodes(node: &'static Node, words: &[&[u8]]) -> Vec<Value> {
    ask_nodes_within(node, words, node.hold_limit()).await
}

/// For questions that should not wait until a silent peer is given up on.
pub const PROMPT: Duration = Duration::from_secs(2);

pub async fn ask_nodes_within(node: &'static Node, words: &[&[u8]], limit: Duration) -> Vec<Value> {
    call_nodes(node, words, limit, false).await
}

/// As [`ask_nodes`], for a command that peers who are silent just now must run too. They are not
/// waited for.
pub async fn inform_nodes(node: &'static Node, words: &[&[u8]]) -> Vec<Value> {
    call_nodes(node, words, node.hold_limit(), true).await
}

async fn call_nodes(node: &'static Node, words: &[&[u8]], limit: Duration, silent_too: bool) -> Vec<Value> {
    let (body, mut tracker) = (encode(words), Tracker::default());
    if let Some(cluster) = &node.cluster {
        // A new node may have subscribers a moment before it has its links.
        while cluster.peers.awaits_newcomer() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        let reachable = cluster.peers.reachable();
        if silent_too {
            (cluster.peers.present() - reachable).iter().for_each(|peer| tell(node, peer, words));
        }
        for peer in reachable.iter() {
            cluster.peers.forward(peer, true, tracker.ticket(0), |id, out| {
                Forwarded::Call { id, body: &body }.encode(out)
            });
        }
    }
    let own = run(node, node.id(), &body).unwrap_or_default();
    let responses = tracker.collect(limit).await.into_iter().filter_map(|(_, event)| match event {
        Event::Response(bytes) => Some(bytes),
        _ => None,
    });
    std::iter::once(own.into()).chain(responses).filter_map(|bytes| Value::read(&mut &bytes[..])).collect()
}

pub fn ask_self(node: &'static Node, words: &[&[u8]]) -> Option<Value> {
    Value::read(&mut &run(node, node.id(), &encode(words)).ok()?[..])
}

/// A peer's call. An `id` of zero wants no reply.
pub fn answer(
    node: &'static Node,
    cluster: &Cluster,
    from: NodeId,
    id: u64,
    body: &[u8],
) -> Result<(), Malformed> {
    let reply = run(node, from, body)?;
    if id != 0 {
        cluster.peers.queue(from, |out| Forwarded::Response { id, body: &reply }.encode(out));
    }
    Ok(())
}

fn run(node: &'static Node, from: NodeId, buffer: &[u8]) -> Result<Vec<u8>, Malformed> {
    let (mut input, mut spans, mut out) = (Reader(buffer), Vec::new(), Vec::new());
    while !input.is_empty() {
        spans.push(next_span(buffer, &mut input)?);
    }
    let args = Args { buffer, spans: &spans };
    let command = commands::find(args.get(0).ok_or(Malformed)?).filter(|command| command.accepts(args.len()));
    let outcome = match command.map(|command| command.handler) {
        Some(Handler::Node(handler)) => handler(node, from, args, &mut Reply::new(&mut out, Protocol::Resp3)),
        _ => Err(Error::unknown_command(args)),
    };
    if let Err(error) = outcome {
        out.clear();
        error.write(&mut Reply::new(&mut out, Protocol::Resp3));
    }
    Ok(out)
}
