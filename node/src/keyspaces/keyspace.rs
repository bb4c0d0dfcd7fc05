//! One keyspace as a node runs it: its rule, its source and its counts.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shoal_map::SecretValues;
use shoal_source::{Failure, Source};
use tokio::sync::{Semaphore, watch};

use super::learning::Learner;
use super::outbox::Outbox;
use crate::clock;
use crate::commands::Error;
use crate::stats::{self, Figure};

pub struct Keyspace {
    pub rule: shoal_map::Keyspace,
    pub source: Option<Arc<Source>>,
    /// Wherever the source can be written to, so that a queue drains after `writes` is turned off.
    pub outbox: Option<Arc<Outbox>>,
    /// Further writes that go through are held, so that none waits long for a connection.
    pub(super) through_turns: Arc<Semaphore>,
    /// Outlasts changes of the rule.
    counts: Arc<[AtomicU64; COUNTS]>,
    /// So does this.
    pub(super) learner: Arc<Learner>,
}

#[derive(Clone, Copy)]
pub enum Count {
    Loads,
    LoadFailures,
    Refreshes,
    Reloads,
    ChangedReloads,
    StaleReads,
    Writes,
    WriteFailures,
}

/// The first [`COUNTS`] are those of [`Count`], and the rest can fall too.
#[rustfmt::skip]
pub const FIGURES: [Figure; 13] = [
    ("loads", "source_loads_total", "Loads from the source that were started."),
    ("load_failures", "source_load_failures_total", "Loads that failed."),
    ("refreshes", "source_refreshes_total", "Loads of a key that had not expired yet."),
    ("reloads", "source_reloads_total", "Loads that were compared with the key's load before, a sample of all."),
    ("changed_reloads", "source_changed_reloads_total", "Those of them that found another value."),
    ("stale_reads", "source_stale_reads_total", "Reads that were answered with an expired value."),
    ("writes", "source_writes_total", "Writes that the source has taken."),
    ("write_failures", "source_write_failures_total", "Attempts at a write that failed."),
    ("pending", "source_pending_writes", "Writes that this node has queued for the source."),
    ("dead_letters", "source_dead_letters", "Writes that this node has stopped sending."),
    ("breaker_open", "source_breaker_open", "Whether the breaker is open."),
    ("learned_ttl", "source_learned_ttl_seconds", "The TTL that would suit how often values change, or 0 if not known."),
    ("learned_copies", "source_learned_copies", "The copies that would suit how much it is read, or 0 if not known."),
];
const COUNTS: usize = Count::WriteFailures as usize + 1;

impl Keyspace {
    /// `before` had the same prefix. No value on this node is longer than `value_bytes`.
    pub(super) fn new(
        rule: shoal_map::Keyspace,
        before: Option<&Self>,
        value_bytes: usize,
        secrets: watch::Receiver<SecretValues>,
    ) -> Self {
        let max_bytes = rule.max_entry_bytes.unwrap_or(u64::MAX).min(value_bytes as u64) as usize;
        let source = rule.source.as_ref().map(|wanted| {
            let kept = before.and_then(|before| before.source.clone());
            kept.filter(|kept| {
                kept.rule == *wanted
                    && kept.max_value_bytes == max_bytes
                    && kept.is_discreet == rule.encrypted
            })
            .unwrap_or_else(|| {
                Arc::new(
                    Source::new(&rule.prefix, wanted.clone(), max_bytes, secrets).discreet(rule.encrypted),
                )
            })
        });
        let outbox = (rule.source.as_ref().filter(|source| source.backend.can_write()))
            .map(|_| before.and_then(|before| before.outbox.clone()).unwrap_or_default());
        let connections = rule.source.as_ref().map_or(0, |source| source.connections.min(1 << 10));
        let through_turns = Arc::new(Semaphore::new(2 * connections as usize));
        let counts = before.map(|before| before.counts.clone()).unwrap_or_default();
        let learner = before.map(|before| before.learner.clone()).unwrap_or_default();
        Self { rule, source, outbox, through_turns, counts, learner }
    }

    pub(super) fn writer(&self) -> Option<(&Source, &Outbox)> {
        self.source.as_deref().zip(self.outbox.as_deref())
    }

    pub(super) fn has(&self, outbox: &Outbox) -> bool {
        self.outbox.as_deref().is_some_and(|own| std::ptr::eq(own, outbox))
    }

    /// What the source knows a key as.
    pub(super) fn name_of<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        &key[self.rule.prefix.len()..]
    }

    /// The rule's, or the one that was learned.
    pub(super) fn ttl(&self) -> Option<Duration> {
        let Some((min, max)) = self.rule.learning.ttl else { return self.rule.ttl };
        self.learner.ttl().or(self.rule.ttl).map(|ttl| ttl.max(min).min(max))
    }

    /// When a key that is stored now should expire. Jitter only shortens, so `ttl` stays a bound.
    pub(super) fn deadline(&self, now_ms: u64) -> Option<u64> {
        let ttl = self.ttl()?.mul_f64(1.0 - self.rule.jitter * fastrand::f64());
        Some(now_ms + clock::milliseconds(ttl).max(1))
    }

    pub(super) fn check_size(&self, bytes: usize) -> Result<(), Error> {
        match self.rule.max_entry_bytes {
            Some(limit) if bytes as u64 > limit => Err(Error::new(format!(
                "ERR the value would have {bytes} bytes, and the maxEntrySize of keyspace {:?} is {limit}",
                self.rule.prefix
            ))),
            _ => Ok(()),
        }
    }

    pub(super) fn load_error(&self, failure: &Failure) -> Error {
        Error::new(format!(
            "SOURCE cannot load from the source of keyspace {:?}: {failure}",
            self.rule.prefix
        ))
    }

    pub(super) fn write_error(&self, failure: &Failure) -> Error {
        Error::new(format!("SOURCE cannot write to the source of keyspace {:?}: {failure}", self.rule.prefix))
    }

    pub(super) fn count(&self, count: Count) {
        self.counts[count as usize].fetch_add(1, Relaxed);
    }

    /// In the order of [`FIGURES`].
    pub fn figures(&self) -> [u64; FIGURES.len()] {
        let (pending, dead) = self.outbox.as_ref().map_or((0, 0), |outbox| outbox.queue.lock().lengths());
        let is_open = self.source.as_ref().is_some_and(|source| source.last_failure().is_some());
        let ttl_seconds = self.learner.ttl().map_or(0, |ttl| ttl.as_secs_f64().ceil() as u64);
        let levels = [pending as u64, dead as u64, is_open.into(), ttl_seconds, self.learner.copies()];
        stats::figures(&*self.counts, &levels)
    }
}
