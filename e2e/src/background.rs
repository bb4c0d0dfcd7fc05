//! A thread that repeats a step while a test does something else.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::eventually;

/// A load stops by itself even if its test hangs.
const LONGEST_RUN: Duration = Duration::from_secs(30 * 60);

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    successes: AtomicU64,
}

/// Stops when dropped.
pub struct Background<S> {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<anyhow::Result<S>>>,
}

impl<S: Send + 'static> Background<S> {
    /// `step` says whether it got something done. An error ends the thread, and comes out of
    /// [`Self::finish`].
    pub fn start(
        mut state: S,
        pause: Duration,
        mut step: impl FnMut(&mut S) -> anyhow::Result<bool> + Send + 'static,
    ) -> Self {
        let shared = Arc::new(Shared::default());
        let (inner, started) = (shared.clone(), Instant::now());
        let thread = thread::spawn(move || {
            while !inner.stop.load(Relaxed) && started.elapsed() < LONGEST_RUN {
                inner.successes.fetch_add(step(&mut state)?.into(), Relaxed);
                thread::sleep(pause);
            }
            Ok(state)
        });
        Self { shared, thread: Some(thread) }
    }

    /// Waits until `count` more steps have succeeded, or the thread has ended.
    pub fn advance(&self, count: u64) -> anyhow::Result<()> {
        let goal = self.shared.successes.load(Relaxed) + count;
        eventually(|| {
            let ended = self.thread.as_ref().is_none_or(JoinHandle::is_finished);
            ensure!(ended || self.shared.successes.load(Relaxed) >= goal, "the load makes no progress");
            Ok(())
        })
    }

    pub fn finish(mut self) -> anyhow::Result<S> {
        self.shared.stop.store(true, Relaxed);
        let thread = self.thread.take().context("the thread is taken only here")?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl<S> Drop for Background<S> {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}
