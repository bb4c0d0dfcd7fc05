//! Clients and the server, with the same limits and HTTP/2 settings at both ends.

use std::time::Duration;

use tokio::net::TcpListener;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint, Server};

use crate::Introduction;
use crate::proto::control_server::{Control, ControlServer};
use crate::proto::peer_server::{Peer, PeerServer};
use crate::proto::{control_client, peer_client};
use crate::tls::{self, Credentials};

/// The largest map or report. One in which no two vnodes are alike takes about a third of this.
pub const MAX_CONTROL_BYTES: usize = 4 << 20;
/// The largest frame of a link, which has room for the largest value.
pub const MAX_FRAME_BYTES: usize = 600 << 20;

/// What a sender may have in flight on one stream, and so what a receiver may have to buffer.
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
/// Larger than a stream's window, so that a link that waits for a map cannot block fetching it.
const CONNECTION_WINDOW_BYTES: u32 = 4 * STREAM_WINDOW_BYTES;
const HTTP2_FRAME_BYTES: u32 = 1 << 20;
const STREAMS_PER_CONNECTION: u32 = 32;
/// Pings only clear away connections whose other end has vanished. Heartbeats detect failures.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(20);

pub type ControlClient = control_client::ControlClient<InterceptedService<Channel, Introduction>>;
pub type PeerClient = peer_client::PeerClient<InterceptedService<Channel, Introduction>>;

pub fn control_client(channel: Channel, introduction: Introduction) -> ControlClient {
    control_client::ControlClient::with_interceptor(channel, introduction)
        .max_decoding_message_size(MAX_CONTROL_BYTES)
        .max_encoding_message_size(MAX_CONTROL_BYTES)
}

pub fn peer_client(channel: Channel, introduction: Introduction) -> PeerClient {
    peer_client::PeerClient::with_interceptor(channel, introduction)
        .max_decoding_message_size(MAX_FRAME_BYTES)
        .max_encoding_message_size(MAX_FRAME_BYTES)
}

/// Serves the peer port until dropped. Each handler must begin with [`crate::Identity::admit`].
pub async fn serve(
    listener: TcpListener,
    credentials: Credentials,
    control: impl Control,
    peer: impl Peer,
) -> Result<(), tonic::transport::Error> {
    let control = ControlServer::new(control)
        .max_decoding_message_size(MAX_CONTROL_BYTES)
        .max_encoding_message_size(MAX_CONTROL_BYTES);
    let peer = PeerServer::new(peer)
        .max_decoding_message_size(MAX_FRAME_BYTES)
        .max_encoding_message_size(MAX_FRAME_BYTES);
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(HTTP2_FRAME_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
        .add_service(control)
        .add_service(peer)
        .serve_with_incoming(tls::incoming(listener, &credentials))
        .await
}

pub(crate) fn endpoint() -> Endpoint {
    // The scheme keeps tonic from adding TLS of its own, and the host is never resolved.
    Endpoint::from_static("http://node.shoal.internal")
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(HTTP2_FRAME_BYTES)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .buffer_size(STREAMS_PER_CONNECTION as usize)
}
