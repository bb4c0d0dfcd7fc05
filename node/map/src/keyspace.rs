//! Rules for the keys that share a prefix. They travel in the map, so they name Secrets and never
//! hold one.

use std::time::Duration;

use crate::named::named_enum;
use crate::{Learning, SecretRef, Sharing, WhenStale};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Keyspace {
    pub prefix: String,
    /// For the keys that are loaded, or written without one.
    pub ttl: Option<Duration>,
    /// The largest share of `ttl` that is taken off at random.
    pub jitter: f64,
    pub learning: Learning,
    pub max_entry_bytes: Option<u64>,
    pub encrypted: bool,
    pub source: Option<Source>,
    pub writes: Writes,
    pub queue: WriteQueue,
    pub sharing: Sharing,
    pub when_stale: WhenStale,
}

named_enum!(Writes {
    #[default]
    None = "none",
    Through = "through",
    Behind = "behind",
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriteQueue {
    /// Writes that go through are queued while the source is down, instead of being refused.
    pub while_down: bool,
    pub batch_size: u32,
    pub interval: Duration,
    /// How often the source may refuse a write before it becomes a dead letter.
    pub attempts: u32,
    /// On each node.
    pub max_pending: u32,
}

impl Default for WriteQueue {
    fn default() -> Self {
        let interval = Duration::from_secs(5);
        Self { while_down: false, batch_size: 100, interval, attempts: 5, max_pending: 10_000 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub backend: Backend,
    /// The certificates to trust instead of the public ones.
    pub ca: Option<SecretRef>,
    pub timeout: Duration,
    /// From each node.
    pub connections: u32,
    pub absent_ttl: Duration,
    pub stale_grace: Duration,
    /// The last share of the keyspace's `ttl`, in which a read may set off a load.
    pub early_refresh: f64,
    pub breaker_failures: u32,
    pub breaker_open_for: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Backend {
    Postgres { url: SecretRef, read: String, write: Option<String>, delete: Option<String> },
    Http { url: String, authorization: Option<SecretRef> },
    Redis { url: SecretRef, prefix: String },
}

impl Keyspace {
    pub fn secrets(&self) -> impl Iterator<Item = &SecretRef> {
        self.source.iter().flat_map(Source::secrets)
    }
}

impl Source {
    pub fn secrets(&self) -> impl Iterator<Item = &SecretRef> {
        let login = match &self.backend {
            Backend::Postgres { url, .. } | Backend::Redis { url, .. } => Some(url),
            Backend::Http { authorization, .. } => authorization.as_ref(),
        };
        login.into_iter().chain(&self.ca)
    }
}

impl Backend {
    pub fn can_write(&self) -> bool {
        !matches!(self, Self::Postgres { write: None, .. })
    }

    pub fn can_delete(&self) -> bool {
        !matches!(self, Self::Postgres { delete: None, .. })
    }
}
