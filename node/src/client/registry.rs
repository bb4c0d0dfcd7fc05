//! The open connections, for counting them and for reaching one from another task.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Debug, Default)]
pub struct Clients {
    open: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
    left: Notify,
}

#[derive(Debug)]
pub struct Client {
    pub id: u64,
    closing: AtomicBool,
    /// Of the connection's task. It is set once, so that waiting for a command registers nothing.
    waker: Mutex<Option<Waker>>,
}

impl Client {
    /// The connection answers what it has already read, and closes.
    pub fn close(&self) {
        self.closing.store(true, SeqCst);
        self.waker.lock().iter().for_each(Waker::wake_by_ref);
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    pub fn set_waker(&self, waker: &Waker) {
        *self.waker.lock() = Some(waker.clone());
    }
}

impl Clients {
    /// `None` when `limit` connections are open.
    pub fn admit(&self, limit: usize) -> Option<Arc<Client>> {
        let mut open = self.open.lock();
        (open.len() < limit).then(|| {
            let id = self.last_id.fetch_add(1, Relaxed) + 1;
            let client = Arc::new(Client { id, closing: AtomicBool::new(false), waker: Mutex::new(None) });
            open.insert(id, client.clone());
            client
        })
    }

    pub fn remove(&self, client: &Client) {
        self.open.lock().remove(&client.id);
        self.left.notify_one();
    }

    pub fn len(&self) -> usize {
        self.open.lock().len()
    }

    pub async fn close_all(&self, grace: Duration) {
        self.open.lock().values().for_each(|client| client.close());
        let all_gone = async {
            while self.len() > 0 {
                self.left.notified().await;
            }
        };
        if tokio::time::timeout(grace, all_gone).await.is_err() {
            tracing::warn!(clients = self.len(), "stopping before every client has had its replies");
        }
    }
}
