//! A client of a node's plain port, for backups and the kubectl plugin.

mod connection;
mod dial;

pub use connection::Connection;
pub(crate) use connection::FOREIGN;
pub use dial::{Duplex, Tls, dial, read_pem};
