//! Reads the files into the store when the node starts. They count wholly, up to a torn tail, or not at all:
//! what comes before a damaged part may have been deleted after it.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind};
use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::{Duration, Instant};

use shoal_format::{Fingerprint, Kind, ReadError, Reader, Writer};
use shoal_map::{DiskFinding, DiskProblem, Loaded, VNODES, Vnode};
use shoal_replication::wire::{self, Malformed};
use shoal_replication::{Contents, RANKS, Record, Standing, VnodeCopy};

use super::files::{self, Folder, Generation, LOG, Note, SNAPSHOT};
use super::marker::Marker;
use super::{Disk, finding};
use crate::clock;
use crate::cluster::Cluster;
use crate::data::{self, Effect, Staging, VnodeContents};
use crate::node::{Node, all_vnodes};

const RETRY: Duration = Duration::from_secs(2);
/// Keys come from the operator a moment after a node starts, so only a longer wait is trouble.
pub const KEY_GRACE: Duration = Duration::from_secs(5);

pub struct Opened {
    pub folder: Folder,
    pub generation: Option<Generation>,
    /// The files give just what is in memory, so the log can go on.
    pub current: bool,
    pub marker: Marker,
}

enum Failure {
    /// The files are of no use.
    Damaged(String),
    /// They may be good, so they are left as they are.
    Unreadable(DiskFinding),
    Sealed(Fingerprint),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Unreadable(finding("load its files", &error))
    }
}

impl Failure {
    fn of(file: &str, error: ReadError) -> Self {
        match error {
            ReadError::Io(error) if error.kind() == ErrorKind::NotFound => {
                Self::Damaged(format!("{file} is missing"))
            }
            ReadError::Io(error) => error.into(),
            ReadError::MissingKey { fingerprint, .. } => Self::Sealed(fingerprint),
            ReadError::Newer { .. } => io::Error::other(format!("{file}: {error}")).into(),
            _ => Self::Damaged(format!("{file}: {error}")),
        }
    }
}

/// Does not return before the files are loaded, or known to be of no use.
pub fn run(node: &'static Node, cluster: &Cluster, disk: &Disk) -> Opened {
    loop {
        let started = Instant::now();
        match attempt(node, cluster, disk) {
            Ok((opened, loaded)) => {
                let (keys, copies) = (node.store.usage().keys, loaded.vnodes.len());
                tracing::info!(keys, copies, seconds = started.elapsed().as_secs_f64(), "loaded the files");
                loaded.damage.iter().for_each(|damage| tracing::warn!("{}", damage.message));
                disk.journal.set_logging(opened.current);
                if loaded.exact {
                    disk.journal.close_gate();
                }
                disk.set_trouble(None);
                let mut report = disk.report.lock();
                (report.loading, report.loaded) = (false, Some(loaded));
                return opened;
            }
            Err(Failure::Sealed(fingerprint)) => wait_for_key(node, disk, fingerprint),
            Err(Failure::Unreadable(trouble)) => {
                disk.set_trouble(Some(trouble));
                sleep(RETRY);
            }
            Err(Failure::Damaged(_)) => unreachable!("damaged files are set aside"),
        }
        forget_all(node, cluster);
    }
}

fn wait_for_key(node: &Node, disk: &Disk, wanted: Fingerprint) {
    let started = Instant::now();
    while !node.encryption.look_for(wanted) {
        if started.elapsed() > KEY_GRACE {
            let message = format!("its files need the encryption key with fingerprint {wanted}");
            disk.set_trouble(Some(DiskFinding { problem: DiskProblem::KeyMissing, message }));
        }
        sleep(Duration::from_millis(20));
    }
}

fn forget_all(node: &Node, cluster: &Cluster) {
    all_vnodes().for_each(|vnode| cluster.with_copy(node, vnode, 0, |_, contents, _| contents.clear()));
}

fn attempt(node: &'static Node, cluster: &Cluster, disk: &Disk) -> Result<(Opened, Loaded), Failure> {
    let folder = Folder::open(&disk.path)?;
    let (mut replay, mut marker) = (Replay::new(node), Marker::read(&folder.path)?);
    let (generation, damage) = match read(&folder, cluster, &mut replay) {
        Err(Failure::Damaged(what)) => {
            forget_all(node, cluster);
            replay = Replay::new(node);
            folder.set_aside()?;
            let message = format!("{what}. Its files were set aside, and it starts empty");
            (None, Some(DiskFinding { problem: DiskProblem::SetAside, message }))
        }
        read => read?,
    };
    folder.remove_all_but(generation.as_ref().map(|generation| generation.note.generation))?;
    if generation.is_none() {
        marker = Marker::default();
    }
    let mut loaded =
        Loaded { lineage: marker.lineage.clone(), exact: marker.exact, damage, ..Loaded::default() };
    let marker = marker.followed_by(cluster.identity.incarnation);
    // An empty disk that cannot be written must not keep the node out. The keeper will report it.
    marker.write(&folder.path).or_else(|error| if generation.is_some() { Err(error) } else { Ok(()) })?;
    replay.finish(cluster, &mut loaded);
    // Keys that there was no memory for are still in the files.
    let current = generation.is_some() && !disk.journal.changed.load(SeqCst);
    Ok((Opened { folder, generation, current, marker }, loaded))
}

