//! From a file to a cluster.

use std::fmt;
use std::io::{BufReader, Read, Seek};

use anyhow::{Context, Result, bail, ensure};
use shoal_format::backup::Record;
use shoal_resp::Value;
use tokio::io::{AsyncRead, AsyncWrite};

use super::inventory::{open, quote};
use super::{BATCH_BYTES, Inventory};
use crate::client::{Connection, FOREIGN};
use crate::clock::unix_time;

/// Every node takes an argument of this size.
const PART_BYTES: usize = 512 << 10;

/// What becomes of a key that is both in the backup and in the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Existing {
    /// The cluster's value stays
    Keep,
    /// The backup's value takes its place
    Replace,
}

/// Counts of keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restored {
    pub stored: u64,
    pub kept: u64,
    pub expired: u64,
}

impl fmt::Display for Restored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { stored, kept, expired } = self;
        write!(f, "{stored} keys restored, {kept} existing keys kept, {expired} expired since the backup")
    }
}

/// Reads `file` twice, which blocks the task: nothing is sent until all of it has been found sound, and the
/// cluster able to take it.
pub async fn load<S: AsyncRead + AsyncWrite + Unpin>(
    connection: &mut Connection<S>,
    mut file: impl Read + Seek,
    existing: Existing,
) -> Result<Restored> {
    let checked = check(connection, &mut file).await;
    let inventory = checked.context("nothing was restored")?;
    let mut restore = Restore { connection, existing, batch: Vec::new(), restored: Restored::default() };
    let outcome = restore.send_all(file, &inventory).await;
    let restored = restore.restored;
    outcome.with_context(|| format!("the restore stopped, and can be run again ({restored})"))?;
    Ok(restored)
}

async fn check<S: AsyncRead + AsyncWrite + Unpin>(
    connection: &mut Connection<S>,
    file: &mut (impl Read + Seek),
) -> Result<Inventory> {
    file.rewind().context("a backup is read twice, so it cannot come from a pipe")?;
    let inventory = Inventory::of(BufReader::new(&mut *file))?;
    file.rewind()?;
    let limits = connection.call(&[b"SHOAL.RESTORE", b"LIMITS"]).await?;
    let [Value::Integer(max_bytes), keys @ ..] = &limits[..] else { bail!(FOREIGN) };
    let (bytes, key) = &inventory.largest;
    ensure!(
        *bytes as i64 <= *max_bytes,
        "the key {} takes {bytes} bytes at once, and this cluster's nodes take {max_bytes}: give them more memory",
        quote(key)
    );
    for fingerprint in &inventory.fingerprints {
        ensure!(
            keys.contains(&Value::Bulk(fingerprint.to_string().into())),
            "the backup needs the encryption key with fingerprint {fingerprint}: add it to security.encryption.keysFrom"
        );
    }
    Ok(inventory)
}

struct Restore<'a, S> {
    connection: &'a mut Connection<S>,
    existing: Existing,
    /// Whole values that are yet to be sent.
    batch: Vec<u8>,
    restored: Restored,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Restore<'_, S> {
    async fn send_all(&mut self, file: impl Read, inventory: &Inventory) -> Result<()> {
        let (mut reader, mut number, mut skips) = (open(BufReader::new(file))?, 0, false);
        while let Some(block) = reader.block(None)? {
            for record in Record::all(block) {
                let (record, bytes) = record?;
                if record.is_first {
                    // Its first piece would take the place of a live value.
                    let now_ms = unix_time().as_millis();
                    let has_expired =
                        inventory.expiries_ms.get(&number).is_some_and(|at_ms| u128::from(*at_ms) <= now_ms);
                    self.restored.expired += u64::from(has_expired);
                    skips = has_expired || inventory.abandoned.contains(&number);
                }
                number += 1;
                if !record.is_whole() || self.batch.len() + bytes.len() > BATCH_BYTES {
                    self.flush().await?;
                }
                if record.is_whole() {
                    self.batch.extend_from_slice(bytes);
                } else if !skips {
                    let fate = self.send(bytes).await?;
                    skips = fate.stored == 0;
                    self.count(Restored { stored: if record.is_last { fate.stored } else { 0 }, ..fate });
                }
            }
        }
        self.flush().await
    }

    async fn flush(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        if !batch.is_empty() {
            let fates = self.send(&batch).await?;
            self.count(fates);
        }
        Ok(())
    }

    fn count(&mut self, Restored { stored, kept, expired }: Restored) {
        self.restored.stored += stored;
        self.restored.kept += kept;
        self.restored.expired += expired;
    }

    async fn send(&mut self, records: &[u8]) -> Result<Restored> {
        let mode: &[u8] = if self.existing == Existing::Keep { b"KEEP" } else { b"REPLACE" };
        let words = [&b"SHOAL.RESTORE"[..], b"RECORDS", mode].into_iter().chain(records.chunks(PART_BYTES));
        match self.connection.call(&Vec::from_iter(words)).await?[..] {
            [Value::Integer(stored), Value::Integer(kept), Value::Integer(expired)] => {
                let [stored, kept, expired] = [stored, kept, expired].map(|count| u64::from(count as u32));
                Ok(Restored { stored, kept, expired })
            }
            _ => bail!(FOREIGN),
        }
    }
}
