//! Writes what the journal gathers, decides when to take a snapshot, and tries again after a failure.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::sleep;
use std::time::{Duration, Instant};

use shoal_format::{Keyring, Writer};
use shoal_map::{DiskFinding, DiskProblem, Fsync, Persistence, PersistenceMode};

use super::files::{self, Folder, Generation, Note};
use super::journal::{Batch, Wish};
use super::load::{KEY_GRACE, Opened};
use super::marker::Marker;
use super::walk::{Progress, Walk};
use super::{Disk, finding};
use crate::cluster::Cluster;
use crate::encryption::filed;
use crate::node::Node;

const IDLE: Duration = Duration::from_millis(100);
/// When nobody waits for the disk, records gather this long, so that a write costs no system call.
const GATHER: Duration = Duration::from_millis(1);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// A snapshot leaves no more than this unsynced, which bounds its dirty pages and its last fsync.
const DRAFT_SYNC_BYTES: u64 = 16 << 20;
/// A shorter log is not worth compacting, unless the disk is small.
const COMPACT_BYTES: u64 = 64 << 20;
/// Without a log, a copy that has come or gone is saved this soon.
const RESHAPE_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

pub struct Keeper {
    node: &'static Node,
    cluster: &'static Cluster,
    disk: &'static Disk,
    folder: Folder,
    marker: Marker,
    wish: Wish,
    generation: Option<Generation>,
    /// The log has every record since its snapshot.
    logging: bool,
    /// Since when it has had some that are not synced.
    unsynced_since: Option<Instant>,
    draft: Option<Draft>,
    saved_at: Instant,
    /// After a failure and until a snapshot succeeds: when it was, and how long to wait.
    failed: Option<(Instant, Duration)>,
}

struct Draft {
    note: Note,
    file: Writer<File>,
    walk: Walk,
    synced_bytes: u64,
}

impl Keeper {
    pub fn new(node: &'static Node, cluster: &'static Cluster, disk: &'static Disk, opened: Opened) -> Self {
        let Opened { folder, generation, current: logging, marker } = opened;
        Self {
            node,
            cluster,
            disk,
            folder,
            marker,
            wish: Wish::default(),
            generation,
            logging,
            unsynced_since: None,
            draft: None,
            saved_at: Instant::now(),
            failed: None,
        }
    }

    pub fn run(mut self) {
        loop {
            let wish = self.disk.journal.wait(if self.draft.is_some() { Duration::ZERO } else { IDLE });
            if wish != self.wish {
                self.adopt(wish);
            }
            let Some(persistence) = wish.persistence else { continue };
            if self.draft.is_none() && !wish.is_gated() && !self.disk.journal.is_congested() {
                sleep(GATHER);
            }
            let durable = self.step(persistence);
            if durable && wish.is_gated() {
                self.mark(true);
            }
            let refusing = persistence.is_synchronous() && !self.logging && self.failed.is_some();
            self.disk.refusing.store(refusing, Relaxed);
            if refusing {
                self.disk.journal.give_up();
            }
            self.disk.bytes.store(self.bytes(), Relaxed);
            self.disk.saving.store(self.draft.is_some(), Relaxed);
            if wish.stopping && (durable || self.failed.is_some() && self.draft.is_none()) {
                self.disk.closed.notify_one();
            }
        }
    }

    fn adopt(&mut self, wish: Wish) {
        self.wish = wish;
        if !wish.member {
            return;
        }
        // The new size may be what was missing.
        self.failed = self.failed.map(|(at, _)| (at, Duration::ZERO));
        self.mark(self.marker.exact && wish.is_gated());
        if !wish.is_gated() {
            self.disk.refusing.store(false, Relaxed);
            self.disk.journal.open_gate(self.cluster);
        }
        if wish.persistence.is_none_or(|persistence| persistence.mode != PersistenceMode::Log) {
            self.sync_log().unwrap_or_else(|error| self.fail(finding("write its log", &error)));
            self.stop_log();
        }
        if wish.persistence.is_none() {
            self.generation = None;
            self.abandon_draft();
            self.disk.journal.take();
            self.disk.set_trouble(None);
        }
    }

    /// Records that the files are this process's, and whether they have all that it acknowledges.
    fn mark(&mut self, exact: bool) {
        let marker = Marker { lineage: vec![self.cluster.identity.incarnation], exact };
        if marker != self.marker {
            match marker.write(&self.folder.path) {
                Ok(()) => self.marker = marker,
                Err(error) => self.fail(finding("write to its folder", &error)),
            }
        }
    }

