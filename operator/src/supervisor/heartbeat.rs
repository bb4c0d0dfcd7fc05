//! The connection to one node: reports come in, maps go out. Each node has a task of its own, so
//! one that hangs delays no other.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context as _;
use shoal_api::tls::{self, ConnectError, Credentials, Serving};
use shoal_api::{Callee, ControlClient, Identity, Introduction, control_client, peer_client, proto};
use shoal_map::{Epoch, Incarnation, Map, NodeId, Report, SecretValues};
use shoal_planner::{Link, Observation};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::Streaming;

use super::clock::AwakeClock;
use super::push::keep_pushing;

/// How long a call or a stream may stay silent. A host that restarts leaves its connections half
/// open, and only dialling again finds that out.
pub const PATIENCE: Duration = Duration::from_secs(3);
const PUSH_RETRY: Duration = Duration::from_millis(100);
/// A dying process may still accept a connection, so the attempts after the first follow quickly.
const SHORTEST_REDIAL: Duration = Duration::from_millis(2);
/// Being refused costs next to nothing, and a node that starts should be found at once.
const LONGEST_REDIAL_WHEN_REFUSED: Duration = Duration::from_millis(50);
const LONGEST_REDIAL: Duration = Duration::from_millis(500);

/// What all of a cluster's heartbeats share.
pub struct Context {
    pub identity: Identity,
    pub credentials: Credentials,
    pub clock: AwakeClock,
    /// The stored map.
    pub map: watch::Sender<Arc<proto::Map>>,
    pub secrets: watch::Receiver<SecretValues>,
    pub serving: watch::Receiver<Option<Serving>>,
    /// Told of what cannot wait for the next tick.
    pub news: Notify,
    pub history: Arc<super::history::Exchange>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub name: String,
    pub address: String,
}

/// Stops when dropped.
pub struct Heartbeat {
    node: Arc<Node>,
    _task: JoinSet<()>,
}

struct Node {
    context: Arc<Context>,
    target: Target,
    heard: Mutex<Heard>,
}

struct Heard {
    observation: Observation,
    /// On the awake clock.
    at: Duration,
}

impl Heartbeat {
    /// Keeps what `earlier` last heard at another address, and when.
    pub fn start(context: &Arc<Context>, id: NodeId, target: Target, earlier: Option<Self>) -> Self {
        let (report, at) = match earlier {
            Some(earlier) => {
                let heard = earlier.node.heard();
                (heard.observation.report.clone(), heard.at)
            }
            None => (None, context.clock.now()),
        };
        let heard = Mutex::new(Heard { observation: Observation { id, report, ..Default::default() }, at });
        let node = Arc::new(Node { context: context.clone(), target, heard });
        let mut task = JoinSet::new();
        if !node.target.address.is_empty() {
            super::spawn(&mut task, node.clone().keep_connected());
        }
        Self { node, _task: task }
    }

    pub fn target(&self) -> &Target {
        &self.node.target
    }

    pub fn observe(&self, now: Duration) -> Observation {
        let heard = self.node.heard();
        Observation { silence: now.saturating_sub(heard.at), ..heard.observation.clone() }
    }

    pub async fn fetch_map(&self) -> anyhow::Result<Map> {
        let channel = tls::connect(&self.node.target.address, &self.node.context.credentials).await?;
        let mut client = peer_client(channel, self.node.introduction(None));
        let map = timeout(PATIENCE, client.fetch_map(proto::FetchMapRequest {})).await??;
        Ok(map.into_inner().try_into()?)
    }
}

impl Node {
    fn heard(&self) -> MutexGuard<'_, Heard> {
        self.heard.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn introduction(&self, incarnation: Option<Incarnation>) -> Introduction {
        self.context.identity.calling(Callee { name: self.target.name.clone(), incarnation })
    }

    async fn keep_connected(self: Arc<Self>) {
        let mut delay = Duration::ZERO;
        let mut last_complaint = String::new();
        loop {
            let started = Instant::now();
            let Err(error) = self.converse().await;
            let (link, longest) = match error.downcast_ref() {
                Some(ConnectError::Refused) => (Link::Refused, LONGEST_REDIAL_WHEN_REFUSED),
                _ => (Link::Unreachable, LONGEST_REDIAL),
            };
            let before = std::mem::replace(&mut self.heard().observation.link, link);
            if before != link {
                self.context.news.notify_one();
            }
            let complaint = format!("{error:#}");
            if link == Link::Unreachable && complaint != last_complaint {
                tracing::info!(node = self.target.name, error = complaint, "no heartbeat");
            }
            last_complaint = complaint;

            if before == Link::Open {
                delay = Duration::ZERO;
            }
            // Only a stream that lasted earns a dial without any pause, or a node that closes
            // every stream would be dialled in a tight loop.
            if before != Link::Open || started.elapsed() < LONGEST_REDIAL_WHEN_REFUSED {
                delay = (delay * 2).clamp(SHORTEST_REDIAL, longest);
                sleep(delay).await;
            }
        }
    }

