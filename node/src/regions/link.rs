//! Calls to a peer region. A connection carries one at a time, as compressed frames.
//!
//! ```text
//! frame: | stored length: 4 | plain length: 4 | LZ4 block |      An empty one says "still at work".
//! ```

use std::io;
use std::sync::Arc;
use std::time::Duration;

use shoal_api::tls::{RegionStream, call_region};
use shoal_replication::wire::Reader;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout};

use super::setup::Count;
use super::{Context, Peer};
use crate::node::Node;

/// The first byte of a call. These seven are all that a peer can ask for.
pub const MERGE: u8 = 0;
pub const MEET: u8 = 1;
pub const LIST: u8 = 2;
pub const CLOSE: u8 = 3;
pub const LAG: u8 = 4;
pub const INVALIDATE: u8 = 5;
/// As [`MERGE`], in a repair.
pub const FILL: u8 = 6;
/// The first byte of a reply. After the second comes a text.
pub const DONE: u8 = 0;
pub const FAILED: u8 = 1;

/// A connection that makes no progress for this long is given up.
const SILENCE: Duration = Duration::from_secs(8);
/// A callee closes a connection that is not used for this long, and a caller after half of it.
pub const IDLE: Duration = Duration::from_secs(120);
pub const RETRY: Duration = Duration::from_millis(500);
const STEP_BYTES: usize = 64 << 10;
const PROBLEM_BYTES: usize = 256;

/// Room for the largest value, and for what shares a frame with it.
pub fn max_frame_bytes(node: &Node) -> usize {
    node.limits.value_bytes() + (2 << 20)
}

pub async fn patiently<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let silent = |_| Err(io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {SILENCE:?}")));
    timeout(SILENCE, step).await.unwrap_or_else(silent)
}

/// Returns the bytes that it took.
pub async fn write_frame(stream: &mut RegionStream, plain: &[u8]) -> io::Result<usize> {
    let stored = if plain.is_empty() { Vec::new() } else { lz4_flex::compress(plain) };
    let lengths = [stored.len(), plain.len()].map(|length| (length as u32).to_le_bytes());
    let frame = [lengths.as_flattened(), &stored].concat();
    for step in frame.chunks(STEP_BYTES) {
        patiently(stream.write_all(step)).await?;
    }
    patiently(stream.flush()).await.map(|()| frame.len())
}

/// The stored and the plain length of the next frame.
pub async fn read_lengths(stream: &mut RegionStream, node: &Node) -> io::Result<[usize; 2]> {
    let lengths = [stream.read_u32_le().await? as usize, stream.read_u32_le().await? as usize];
    let limit = max_frame_bytes(node);
    if lengths[1] > limit || lengths[0] > lz4_flex::block::get_maximum_output_size(lengths[1]) {
        return Err(io::Error::other(format!("a frame is over the limit of {limit} bytes")));
    }
    Ok(lengths)
}

pub async fn read_body(stream: &mut RegionStream, [stored, plain]: [usize; 2]) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; stored];
    for step in bytes.chunks_mut(STEP_BYTES) {
        patiently(stream.read_exact(step)).await?;
    }
    if plain == 0 { Ok(Vec::new()) } else { lz4_flex::decompress(&bytes, plain).map_err(io::Error::other) }
}

pub struct Link {
    pub context: Context,
    pub peer: Arc<Peer>,
    /// What its bytes count as.
    count: Option<Count>,
    open: Option<Connection>,
}

struct Connection {
    stream: RegionStream,
    ca: Vec<u8>,
    /// The largest value that the peer takes.
    value_bytes: usize,
    used_at: Instant,
}

impl Connection {
    /// The next frame that is not empty, and the bytes that it took.
    async fn receive(&mut self, node: &Node) -> io::Result<(Vec<u8>, usize)> {
        loop {
            let lengths = patiently(read_lengths(&mut self.stream, node)).await?;
            let body = read_body(&mut self.stream, lengths).await?;
            if !body.is_empty() {
                return Ok((body, 8 + lengths[0]));
            }
        }
    }
}

impl Link {
    pub fn new(context: Context, peer: Arc<Peer>, count: Option<Count>) -> Self {
        Self { context, peer, count, open: None }
    }

    /// The largest value that can be sent.
    pub async fn value_bytes(&mut self) -> io::Result<usize> {
        let connection = self.connection().await?;
        Ok(self.open.insert(connection).value_bytes.min(self.context.node.limits.value_bytes()))
    }

    /// After a failure the next call dials again, and so may get to another of the peer's nodes.
    pub async fn call(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        let mut connection = self.connection().await?;
        let sent = write_frame(&mut connection.stream, request).await?;
        let (mut reply, received) = connection.receive(self.context.node).await?;
        self.count.inspect(|count| self.peer.count(*count, sent + received));
        if reply.remove(0) != DONE {
            let text = reply[..reply.len().min(PROBLEM_BYTES)].escape_ascii();
            return Err(io::Error::other(format!("the peer answered: {text}")));
        }
        self.open = Some(Connection { used_at: Instant::now(), ..connection });
        Ok(reply)
    }

    async fn connection(&mut self) -> io::Result<Connection> {
        let (context, name) = (&self.context, &self.peer.name);
        let ca =
            context.ca_of(name).ok_or_else(|| io::Error::other("this node does not have the peer's CA"))?;
        if let Some(open) = self.open.take().filter(|it| it.ca == ca && it.used_at.elapsed() < IDLE / 2) {
            return Ok(open);
        }
        let listed = context.setup.spec.regions.peers.iter().find(|peer| peer.name == *name);
        let address = listed.map_or("", |peer| &peer.address);
        let dial = async {
            let stream =
                patiently(call_region(address, [context.setup.name(), name], &context.tls_dir, &ca)).await?;
            let mut connection =
                Connection { stream, ca: ca.clone(), value_bytes: 0, used_at: Instant::now() };
            let (hello, _) = connection.receive(context.node).await?;
            connection.value_bytes = Reader(&hello).number().map_err(io::Error::other)?;
            Ok(connection)
        };
        dial.await.map_err(|error: io::Error| {
            let hint = match error.kind() {
                io::ErrorKind::UnexpectedEof => "; does the peer have that name, and list this region?",
                io::ErrorKind::InvalidData => "; does each region have the other's ca.crt?",
                _ => "",
            };
            io::Error::other(format!("cannot connect to {address}: {error}{hint}"))
        })
    }
}