    /// Writes one batch. Returns whether the files then have every record from before it, synced.
    fn step(&mut self, persistence: Persistence) -> bool {
        if self.draft.is_none() && self.is_snapshot_due(persistence) {
            self.begin_draft().unwrap_or_else(|error| self.fail(finding("write a snapshot", &error)));
        }
        let (journal, then_log) = (&self.disk.journal, persistence.mode == PersistenceMode::Log);
        let progress = self
            .draft
            .as_mut()
            .map(|draft| draft.walk.step(self.node, self.cluster, journal, self.wish.stopping));
        let last = progress == Some(Progress::Done);
        let batch = if last { journal.take_last(then_log) } else { journal.take() };
        // Only now: a record in the batch may be of a keyspace that has just become encrypted.
        let keyring = match self.wait_for_keys() {
            Ok(keyring) if !batch.overflowed => keyring,
            Ok(_) => {
                return self.break_off(DiskProblem::Failed, "its disk cannot keep up with the writes".into());
            }
            Err(why) => return self.break_off(DiskProblem::KeyMissing, why),
        };
        if let Err(error) = self.write_log(&batch, persistence, keyring.as_deref()) {
            self.make_room_after(&error);
            let DiskFinding { problem, message } = finding("write its log", &error);
            return self.break_off(problem, message);
        }
        if self.logging && self.unsynced_since.is_none() {
            self.release(&batch);
        }
        match self.write_draft(&batch, persistence, keyring.as_deref(), last) {
            Ok(()) if last => {
                self.release(&batch);
                self.tidy();
                return true;
            }
            Ok(()) if progress == Some(Progress::Blocked) => sleep(GATHER),
            Ok(()) => {}
            Err(error) => {
                self.make_room_after(&error);
                self.fail(finding("write a snapshot", &error));
            }
        }
        let saved = self.generation.is_some() && self.draft.is_none() && !journal.changed.load(SeqCst);
        if self.logging { self.unsynced_since.is_none() } else { saved }
    }

    fn release(&mut self, batch: &Batch) {
        self.mark(self.wish.is_gated());
        self.disk.journal.release(self.cluster, batch.number);
    }

    fn is_snapshot_due(&self, persistence: Persistence) -> bool {
        if let Some((at, wait)) = self.failed {
            return at.elapsed() >= wait;
        }
        let Ok(keyring) = self.sealing() else { return self.wish.stopping };
        let Some(generation) = &self.generation else { return true };
        let (journal, age) = (&self.disk.journal, self.saved_at.elapsed());
        // So that an old key can be given up, and nothing stays in the clear.
        let rekeyed = generation.note.key != Note::key_of(keyring.as_deref())
            || filed::snapshot_would_free_a_key(self.node);
        match persistence.mode {
            PersistenceMode::Log => {
                let worthwhile = generation.snapshot_bytes.max(COMPACT_BYTES.min(persistence.size_bytes / 8));
                !self.logging || !self.wish.stopping && (rekeyed || generation.log.offset() > worthwhile)
            }
            PersistenceMode::Snapshot => {
                // The files that it started with may have been found outdated, and must not pass for its own.
                let is_first = self.disk.snapshots.load(Relaxed) == 0;
                let reshaped = journal.reshaped.load(Relaxed) && (is_first || age >= RESHAPE_INTERVAL);
                let due = self.wish.stopping || reshaped || age >= persistence.interval;
                rekeyed || due && journal.changed.load(SeqCst)
            }
        }
    }

    /// The keys to seal with, if blocks must be sealed. An error while they have not arrived.
    fn sealing(&self) -> Result<Option<Arc<Keyring>>, String> {
        let (encryption, missing) =
            (&self.node.encryption, "it has no encryption key to seal its files with");
        encryption.is_wanted().then(|| encryption.sealer().ok_or_else(|| missing.to_owned())).transpose()
    }

    fn wait_for_keys(&self) -> Result<Option<Arc<Keyring>>, String> {
        let started = Instant::now();
        loop {
            match self.sealing() {
                Err(_) if started.elapsed() < KEY_GRACE => sleep(10 * GATHER),
                outcome => return outcome,
            }
        }
    }

