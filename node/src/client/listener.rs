//! Accepts connections, up to the limit.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

use super::connection::Connection;
use super::{Port, Session};
use crate::node::Node;
use crate::stats::Counter;

const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);
/// Finds clients whose host has vanished, as Redis's `tcp-keepalive` does.
const KEEPALIVE: Duration = Duration::from_secs(300);

pub async fn next_connection(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_BACKOFF).await;
            }
        }
    }
}

pub async fn accept(node: &'static Node, listener: TcpListener, port: Port) {
    loop {
        let (stream, _) = next_connection(&listener).await;
        let Some(client) = node.clients.admit(node) else {
            node.stats.add(Counter::RejectedConnections, 1);
            let _client_may_have_gone = refuse(stream);
            continue;
        };
        node.stats.add(Counter::Connections, 1);
        tokio::spawn(async move {
            let keepalive = socket2::TcpKeepalive::new().with_time(KEEPALIVE);
            if stream
                .set_nodelay(true)
                .and(socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive))
                .is_ok()
            {
                let _client_may_have_gone =
                    Connection::new(stream, Session::new(node, client.clone(), port)).run().await;
            }
            node.clients.remove(&client);
        });
    }
}

fn refuse(stream: TcpStream) -> std::io::Result<usize> {
    let mut stream = stream.into_std()?;
    stream.write_all(b"-ERR max number of clients reached\r\n")?;
    // Closing with unread input would reset the connection, and could discard the error.
    stream.read(&mut [0; 1024])
}
