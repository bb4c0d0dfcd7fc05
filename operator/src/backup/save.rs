//! From a cluster to a file.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use shoal_format::backup::{Record, VERSION};
use shoal_format::{Kind, Writer};
use shoal_map::VNODES;
use shoal_resp::Value;
use tokio::io::{AsyncRead, AsyncWrite};

use super::inventory::quote;
use super::{BATCH_BYTES, Inventory};
use crate::client::{Connection, FOREIGN};
use crate::clock::unix_time;

/// A vnode's first cursor is its number times this.
const CURSORS_PER_VNODE: i64 = 1 << 24;
const CURSORS_AT_ONCE: usize = 128;
/// Requests that are sent before a reply is read must fit a socket's buffer.
const PIPELINE_BYTES: usize = 8 << 10;
/// How often a large collection is begun: again after a move, a failover, or more writes than a node keeps track of.
const ATTEMPTS: usize = 16;
const CANNOT_WRITE: &str = "cannot write the backup";

/// A database and a key.
type Name = (u8, Vec<u8>);

/// Gives the file its name only once it is whole and on disk. Until then, what had that name stays.
pub async fn save_to_file<S: AsyncRead + AsyncWrite + Unpin>(
    connection: &mut Connection<S>,
    path: &Path,
) -> Result<Inventory> {
    let path = &fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    ensure!(!path.exists() || path.is_file(), "{} is there, and is not a regular file", path.display());
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let draft = tempfile::Builder::new().prefix(".shoal-backup-").tempfile_in(folder);
    let draft = draft.with_context(|| format!("cannot make a file in {}", folder.display()))?;
    let inventory = save(connection, draft.as_file()).await?;
    draft.as_file().sync_all().context(CANNOT_WRITE)?;
    draft.persist(path).map_err(|it| it.error).with_context(|| format!("cannot write {}", path.display()))?;
    File::open(folder).and_then(|folder| folder.sync_all()).context(CANNOT_WRITE)?;
    Ok(inventory)
}

/// Writes to `output` block the task. After an error it has no end mark, so no restore takes it.
async fn save<S: AsyncRead + AsyncWrite + Unpin>(
    connection: &mut Connection<S>,
    output: impl Write,
) -> Result<Inventory> {
    let now_ms = unix_time().as_millis() as u64;
    let writer =
        Writer::create(output, Kind::Backup, VERSION, &now_ms.to_le_bytes()).context(CANNOT_WRITE)?;
    let mut backup = Backup { connection, writer, block: Vec::new(), inventory: Inventory::default() };
    let (mut unseen, mut cursors) = ((0..VNODES as i64).map(|vnode| vnode * CURSORS_PER_VNODE), Vec::new());
    loop {
        cursors.extend(unseen.by_ref().take(CURSORS_AT_ONCE - cursors.len()));
        if cursors.is_empty() {
            break;
        }
        let named = backup.scan(&mut cursors).await?;
        for name in backup.fetch_whole(named).await? {
            backup.fetch_in_pieces(&name).await?;
        }
    }
    backup.write_block()?;
    backup.writer.finish().context(CANNOT_WRITE)?;
    Ok(backup.inventory)
}

struct Backup<'a, S, W> {
    connection: &'a mut Connection<S>,
    writer: Writer<W>,
    block: Vec<u8>,
    inventory: Inventory,
}

impl<S: AsyncRead + AsyncWrite + Unpin, W: Write> Backup<'_, S, W> {
    /// Advances some of the cursors, and returns the keys that were too large to come along.
    async fn scan(&mut self, cursors: &mut Vec<i64>) -> Result<Vec<Name>> {
        let texts: Vec<String> = cursors.iter().map(i64::to_string).collect();
        let words = ["SHOAL.BACKUP", "SCAN"].into_iter().chain(texts.iter().map(String::as_str));
        let items = self.connection.call(&Vec::from_iter(words.map(str::as_bytes))).await?;
        let (answers, rest) = items.as_chunks();
        ensure!((1..=cursors.len()).contains(&answers.len()) && rest.is_empty(), FOREIGN);
        let mut named = Vec::new();
        for (cursor, answer) in cursors.iter_mut().zip(answers) {
            let [Value::Integer(next), Value::Bulk(records), Value::Bulk(names)] = answer else {
                bail!(FOREIGN)
            };
            ensure!(*next == -1 || *next > *cursor, FOREIGN);
            *cursor = *next;
            self.add(records)?;
            for name in Record::all(names) {
                named.push(name.map(|(record, _)| (record.db, record.key.to_vec()))?);
            }
        }
        cursors.retain(|cursor| *cursor >= 0);
        Ok(named)
    }

    /// Returns the keys that must come in pieces.
    async fn fetch_whole(&mut self, names: Vec<Name>) -> Result<Vec<Name>> {
        let (mut names, mut left) = (names.into_iter(), Vec::new());
        while names.len() > 0 {
            let (mut asked, mut bytes) = (Vec::new(), 0);
            while let Some(name) = (bytes < PIPELINE_BYTES).then(|| names.next()).flatten() {
                self.ask(&name, 0, 0).await?;
                bytes += 64 + name.1.len();
                asked.push(name);
            }
            for name in asked {
                match &self.connection.receive().await?[..] {
                    [Value::Bulk(record)] => self.add(record)?,
                    [Value::Null] => {}
                    _ => left.push(name),
                }
            }
        }
        Ok(left)
    }

    async fn fetch_in_pieces(&mut self, name: &Name) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let (ticket, keys) = (fastrand::i64(1..), self.inventory.keys);
            for step in 0.. {
                self.ask(name, ticket, step).await?;
                match &self.connection.receive().await?[..] {
                    [Value::Bulk(record)] => self.add(record)?,
                    [Value::Null] => return Ok(()),
                    _ => break,
                }
                if self.inventory.keys > keys {
                    return Ok(());
                }
            }
        }
        bail!(
            "the key {} in database {} changes faster than this connection can read it",
            quote(&name.1),
            name.0
        )
    }

    async fn ask(&mut self, (db, key): &Name, ticket: i64, step: i64) -> Result<()> {
        let [db, ticket, step] = [i64::from(*db), ticket, step].map(|number| number.to_string().into_bytes());
        self.connection.send(&[b"SHOAL.BACKUP", b"KEY", &db, key, &ticket, &step]).await
    }

    fn add(&mut self, records: &[u8]) -> Result<()> {
        self.inventory.add(records)?;
        self.block.extend_from_slice(records);
        if self.block.len() >= BATCH_BYTES { self.write_block() } else { Ok(()) }
    }

    fn write_block(&mut self) -> Result<()> {
        if !self.block.is_empty() {
            self.writer.block(&self.block, None).context(CANNOT_WRITE)?;
        }
        self.block.clear();
        Ok(())
    }
}