    fn begin_draft(&mut self) -> io::Result<()> {
        let note = Note {
            generation: self.generation.as_ref().map_or(1, |generation| generation.note.generation + 1),
            key: Note::key_of(self.sealing().unwrap_or_default().as_deref()),
            cluster: self.cluster.identity.cluster.clone(),
        };
        let file = self.folder.draft(&note)?;
        self.draft = Some(Draft { note, file, walk: Walk::default(), synced_bytes: 0 });
        self.disk.saving.store(true, SeqCst);
        filed::snapshot_begins(self.node);
        self.disk.journal.begin_snapshot();
        Ok(())
    }

    fn write_log(
        &mut self,
        batch: &Batch,
        persistence: Persistence,
        keyring: Option<&Keyring>,
    ) -> io::Result<()> {
        let Some(generation) = self.generation.as_mut().filter(|_| self.logging) else { return Ok(()) };
        // The rest is for the snapshot that ends a full log, once there is less data.
        let allowed = persistence.size_bytes - persistence.size_bytes / 8;
        let room = allowed.saturating_sub(generation.snapshot_bytes + generation.log.offset());
        files::append(&mut generation.log, &batch.log, keyring, room)?;
        if batch.log.bytes > 0 {
            self.unsynced_since.get_or_insert_with(Instant::now);
        }
        let overdue = self.unsynced_since.is_some_and(|since| since.elapsed() >= SYNC_INTERVAL - IDLE);
        if self.wish.is_gated() || overdue && persistence.fsync != Fsync::Never {
            self.sync_log()
        } else {
            Ok(())
        }
    }

    fn sync_log(&mut self) -> io::Result<()> {
        match (self.unsynced_since.take(), &self.generation) {
            (Some(_), Some(generation)) => generation.log.get_ref().sync_data(),
            _ => Ok(()),
        }
    }

    fn write_draft(
        &mut self,
        batch: &Batch,
        persistence: Persistence,
        keyring: Option<&Keyring>,
        last: bool,
    ) -> io::Result<()> {
        let room = persistence.size_bytes.saturating_sub(self.bytes());
        let Some(draft) = &mut self.draft else { return Ok(()) };
        files::append(&mut draft.file, &batch.snapshot, keyring, room)?;
        if draft.file.offset() - draft.synced_bytes >= DRAFT_SYNC_BYTES {
            draft.file.get_ref().sync_data()?;
            draft.synced_bytes = draft.file.offset();
        }
        if let Some(Draft { note, file, .. }) = self.draft.take_if(|_| last) {
            self.generation = Some(self.folder.publish(note, file)?);
            (self.logging, self.unsynced_since) = (persistence.mode == PersistenceMode::Log, None);
            (self.saved_at, self.failed) = (Instant::now(), None);
            self.disk.refusing.store(false, Relaxed);
            self.disk.set_trouble(None);
            filed::snapshot_ends(self.node);
            self.disk.snapshots.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn bytes(&self) -> u64 {
        let kept = self.generation.as_ref().map_or(0, |it| it.snapshot_bytes + it.log.offset());
        kept + self.draft.as_ref().map_or(0, |draft| draft.file.offset())
    }

    /// Removes the files that are not in force. Those that stay by mistake go at the next start.
    fn tidy(&self) {
        if let Err(error) = self.folder.remove_all_but(self.generation.as_ref().map(|it| it.note.generation))
        {
            tracing::warn!(%error, "cannot remove old files");
        }
    }

    fn make_room_after(&self, error: &io::Error) {
        if error.kind() == ErrorKind::StorageFull && error.raw_os_error().is_some() {
            let _ = self.folder.drop_set_aside();
        }
    }

    fn stop_log(&mut self) {
        (self.logging, self.unsynced_since) = (false, None);
        self.disk.journal.set_logging(false);
    }

    fn abandon_draft(&mut self) {
        self.draft = None;
        self.disk.journal.abandon_snapshot();
        self.disk.journal.set_logging(self.logging);
        self.tidy();
    }

    /// A record was lost, so only a snapshot can bring the files up to date. Returns false.
    fn break_off(&mut self, problem: DiskProblem, message: String) -> bool {
        self.stop_log();
        self.fail(DiskFinding { problem, message });
        false
    }

    fn fail(&mut self, trouble: DiskFinding) {
        self.abandon_draft();
        let wait =
            self.failed.map_or(Duration::ZERO, |(_, wait)| 2 * wait).clamp(SHORTEST_RETRY, LONGEST_RETRY);
        self.failed = Some((Instant::now(), wait));
        self.disk.set_trouble(Some(trouble));
    }
}
