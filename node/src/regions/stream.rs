//! Sends the present state of keys to a peer, so it does no harm if one arrives twice or late.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use shoal_map::{Sharing, Vnode, vnode_of};
use shoal_replication::wire::put_bytes;
use tokio::time::sleep;

use super::link::{Link, MERGE, RETRY};
use super::setup::Count;
use super::{Context, Peer, records, states};
use crate::keyspaces::visit;

/// A call is sent once it has this much.
const CALL_BYTES: usize = 512 << 10;
const KEYS_AT_ONCE: usize = 256;
const BUSY_PAUSE: Duration = Duration::from_millis(5);

pub async fn send(context: Context, peer: Arc<Peer>, lane: usize) {
    let interval = context.setup.spec.regions.batch_interval;
    let mut link = Link::new(context, peer.clone(), Some(Count::SentBytes));
    loop {
        let batch = peer.backlog.next(lane, interval).await;
        let mut keys = batch.keys();
        let changes = keys.len();
        while !keys.is_empty() {
            match push(&mut link, MERGE, &keys).await {
                Ok(busy) if busy.is_empty() => break,
                Ok(busy) => {
                    keys = busy;
                    sleep(BUSY_PAUSE).await;
                }
                Err(error) => {
                    tracing::debug!(peer = %peer.name, %error, "cannot send changes");
                    sleep(RETRY).await;
                }
            }
        }
        peer.count(Count::SentChanges, changes);
    }
}

/// One key in a call to [`MERGE`].
pub fn put_state(db: u8, key: &[u8], state: &[u8], out: &mut Vec<u8>) {
    out.push(db);
    put_bytes(out, key);
    put_bytes(out, state);
}

/// Returns the keys that it left out because a write to them has not ended. It also leaves out those
/// of vnodes that have moved, which their new primary repairs.
pub async fn push<'a>(link: &mut Link, kind: u8, keys: &[(u8, &'a [u8])]) -> io::Result<Vec<(u8, &'a [u8])>> {
    let (mut call, mut state, mut busy) = (vec![kind], Vec::new(), Vec::new());
    let (context, max_bytes) = (link.context.clone(), link.value_bytes().await?);
    for (done, &(db, key)) in keys.iter().enumerate() {
        prefetch(&context, keys, done);
        state.clear();
        if !export(&context, db, key, max_bytes, &mut state) {
            busy.push((db, key));
        } else if !state.is_empty() {
            put_state(db, key, &state, &mut call);
        }
        if call.len() >= CALL_BYTES || (done + 1 == keys.len() && call.len() > 1) {
            link.call(&call).await?;
            call.truncate(1);
        } else if (done + 1).is_multiple_of(KEYS_AT_ONCE) {
            tokio::task::yield_now().await;
        }
    }
    Ok(busy)
}

/// In the three passes that a pipeline makes, some keys ahead of `at`.
fn prefetch(context: &Context, keys: &[(u8, &[u8])], at: usize) {
    let store = &context.node.store;
    let ahead = |by: usize| keys.get(at + by).map(|(_, key)| *key);
    let place = |key: &[u8]| -> (Vnode, _) { (vnode_of(key), store.hash(key)) };
    ahead(9).inspect(|key| store.prefetch_vnode(vnode_of(key)));
    ahead(6).map(place).inspect(|(vnode, hash)| store.prefetch_slot(*vnode, *hash));
    ahead(3).map(place).inspect(|(vnode, hash)| store.prefetch_entry(*vnode, *hash));
}

/// False if the key is busy.
fn export(context: &Context, db: u8, key: &[u8], max_bytes: usize, out: &mut Vec<u8>) -> bool {
    let (node, key) = (context.node, context.node.key(db, key));
    visit(node, vnode_of(key.bytes), |site| {
        let Some(record) = records::get(node, site.table, key).filter(|_| site.is_primary()) else {
            return true;
        };
        // A value may be half made, or the source may yet refuse it.
        if site.state.hold.is_held(node, site.now_ms) || (db == 0 && site.state.loads.is_writing(key.bytes)) {
            return false;
        }
        match context.setup.spec.rule(db, key.bytes).sharing {
            Sharing::Update => states::export((node, site.table, site.now_ms), key, &record, max_bytes, out),
            Sharing::Invalidate => shoal_regions::State::encode_head(&record, None, out),
            Sharing::Local => {}
        }
        true
    })
}
