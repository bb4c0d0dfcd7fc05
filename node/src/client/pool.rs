//! The memory that clients' buffers share, so that no number of clients can exhaust the node's.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crate::clock;
use crate::commands::Error;
use crate::limits::{Limits, STALL_TIMEOUT, STARVED_STALL_TIMEOUT};

/// A connection has this much without asking, so small commands work even when the pool is empty.
pub const OWN_BYTES: usize = 8 << 10;
const STEP_BYTES: usize = 16 << 10;
const PATIENCE_STEP: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub struct Pool {
    used: AtomicUsize,
    /// Until a second after the last refusal, in milliseconds of uptime.
    starved_until_ms: AtomicU64,
    limit: usize,
    client_limit: usize,
}

impl Pool {
    pub fn new(limits: &Limits) -> Self {
        Self {
            used: AtomicUsize::new(0),
            starved_until_ms: AtomicU64::new(0),
            limit: limits.pool_bytes,
            client_limit: limits.client_bytes,
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Whether connections should keep no more than they need.
    pub fn is_tight(&self) -> bool {
        self.used_bytes() > self.limit / 4
    }

    /// Whether a client that has neither sent nor read for `idle` has to give its buffers up.
    fn has_lost_patience(&self, idle: Duration) -> bool {
        let starved = (clock::uptime().as_millis() as u64) < self.starved_until_ms.load(Relaxed);
        idle >= if starved { STARVED_STALL_TIMEOUT } else { STALL_TIMEOUT }
    }

    fn take(&self, bytes: usize) -> bool {
        let within_limit = |used| Some(used + bytes).filter(|total| *total <= self.limit);
        let taken = self.used.fetch_update(Relaxed, Relaxed, within_limit).is_ok();
        if !taken {
            self.starved_until_ms.store(clock::uptime().as_millis() as u64 + 1000, Relaxed);
        }
        taken
    }

    /// Waits for a client to send or read, or gives `None` when it has stalled for too long.
    pub async fn patiently<T>(&self, progress: impl Future<Output = T>) -> Option<T> {
        let (mut progress, mut idle) = (std::pin::pin!(progress), Duration::ZERO);
        while !self.has_lost_patience(idle) {
            match tokio::time::timeout(PATIENCE_STEP, &mut progress).await {
                Ok(outcome) => return Some(outcome),
                Err(_) => idle += PATIENCE_STEP,
            }
        }
        None
    }
}

/// One connection's part of the pool.
#[derive(Debug)]
pub struct Lease {
    pool: Option<&'static Pool>,
    held: usize,
    /// Paid for and not yet filled.
    spare: usize,
}

impl Lease {
    pub fn new(pool: &'static Pool) -> Self {
        Self { pool: Some(pool), held: 0, spare: OWN_BYTES / 2 }
    }

    /// For replies that another node has paid for.
    pub fn granted(bytes: usize) -> Self {
        Self { pool: None, held: 0, spare: bytes }
    }

    /// Call this before a buffer takes `bytes` more.
    #[inline]
    pub fn reserve(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes > self.spare && !self.grow((bytes - self.spare).max(STEP_BYTES)) {
            return Err(Error::NoRoom(bytes));
        }
        self.spare -= bytes;
        Ok(())
    }

    #[cold]
    fn grow(&mut self, bytes: usize) -> bool {
        let grown = self.pool.is_some_and(|pool| self.held + bytes <= pool.client_limit && pool.take(bytes));
        if grown {
            (self.held, self.spare) = (self.held + bytes, self.spare + bytes);
        }
        grown
    }

    /// Makes a reservation spare again.
    pub fn refund(&mut self, bytes: usize) {
        self.spare += bytes;
    }

    /// What has been reserved so far, for [`Lease::rewind`].
    pub fn mark(&self) -> usize {
        self.held.wrapping_sub(self.spare)
    }

    /// Refunds everything since `mark`, for replies that were used up rather than sent.
    pub fn rewind(&mut self, mark: usize) {
        self.spare = self.held.wrapping_sub(mark);
    }

    /// Replaces the reservations with what the buffers have really come to.
    #[inline]
    pub fn settle(&mut self, capacity_bytes: usize, spare_bytes: usize) {
        let held = capacity_bytes.saturating_sub(OWN_BYTES);
        if let Some(pool) = self.pool.filter(|_| held != self.held) {
            pool.used.fetch_add(held.wrapping_sub(self.held), Relaxed);
        }
        (self.held, self.spare) = (held, spare_bytes);
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.settle(0, 0);
    }
}
