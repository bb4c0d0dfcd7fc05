//! Remembers which keys a cluster reads, for longer than its nodes live, and tells them what to warm.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use shoal_api::{ControlClient, proto};
use shoal_map::Warming;
use shoal_warming::{History, Key, Samples, Unreadable};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::actions::succeeded;
use super::heartbeat::PATIENCE;
use super::push::keep_pushing;
use super::{Desired, Platform};
use crate::channel;
use crate::clock::unix_time;

/// Nodes are asked this often between two records, so that a record is nearly current.
const TAKES_PER_RECORD: u32 = 4;
const SAMPLE_BYTES: usize = 8 << 20;

/// What nodes are to warm, and by which rule. `None` while no strategy needs a history.
type Lists = Option<(proto::PushWarmListsRequest, Warming)>;

/// What passes between the history and the nodes' connections.
pub struct Exchange {
    reads: Mutex<Samples>,
    lists: watch::Sender<Lists>,
}

impl Default for Exchange {
    fn default() -> Self {
        Self { reads: Mutex::new(Samples::new(SAMPLE_BYTES)), lists: watch::Sender::default() }
    }
}

impl Exchange {
    fn reads(&self) -> MutexGuard<'_, Samples> {
        self.reads.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A node that fails at this keeps its heartbeat.
    pub async fn serve(&self, client: ControlClient) -> anyhow::Result<Infallible> {
        tokio::select! {
            ended = self.push_lists(client.clone()) => ended,
            ended = self.take_reads(client) => ended,
        }
    }

    async fn push_lists(&self, client: ControlClient) -> anyhow::Result<Infallible> {
        let request = |lists: &Lists| lists.as_ref().map(|(request, _)| request.clone());
        let push = |mut client: ControlClient, request: proto::PushWarmListsRequest| async move {
            client.push_warm_lists(request).await
        };
        keep_pushing(client, self.lists.subscribe(), request, push).await
    }

    async fn take_reads(&self, mut client: ControlClient) -> anyhow::Result<Infallible> {
        let mut lists = self.lists.subscribe();
        loop {
            let rule = lists.borrow_and_update().as_ref().map(|(_, rule)| *rule);
            let Some(rule) = rule else {
                lists.changed().await?;
                continue;
            };
            if let Ok(Ok(taken)) = timeout(PATIENCE, client.take_reads(proto::TakeReadsRequest {})).await {
                let (proto::Reads { keys, reads }, mut all) = (taken.into_inner(), self.reads());
                keys.iter().zip(reads).for_each(|(key, reads)| all.add(key, reads));
            }
            let _changed_or_due = timeout(rule.record_every / TAKES_PER_RECORD, lists.changed()).await;
        }
    }
}

pub async fn keep<P: Platform>(
    platform: Arc<P>,
    exchange: Arc<Exchange>,
    mut desired: watch::Receiver<Desired>,
) {
    let (mut kept, mut recorded) = (None, Instant::now());
    loop {
        let rule = desired.borrow_and_update().spec.settings.warming.filter(Warming::needs_history);
        let mut lists = None;
        if let Some(rule) = rule {
            if kept.is_none() {
                kept = Kept::load(&*platform).await;
            }
            let Some(kept) = &mut kept else { continue };
            if recorded.elapsed() >= rule.record_every {
                recorded = Instant::now();
                let reads = exchange.reads().take(usize::MAX);
                kept.record(&*platform, reads, &rule).await;
            }
            lists = Some((kept.lists(&rule), rule));
        } else {
            kept = None;
        }
        channel::set(&exchange.lists, lists);
        let pause = rule.map_or(Duration::MAX, |rule| rule.record_every.saturating_sub(recorded.elapsed()));
        if let Ok(Err(_)) = timeout(pause, desired.changed()).await {
            return;
        }
    }
}

struct Kept {
    history: History,
    is_stored: bool,
    /// What a later release has stored is left alone.
    may_store: bool,
}

impl Kept {
    async fn load(platform: &impl Platform) -> Option<Self> {
        let stored = succeeded("read the history of reads", platform.load_history()).await?;
        let decoded = stored.map_or(Ok(History::default()), |bytes| History::decode(&bytes));
        let decoded = decoded.inspect_err(|error| tracing::warn!(%error, "starting a new history"));
        let may_store = !matches!(decoded, Err(Unreadable::Newer(_)));
        Some(Self { history: decoded.unwrap_or_default(), is_stored: true, may_store })
    }

    /// An idle cluster writes nothing.
    async fn record(&mut self, platform: &impl Platform, reads: Vec<(Key, u64)>, rule: &Warming) {
        if !reads.is_empty() {
            self.history.record(unix_time(), reads, rule.keys as usize);
            self.is_stored = false;
        }
        if !self.is_stored && self.may_store {
            let stored =
                succeeded("store the history of reads", platform.store_history(self.history.encode()));
            self.is_stored = stored.await.is_some();
        }
    }

    fn lists(&self, rule: &Warming) -> proto::PushWarmListsRequest {
        let most = |wanted: bool| if wanted { rule.keys as usize } else { 0 };
        let plain = |keys: Vec<Key>| keys.iter().map(|key| key.to_vec()).collect();
        proto::PushWarmListsRequest {
            historical: plain(self.history.most_read(unix_time(), most(rule.historical))),
            predictive: plain(self.history.expected(unix_time(), rule.confidence, most(rule.predictive))),
        }
    }
}
