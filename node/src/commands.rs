//! The command table. Each command is declared once, beside its handler, and everything else that
//! needs to know about commands reads it from here.

mod acl;
mod algebra;
mod backup;
mod bitfields;
mod bitmaps;
mod catalog;
mod clients;
mod cluster;
mod config;
mod connection;
mod counters;
mod dead_letters;
mod diagnostics;
mod dump;
mod encryption;
mod error;
mod expiry;
mod hashes;
mod hot_keys;
mod hyperloglog;
mod info;
mod invalidate;
mod keys;
mod lcs;
mod listing;
mod lists;
mod manual;
mod members;
mod objects;
mod pops;
mod pubsub;
mod range_store;
mod restore;
mod scan;
mod scripts;
mod server;
mod sets;
mod sort;
mod sorted_sets;
mod steps;
mod strings;
mod survey;
mod sweep;
mod table;
mod topics;
mod tracking;
mod transactions;
mod transfers;
mod warm;

pub use error::Error;
pub use invalidate::invalidate_for_region;
pub use manual::manual;
pub use steps::keep;
pub use table::{Command, Flags, Handler, SessionFn, VnodeFn, all, find, resolve};
pub use transactions::{Transaction, Watched, enqueue};

use crate::limits::DATABASES;

static GROUPS: &[&[Command]] = &[
    strings::COMMANDS,
    counters::COMMANDS,
    hashes::COMMANDS,
    lists::COMMANDS,
    sets::COMMANDS,
    sorted_sets::COMMANDS,
    sorted_sets::RANGE_COMMANDS,
    dump::COMMANDS,
    keys::COMMANDS,
    expiry::COMMANDS,
    algebra::COMMANDS,
    bitfields::COMMANDS,
    bitmaps::COMMANDS,
    hyperloglog::COMMANDS,
    lcs::COMMANDS,
    objects::COMMANDS,
    pops::COMMANDS,
    range_store::COMMANDS,
    scan::COMMANDS,
    sort::COMMANDS,
    steps::COMMANDS,
    transfers::COMMANDS,
    connection::COMMANDS,
    server::COMMANDS,
    info::COMMANDS,
    cluster::COMMANDS,
    transactions::COMMANDS,
    pubsub::COMMANDS,
    tracking::COMMANDS,
    scripts::COMMANDS,
    catalog::COMMANDS,
    clients::COMMANDS,
    acl::COMMANDS,
    config::COMMANDS,
    diagnostics::COMMANDS,
    hot_keys::COMMANDS,
    warm::COMMANDS,
    crate::encryption::COMMANDS,
    crate::warming::COMMANDS,
    crate::warming::CROWDING_COMMANDS,
    invalidate::COMMANDS,
    dead_letters::COMMANDS,
    encryption::COMMANDS,
    backup::COMMANDS,
    restore::COMMANDS,
    crate::routing::HOLD_COMMANDS,
    crate::regions::STATE_COMMANDS,
    crate::regions::VNODE_COMMANDS,
    crate::regions::CONTROL_COMMANDS,
    crate::hot::LEASE_COMMANDS,
    crate::hot::ROUND_COMMANDS,
    crate::messaging::GOSSIP_COMMANDS,
    crate::messaging::INTEREST_COMMANDS,
    crate::messaging::TRACKING_COMMANDS,
];

/// Whether an argument is this keyword, in any case.
#[inline]
fn is(argument: &[u8], keyword: &str) -> bool {
    argument.eq_ignore_ascii_case(keyword.as_bytes())
}

#[inline]
fn integer(argument: &[u8]) -> Result<i64, Error> {
    shoal_resp::parse_integer(argument).ok_or(Error::NOT_AN_INTEGER)
}

/// Of `SCAN` and its kin.
fn cursor(argument: &[u8]) -> Result<u64, Error> {
    str::from_utf8(argument).ok().and_then(|text| text.parse().ok()).ok_or(Error::INVALID_CURSOR)
}

/// One that clients may select.
fn database(index: i32) -> Result<u8, Error> {
    u8::try_from(index).ok().filter(|db| *db < DATABASES).ok_or(Error::fixed("ERR DB index is out of range"))
}
