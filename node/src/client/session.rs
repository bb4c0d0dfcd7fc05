//! What a connection has chosen for itself.

use std::sync::Arc;

use shoal_map::Consistency;
use shoal_resp::Protocol;

use super::Client;
use crate::node::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    /// Looks like one standalone Redis.
    Plain,
    /// Looks like a node of a Redis Cluster.
    Cluster,
}

impl Port {
    /// As `HELLO` and `INFO` name it.
    pub fn mode(self) -> &'static str {
        match self {
            Self::Plain => "standalone",
            Self::Cluster => "cluster",
        }
    }
}

pub struct Session {
    pub node: &'static Node,
    pub client: Arc<Client>,
    pub port: Port,
    pub authenticated: bool,
    pub protocol: Protocol,
    pub db: u8,
    /// `None` follows the spec.
    pub consistency: Option<Consistency>,
    pub name: Option<String>,
    /// Close after the replies so far, and read nothing more.
    pub quit: bool,
}

impl Session {
    pub fn new(node: &'static Node, client: Arc<Client>, port: Port) -> Self {
        let (authenticated, protocol) = (node.password.is_none(), Protocol::Resp2);
        Self {
            node,
            client,
            port,
            authenticated,
            protocol,
            db: 0,
            consistency: None,
            name: None,
            quit: false,
        }
    }

    #[inline]
    pub fn consistency(&self) -> Consistency {
        self.consistency
            .or_else(|| self.node.cluster.as_ref().map(|cluster| cluster.consistency()))
            .unwrap_or_default()
    }
}
