//! An HTTP port for probes and metrics. One GET on each connection is all that it speaks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(2);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

pub enum Answer {
    Ok(String),
    Unavailable(String),
    NotFound(&'static str),
}

/// `route` is given the path without its query, or an empty one for anything but a GET.
pub async fn serve(listener: TcpListener, route: impl Fn(&[u8]) -> Answer + Clone + Send + 'static) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let route = route.clone();
                tokio::spawn(async move {
                    let _client_may_have_gone = tokio::time::timeout(TIMEOUT, answer(stream, route)).await;
                    drop(slot);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept on the HTTP port");
                tokio::time::sleep(ACCEPT_BACKOFF).await;
            }
        }
    }
}

async fn answer(mut stream: TcpStream, route: impl Fn(&[u8]) -> Answer) -> io::Result<()> {
    let mut request = Vec::with_capacity(MAX_REQUEST_BYTES);
    while request.len() < MAX_REQUEST_BYTES && !request.ends_with(b"\r\n\r\n") {
        if stream.read_buf(&mut request).await? == 0 {
            break;
        }
    }
    let target = request.strip_prefix(b"GET ").unwrap_or_default();
    let (status, body) =
        match route(target.split(|byte| matches!(byte, b' ' | b'?')).next().unwrap_or_default()) {
            Answer::Ok(body) => ("200 OK", body),
            Answer::Unavailable(body) => ("503 Service Unavailable", body),
            Answer::NotFound(body) => ("404 Not Found", body.to_owned()),
        };
    let head = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
    let response = format!("HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(response.as_bytes()).await
}
