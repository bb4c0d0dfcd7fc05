//! Questions about the server, which is the whole cluster on the plain port and one node on the
//! cluster port.

use std::time::Duration;

use shoal_resp::Value;

use super::Error;
use crate::client::{Port, Session};
use crate::node::Node;
use crate::routing::{PROMPT, ask_nodes_within, ask_self};

/// A node that does not answer within `limit` is left out.
pub async fn answers(session: &Session, words: &[&[u8]], limit: Duration) -> Vec<Value> {
    match session.port {
        Port::Plain => ask_nodes_within(session.node, words, limit).await,
        Port::Cluster => ask_self(session.node, words).into_iter().collect(),
    }
}

/// The answers that come promptly. The first error is this function's.
pub async fn survey(session: &Session, words: &[&[u8]]) -> Result<Vec<Value>, Error> {
    answers(session, words, PROMPT).await.into_iter().map(Error::check).collect()
}

pub async fn total(session: &Session, words: &[&[u8]]) -> Result<i64, Error> {
    Ok(survey(session, words).await?.iter().filter_map(Value::integer).sum())
}

/// The size of one node's answer, such that the asker can hold all of them, and copies.
pub fn allowance(node: &Node) -> usize {
    node.limits.output_bytes
        / 2
        / node.cluster.as_ref().map_or(1, |cluster| cluster.map().members.len().max(1))
}
