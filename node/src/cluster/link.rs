//! Keeps a gRPC stream under the link to one peer. Of each pair, the node with the lower id dials.

use std::pin::Pin;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::Context as _;
use futures::Stream;
use shoal_api::{Callee, PeerClient, peer_client, proto, tls};
use shoal_map::Member;
use shoal_replication::Frame;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};
use tonic::Streaming;

use super::peers::Connection;
use super::{Cluster, inbound};
use crate::node::Node;

const MIN_REDIAL: Duration = Duration::from_millis(5);
const MAX_REDIAL: Duration = Duration::from_millis(250);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// Smaller frames gain too little from compression.
const COMPRESS_BYTES: usize = 16 << 10;
/// After a frame that did not shrink by an eighth, this many are not tried.
const SKIPPED_AFTER_FAILURE: u8 = 32;

/// A stream that the peer has opened, and the way to give it this node's frames.
pub struct Accepted {
    pub inbound: Streaming<proto::Frame>,
    pub outbound: oneshot::Sender<Outbound>,
}

/// Runs until the peer leaves the map.
pub async fn keep(
    node: &'static Node,
    cluster: &'static Cluster,
    member: Member,
    mut accepted: mpsc::Receiver<Accepted>,
) {
    if cluster.me() < member.id {
        let mut pause = MIN_REDIAL;
        loop {
            let start = Instant::now();
            let Err(error) = dial(node, cluster, &member).await;
            if start.elapsed() > HANDSHAKE_TIMEOUT + MAX_REDIAL {
                tracing::info!(peer = member.name, error = format!("{error:#}"), "lost the link");
                pause = MIN_REDIAL;
            }
            sleep(pause).await;
            pause = (2 * pause).min(MAX_REDIAL);
        }
    }
    let mut next = accepted.recv().await;
    while let Some(Accepted { inbound, outbound }) = next {
        let Some(open) = Open::new(cluster, &member) else { return };
        let _peer_may_have_gone = outbound.send(open.outbound(node));
        next = tokio::select! {
            newer = accepted.recv() => newer,
            Err(error) = inbound::read(node, cluster, &member, open.connection, inbound) => {
                tracing::info!(peer = member.name, error = format!("{error:#}"), "lost the link");
                drop(open);
                accepted.recv().await
            }
        };
    }
}

pub async fn client(cluster: &Cluster, member: &Member) -> anyhow::Result<PeerClient> {
    let channel = tls::connect(&member.peer_address, &cluster.credentials).await?;
    let callee = Callee { name: member.name.clone(), incarnation: Some(member.incarnation) };
    Ok(peer_client(channel, cluster.identity.calling(callee)))
}

async fn dial(
    node: &'static Node,
    cluster: &'static Cluster,
    member: &Member,
) -> anyhow::Result<std::convert::Infallible> {
    let mut client = client(cluster, member).await?;
    let open = Open::new(cluster, member).context("the peer has left the map")?;
    let inbound = timeout(HANDSHAKE_TIMEOUT, client.link(open.outbound(node))).await??.into_inner();
    inbound::read(node, cluster, member, open.connection, inbound).await
}

/// Marks the peer as disconnected however its connection ends.
struct Open {
    cluster: &'static Cluster,
    connection: Connection,
}

impl Open {
    fn new(cluster: &'static Cluster, member: &Member) -> Option<Self> {
        Some(Self { cluster, connection: cluster.peers.connect(member)? })
    }

    fn outbound(&self, node: &'static Node) -> Outbound {
        Outbound { node, cluster: self.cluster, connection: self.connection, uncompressed_frames: 0 }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.cluster.peers.disconnect(self.connection);
        // The operator tells a crash from a partition by whether peers have lost their streams too.
        self.cluster.progress.notify_one();
    }
}

/// This node's frames. Whatever was queued while the last one was being sent goes into the next.
pub struct Outbound {
    node: &'static Node,
    cluster: &'static Cluster,
    connection: Connection,
    uncompressed_frames: u8,
}

impl Outbound {
    fn compress(&mut self, payload: &[u8]) -> Option<Vec<u8>> {
        if payload.len() < COMPRESS_BYTES || !self.node.settings().compression.enabled {
            return None;
        }
        if self.uncompressed_frames > 0 {
            self.uncompressed_frames -= 1;
            return None;
        }
        let compressed = lz4_flex::block::compress_prepend_size(payload);
        let pays = compressed.len() < payload.len() - payload.len() / 8;
        self.uncompressed_frames = if pays { 0 } else { SKIPPED_AFTER_FAILURE };
        pays.then_some(compressed)
    }
}

impl Stream for Outbound {
    type Item = proto::Frame;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<proto::Frame>> {
        self.cluster.peers.poll_frame(self.connection, context.waker()).map(|frame| {
            let Frame { header, payload } = frame?;
            let compressed = self.compress(&payload);
            Some(proto::Frame {
                epoch: self.cluster.sending_epoch.load(SeqCst),
                compressed: compressed.is_some(),
                payload: compressed.map_or(payload, Into::into),
                sequence: header.sequence,
                acknowledged: header.acknowledged,
                stamp: header.stamp,
                echo: header.echo,
            })
        })
    }
}
