//! What each kind of source provides.

use std::time::Duration;

use async_trait::async_trait;
use shoal_map::{Backend, SecretRef, SecretValues};

use crate::net::Trust;
use crate::{Failure, FailureKind, http, postgres, redis};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    pub value: Vec<u8>,
    /// Where the source has an expiry of its own.
    pub expires_in: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
pub struct Write<'a> {
    pub key: &'a [u8],
    /// `None` deletes the key.
    pub value: Option<&'a [u8]>,
    /// For a source that has expiries.
    pub expiry: Expiry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    Unchanged,
    /// In Unix time.
    AtMs(u64),
}

#[async_trait]
pub(crate) trait Driver: Send + Sync {
    async fn connect(&self) -> Result<Box<dyn Connection>, Failure>;
}

/// One whose call was cancelled is never used again.
#[async_trait]
pub(crate) trait Connection: Send {
    async fn read(&mut self, key: &[u8]) -> Result<Option<Found>, Failure>;

    /// No key is among them twice. After a failure, any of them may have been made.
    async fn write(&mut self, writes: &[Write<'_>]) -> Result<(), Failure>;

    /// False once it is known to be of no further use.
    fn is_open(&self) -> bool;
}

/// `secrets` has all that `rule` names.
pub(crate) fn for_rule(
    rule: &shoal_map::Source,
    secrets: &SecretValues,
    max_value_bytes: usize,
) -> Result<Box<dyn Driver>, Failure> {
    // A Secret that was made from a file usually ends with a line break.
    let text = |secret: &SecretRef| {
        let text = str::from_utf8(&secrets.0[secret]).map(str::trim);
        text.map_err(|_| FailureKind::Unreachable.because(format!("{secret} is not UTF-8 text")))
    };
    let trust = Trust::new(rule.ca.as_ref().map(|ca| &secrets.0[ca][..]))?;
    Ok(match &rule.backend {
        Backend::Postgres { url, read, write, delete } => {
            let statements =
                postgres::Statements { read: read.clone(), write: write.clone(), delete: delete.clone() };
            Box::new(postgres::Driver::new(text(url)?, statements, &trust, rule.timeout, max_value_bytes)?)
        }
        Backend::Http { url, authorization } => {
            let authorization = authorization.as_ref().map(text).transpose()?;
            Box::new(http::Driver::new(url, authorization, &trust, max_value_bytes)?)
        }
        Backend::Redis { url, prefix } => {
            Box::new(redis::Driver::new(text(url)?, prefix, &trust, max_value_bytes)?)
        }
    })
}
