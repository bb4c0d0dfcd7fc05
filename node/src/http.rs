//! The HTTP port: probes and metrics. One GET on each connection is all that it speaks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::cluster::Cluster;
use crate::node::Node;
use crate::{client, metrics};

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(2);

pub async fn serve(node: &'static Node, listener: TcpListener) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let (stream, _) = client::next_connection(&listener).await;
        tokio::spawn(async move {
            let _client_may_have_gone = tokio::time::timeout(TIMEOUT, answer(node, stream)).await;
            drop(slot);
        });
    }
}

async fn answer(node: &Node, mut stream: TcpStream) -> io::Result<()> {
    let mut request = Vec::with_capacity(MAX_REQUEST_BYTES);
    while request.len() < MAX_REQUEST_BYTES && !request.ends_with(b"\r\n\r\n") {
        if stream.read_buf(&mut request).await? == 0 {
            break;
        }
    }
    let mut words = request.split(|byte| matches!(byte, b' ' | b'?'));
    let (status, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/healthz")) => ("200 OK", "alive\n".to_owned()),
        (Some(b"GET"), Some(b"/readyz")) => match node.cluster.as_ref().map_or(Ok(()), Cluster::readiness) {
            Ok(()) => ("200 OK", "ready\n".to_owned()),
            Err(reason) => ("503 Service Unavailable", format!("{reason}\n")),
        },
        (Some(b"GET"), Some(b"/metrics")) => ("200 OK", metrics::render(node)),
        _ => ("404 Not Found", "GET /healthz, /readyz or /metrics\n".to_owned()),
    };
    let head = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
    let response = format!("HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(response.as_bytes()).await
}