fn read(
    folder: &Folder,
    cluster: &Cluster,
    replay: &mut Replay,
) -> Result<(Option<Generation>, Option<DiskFinding>), Failure> {
    let found = folder.list()?;
    let Some(&(number, _)) = found.iter().filter(|(_, extension)| *extension == SNAPSHOT).max() else {
        // A log is made just before its draft becomes a snapshot.
        return match found[..] {
            [(number, LOG)] => Err(Failure::Damaged(format!("{} is missing", files::name(number, SNAPSHOT)))),
            _ => Ok((None, None)),
        };
    };
    let (snapshot_name, log_name) = (files::name(number, SNAPSHOT), files::name(number, LOG));
    let mut snapshot = open(folder, &snapshot_name, Kind::Snapshot)?;
    let mut log = open(folder, &log_name, Kind::Log)?;
    let note =
        Note::parse(snapshot.header().note()).filter(|_| log.header().note() == snapshot.header().note());
    let Some(note) = note.filter(|note| note.generation == number) else {
        return Err(Failure::Damaged(format!("{snapshot_name} and {log_name} do not belong together")));
    };
    if note.cluster != cluster.identity.cluster {
        return Err(Failure::Damaged(format!("{snapshot_name} is of another cluster, {:?}", note.cluster)));
    }
    let keyring = replay.node.encryption.keyring();
    let mut go_through =
        |reader| files::read_records(reader, keyring.as_deref(), |vnode, record| replay.take(vnode, &record));
    go_through(&mut snapshot).map_err(|error| Failure::of(&snapshot_name, error))?;
    match go_through(&mut log) {
        Ok(()) | Err(ReadError::Torn { .. }) => {}
        Err(error) => return Err(Failure::of(&log_name, error)),
    }
    let (log, torn_bytes) = resume(folder, &log_name, &log)?;
    let damage = (torn_bytes > 0).then(|| DiskFinding {
        problem: DiskProblem::TornTail,
        message: format!("{log_name} ended in {torn_bytes} bytes of an unfinished write, which were cut off"),
    });
    Ok((Some(Generation { note, snapshot_bytes: snapshot.offset(), log }), damage))
}

fn open(folder: &Folder, name: &str, kind: Kind) -> Result<Reader<BufReader<File>>, Failure> {
    let file = File::open(folder.path.join(name)).map_err(ReadError::from);
    file.and_then(|file| files::open(BufReader::new(file), kind)).map_err(|error| Failure::of(name, error))
}

/// Also returns how much was cut off.
fn resume(folder: &Folder, name: &str, read: &Reader<BufReader<File>>) -> io::Result<(Writer<File>, u64)> {
    let file = File::options().append(true).open(folder.path.join(name))?;
    let torn_bytes = file.metadata()?.len().saturating_sub(read.offset());
    file.set_len(read.offset())?;
    // What a killed process wrote may be in the page cache only, and this one will vouch for it.
    file.sync_data()?;
    Ok((Writer::resume(file, read.header().clone(), read.offset()), torn_bytes))
}

struct Replay {
    node: &'static Node,
    now_ms: u64,
    standings: Vec<Standing>,
    /// The snapshot's own pieces, and whose they are. Those from a primary gather in the vnode.
    pieces: Option<Box<Staging>>,
    pieces_of: Vnode,
}

impl Replay {
    fn new(node: &'static Node) -> Self {
        let standings = vec![Standing::default(); VNODES];
        Self { node, now_ms: clock::unix_ms(), standings, pieces: None, pieces_of: Vnode(0) }
    }

    fn take(&mut self, vnode: Vnode, record: &Record<'_>) -> Result<(), Malformed> {
        let (store, now_ms) = (&self.node.store, self.now_ms);
        data::make_room_for_replica(self.node, now_ms);
        self.standings[vnode.index()] = record.advance(self.standings[vnode.index()]);
        let mut guard = store.lock(vnode);
        let (table, state) = guard.parts();
        let own = matches!(record, Record::Entries { .. } | Record::Piece { .. });
        if own {
            self.pieces_of = vnode;
        }
        let staging = if own { &mut self.pieces } else { &mut state.staging };
        let mut contents = VnodeContents { store, table, staging, sparseness: &mut state.sparseness, now_ms };
        let below = if let Record::Patch { below, .. } = record { *below } else { RANKS };
        match record {
            Record::Write { effect, .. } | Record::Patch { effect, .. } => contents.apply(effect, below),
            Record::Import { ranks, entries, .. } | Record::Entries { ranks, entries } => {
                contents.import(ranks.clone(), entries);
            }
            Record::Ahead { rank, part } | Record::Piece { rank, part } => contents.import_ahead(*rank, part),
            Record::Clear(_) => contents.clear(),
            Record::Stand(_) => {}
        }
        let (table, _) = guard.parts();
        let (Record::Write { effect, .. } | Record::Patch { effect, .. }) = record else { return Ok(()) };
        let Some(pieces) = self.pieces.as_mut().filter(|_| self.pieces_of == vnode) else { return Ok(()) };
        let mut input = wire::Reader(effect);
        while !input.is_empty() {
            let Effect { db, key, change } = Effect::decode(&mut input)?;
            let key = self.node.key(db, key);
            if change.spans_ranks() || key.hash.rank() == pieces.rank && pieces.rank < below {
                pieces.apply(change, key, &table);
            }
        }
        Ok(())
    }

    fn finish(self, cluster: &Cluster, loaded: &mut Loaded) {
        for (vnode, standing) in all_vnodes().zip(self.standings) {
            cluster.with_copy(self.node, vnode, self.now_ms, |copy, contents, _| {
                if let Some(staging) = contents.staging.take() {
                    staging.abandon(&contents.table);
                }
                // The files do not tell which of them this copy had dropped.
                if std::mem::take(&mut contents.sparseness.has_any) {
                    data::drop_sparse(contents.store, &mut contents.table);
                }
                *copy = VnodeCopy::restored(standing);
            });
            if let Some(position) = standing.position {
                loaded.vnodes.push(vnode);
                loaded.term = loaded.term.max(position.term);
            }
        }
    }
}
