//! Persistence settings, and reports on disks, to and from protobuf.

use std::time::Duration;

use shoal_map::{
    DiskFinding, DiskProblem, DiskReport, Fsync, Incarnation, Loaded, Persistence, PersistenceMode, VNODES,
    Vnode,
};

use crate::proto;
use crate::wire::{self, DecodeError};

pub(crate) fn encode_persistence(persistence: &Persistence) -> proto::Persistence {
    proto::Persistence {
        mode: persistence.mode.name().to_owned(),
        fsync: persistence.fsync.name().to_owned(),
        interval_nanos: wire::nanos(persistence.interval),
        size_bytes: persistence.size_bytes,
    }
}

pub(crate) fn decode_persistence(persistence: proto::Persistence) -> Result<Persistence, DecodeError> {
    let proto::Persistence { mode, fsync, interval_nanos, size_bytes } = persistence;
    Ok(Persistence {
        mode: wire::named("persistence mode", mode, PersistenceMode::from_name)?,
        fsync: wire::named("fsync", fsync, Fsync::from_name)?,
        interval: Duration::from_nanos(interval_nanos),
        size_bytes,
    })
}

pub(crate) fn encode_report(disk: &DiskReport) -> Option<proto::Disk> {
    (*disk != DiskReport::default()).then(|| proto::Disk {
        loading: disk.loading,
        loaded: disk.loaded.as_ref().map(encode_loaded),
        trouble: disk.trouble.as_ref().map(encode_finding),
    })
}

pub(crate) fn decode_report(disk: proto::Disk) -> Result<DiskReport, DecodeError> {
    Ok(DiskReport {
        loading: disk.loading,
        loaded: disk.loaded.map(decode_loaded).transpose()?,
        trouble: disk.trouble.map(decode_finding),
    })
}

fn encode_loaded(loaded: &Loaded) -> proto::disk::Loaded {
    let mut vnodes = vec![0; VNODES / 8];
    loaded.vnodes.iter().for_each(|vnode| vnodes[vnode.index() / 8] |= 1 << (vnode.index() % 8));
    proto::disk::Loaded {
        lineage: loaded.lineage.iter().map(|incarnation| incarnation.0).collect(),
        exact: loaded.exact,
        vnodes,
        term: loaded.term.0,
        damage: loaded.damage.as_ref().map(encode_finding),
    }
}

fn decode_loaded(loaded: proto::disk::Loaded) -> Result<Loaded, DecodeError> {
    let is_set = |vnode: &Vnode| {
        loaded.vnodes.get(vnode.index() / 8).is_some_and(|byte| byte >> (vnode.index() % 8) & 1 == 1)
    };
    Ok(Loaded {
        vnodes: (0..VNODES as u16).map(Vnode).filter(is_set).collect(),
        lineage: loaded.lineage.into_iter().map(Incarnation).collect(),
        exact: loaded.exact,
        term: wire::epoch(loaded.term)?,
        damage: loaded.damage.map(decode_finding),
    })
}

fn encode_finding(finding: &DiskFinding) -> proto::disk::Finding {
    proto::disk::Finding { problem: finding.problem.name().to_owned(), message: finding.message.clone() }
}

/// A problem that only a later version knows is still a problem.
fn decode_finding(finding: proto::disk::Finding) -> DiskFinding {
    DiskFinding {
        problem: DiskProblem::from_name(&finding.problem).unwrap_or_default(),
        message: finding.message,
    }
}
