//! A load that no client has asked for. It makes no room for itself: while any node is nearly full its
//! value is set aside, and is stored only when a client comes for it, as that client's miss would have been.

use std::sync::Arc;
use std::time::Duration;

use shoal_map::vnode_of;
use shoal_source::FailureKind;
use shoal_store::KeyHash;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::landing::{Loaded, Task};
use super::loads::{self, Purpose, Stage, bytes_of_load};
use super::site::visit;
use super::{ABSENT, PENDING};
use crate::node::Node;
use crate::warming::has_room_everywhere;

const ASIDE_FOR: Duration = Duration::from_secs(10);

pub struct Prefetch(Task);

impl Prefetch {
    /// `None` if the key is not this node's to load, or needs no load. `begun` is called before any
    /// client can come upon the load.
    pub fn begin(node: &'static Node, key: &[u8], begun: impl FnOnce(KeyHash)) -> Option<Self> {
        let keyspace = node.keyspaces.find(0, key)?;
        let source = keyspace.source.as_ref()?;
        let bytes = bytes_of_load(key);
        if !has_room_everywhere(node, bytes) && node.warmer.aside_room.available_permits() < 2 * bytes {
            return None;
        }
        visit(node, vnode_of(key), |site| {
            let key = site.key(key);
            let is_known = [0, ABSENT, PENDING].into_iter().any(|db| site.live(key, db).is_some());
            if !site.is_primary() || is_known || site.state.loads.stage(key.bytes).is_some() {
                return None;
            }
            if !site.state.hold.is_held(node, site.now_ms) {
                site.expire(key);
            }
            loads::begin(&keyspace, source, site, key, Purpose::Warm).inspect(|_| begun(key.hash)).map(Self)
        })
    }

    /// Returns once the source has answered.
    pub async fn run(self) -> Result<(), FailureKind> {
        let Self(task) = self;
        let outcome = task.fetch().await;
        let kind = outcome.as_ref().map(drop).map_err(|failure| failure.kind);
        match outcome {
            Ok(loaded) if !has_room_everywhere(task.node, loaded.bytes()) => {
                drop(tokio::spawn(set_aside(task, loaded)))
            }
            outcome => {
                task.land(outcome);
                tokio::spawn(task.linger());
            }
        }
        kind
    }
}

async fn set_aside(mut task: Task, mut loaded: Loaded) {
    let (node, wanted, since) = (task.node, Arc::new(Notify::new()), Instant::now());
    let bytes = u32::try_from(bytes_of_load(&task.key) + loaded.bytes()).unwrap_or(u32::MAX);
    let room = node.warmer.aside_room.try_acquire_many(bytes);
    task.room = None;
    let is_awaited = visit(node, task.vnode, |site| {
        !task.record.is_closed() && !site.state.loads.set_aside(&task.key, Stage::Aside(wanted.clone()))
    });
    // For so short a time that it is as fresh as a value that was stored at once.
    let life = [
        task.keyspace.ttl(),
        loaded.found.as_ref().map_or(Some(task.source.rule.absent_ttl), |it| it.expires_in),
    ];
    let patience = life.into_iter().flatten().map(|life| life / 2).fold(ASIDE_FOR, Duration::min);
    let is_wanted = is_awaited
        || (room.is_ok()
            && tokio::select! {
                () = wanted.notified() => true,
                () = task.record.closed() => false,
                () = sleep(patience) => false,
            });
    if is_wanted {
        loaded.aside_for = (!is_awaited).then(|| since.elapsed());
        task.land(Ok(loaded));
        task.linger().await;
    } else {
        task.forget();
    }
}