    /// Lasts as long as one connection, and so concerns one incarnation.
    async fn converse(&self) -> anyhow::Result<Infallible> {
        let channel = tls::connect(&self.target.address, &self.context.credentials).await?;
        let mut client = control_client(channel.clone(), self.introduction(None));
        let mut reports = timeout(PATIENCE, client.watch(proto::WatchRequest {})).await??.into_inner();
        let (incarnation, epoch) = self.hear(&mut reports).await?;
        let listen = async {
            loop {
                self.hear(&mut reports).await?;
            }
        };
        let client = control_client(channel, self.introduction(Some(incarnation)));
        tokio::select! {
            ended = listen => ended,
            ended = self.push_secrets(client.clone()) => ended,
            ended = self.context.history.serve(client.clone()) => ended,
            ended = self.push_certificates(client.clone()) => ended,
            ended = self.push_maps(client, epoch) => ended,
        }
    }

    async fn hear(&self, reports: &mut Streaming<proto::Report>) -> anyhow::Result<(Incarnation, Epoch)> {
        let report = timeout(PATIENCE, reports.message()).await.context("the stream fell silent")??;
        let report = Report::try_from(report.context("the node ended the stream")?)?;
        let sender = (report.incarnation, report.epoch);
        let mut heard = self.heard();
        if is_news(&heard.observation, &report) {
            self.context.news.notify_one();
        }
        heard.observation.hear(report);
        heard.at = self.context.clock.now();
        Ok(sender)
    }

    async fn push_secrets(&self, client: ControlClient) -> anyhow::Result<Infallible> {
        let request = |secrets: &SecretValues| {
            Some(proto::PushSecretsRequest::from(secrets.clone())).filter(|it| !it.values.is_empty())
        };
        let push = |mut client: ControlClient, request: proto::PushSecretsRequest| async move {
            client.push_secrets(request).await
        };
        keep_pushing(client, self.context.secrets.clone(), request, push).await
    }

    async fn push_certificates(&self, client: ControlClient) -> anyhow::Result<Infallible> {
        let request = |serving: &Option<Serving>| serving.clone().map(proto::PushCertificatesRequest::from);
        let push = |mut client: ControlClient, request: proto::PushCertificatesRequest| async move {
            client.push_certificates(request).await
        };
        keep_pushing(client, self.context.serving.clone(), request, push).await
    }

    async fn push_maps(&self, mut client: ControlClient, mut accepted: Epoch) -> anyhow::Result<Infallible> {
        let mut maps = self.context.map.subscribe();
        let mut complained_of = 0;
        loop {
            // The node may have fetched a later map from a peer.
            let reported = self.heard().observation.report.as_ref().map(|report| report.epoch);
            accepted = accepted.max(reported.unwrap_or_default());
            let map = maps.borrow_and_update().clone();
            if map.epoch <= accepted.0 {
                maps.changed().await?;
                continue;
            }
            let push = client.push_map(proto::PushMapRequest { map: Some(proto::Map::clone(&map)) });
            let timed_out = |_| Err(tonic::Status::deadline_exceeded("no answer"));
            match timeout(PATIENCE, push).await.unwrap_or_else(timed_out) {
                Ok(response) => accepted = Epoch(response.into_inner().epoch),
                Err(error) if complained_of != map.epoch => {
                    complained_of = map.epoch;
                    tracing::info!(node = self.target.name, epoch = map.epoch, %error, "a map was not taken");
                }
                Err(_) => {}
            }
            if accepted.0 < map.epoch {
                // A later map ends the wait.
                let _ = timeout(PUSH_RETRY, maps.changed()).await;
            }
        }
    }
}

/// Sizes and timings differ in every report, and can wait for the tick.
fn is_news(known: &Observation, new: &Report) -> bool {
    let Some(last) = known.report.as_ref().filter(|_| known.link == Link::Open) else { return true };
    (last.incarnation, last.epoch, last.stopping) != (new.incarnation, new.epoch, new.stopping)
        || last.unsettled != new.unsettled
        || last.holdings != new.holdings
        || last.disk != new.disk
        || !last.peers.iter().map(|peer| peer.node).eq(new.peers.iter().map(|peer| peer.node))
}
