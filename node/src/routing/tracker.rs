//! Where the acknowledgements and forwarded replies that one batch waits for come together.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use shoal_replication::Outcome;

use crate::commands::Error;

#[derive(Debug)]
pub enum Event {
    Quorum(Outcome),
    Response(Bytes),
    /// The peer may or may not have run the requests.
    NoResponse,
    /// What the request waited for has ended. It has not run.
    RunAgain,
    /// The write was undone, and this takes the place of its reply.
    Undone(Box<Error>),
}

/// One thing that a batch waits for.
#[derive(Debug)]
pub struct Ticket {
    shared: Arc<Mutex<Shared>>,
    index: usize,
}

impl Ticket {
    fn deliver(self, event: Event) {
        let mut shared = self.shared.lock();
        shared.events.push((self.index, event));
        if shared.events.len() >= shared.wanted
            && let Some(waker) = shared.waker.take()
        {
            drop(shared);
            waker.wake();
        }
    }

    pub fn resolve(self, outcome: Outcome) {
        self.deliver(Event::Quorum(outcome));
    }

    pub fn respond(self, response: Option<Bytes>) {
        self.deliver(response.map_or(Event::NoResponse, Event::Response));
    }

    pub fn fail(self, error: Error) {
        self.deliver(Event::Undone(Box::new(error)));
    }

    pub fn run_again(self) {
        self.deliver(Event::RunAgain);
    }

    /// Whether the batch has stopped waiting.
    pub fn is_abandoned(&self) -> bool {
        self.shared.lock().abandoned
    }
}

#[derive(Debug, Default)]
struct Shared {
    events: Vec<(usize, Event)>,
    wanted: usize,
    waker: Option<Waker>,
    abandoned: bool,
}

#[derive(Debug, Default)]
pub struct Tracker {
    shared: Option<Arc<Mutex<Shared>>>,
    issued: usize,
}

impl Tracker {
    #[inline]
    pub fn ticket(&mut self, index: usize) -> Ticket {
        self.issued += 1;
        Ticket { shared: self.shared.get_or_insert_default().clone(), index }
    }

    pub fn is_idle(&self) -> bool {
        self.issued == 0
    }

    /// The events of the tickets issued since the last call: all, or those that came within `limit`.
    pub async fn collect(&mut self, limit: Duration) -> Vec<(usize, Event)> {
        let wanted = std::mem::take(&mut self.issued);
        let Some(shared) = self.shared.as_ref().filter(|_| wanted > 0) else { return Vec::new() };
        let all = poll_fn(|context| {
            let mut shared = shared.lock();
            if shared.events.len() >= wanted {
                return Poll::Ready(std::mem::take(&mut shared.events));
            }
            (shared.wanted, shared.waker) = (wanted, Some(context.waker().clone()));
            Poll::Pending
        });
        match tokio::time::timeout(limit, all).await {
            Ok(events) => events,
            Err(_) => self.abandon(),
        }
    }

    fn abandon(&mut self) -> Vec<(usize, Event)> {
        self.shared.take().map_or_else(Vec::new, |shared| {
            let mut shared = shared.lock();
            shared.abandoned = true;
            std::mem::take(&mut shared.events)
        })
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.abandon();
    }
}
