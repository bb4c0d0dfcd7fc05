//! Entries, their memory, expiry and eviction. Knows no sockets, threads or clock: callers bring
//! the time, and call [`Store::expire_or_move`], [`Store::evict`] and [`Store::maintain`] themselves.

mod compression;
mod contents;
mod cooling;
mod counts;
mod curve;
mod entry;
mod evict;
mod expiry;
mod index;
mod key;
mod maintain;
mod objects;
mod pace;
mod policy;
mod remove;
mod slab;
mod store;
mod table;
mod tally;
mod validate;
mod vnode_set;
mod write;

pub use contents::Role;
pub use entry::{Attributes, Entry, KINDS, Object};
pub use expiry::Afterlife;
pub use key::{ALL_DATABASES, DATABASES, Key, KeyHash, PINNED, RANKS};
pub use store::{Config, Guard, Store, Usage};
pub use table::Table;
