//! The container that snapshots, logs and backups share, as docs/formats.md specifies it: a header, then
//! checksummed blocks that may be sealed. It knows nothing of tokio, and of what blocks hold only
//! the records of a backup, which both programs read.

pub mod backup;
mod block;
mod error;
mod header;
mod keyring;
mod reader;
mod writer;

pub use block::MAX_BLOCK_BYTES;
pub use error::ReadError;
pub use header::{Header, Kind};
pub use keyring::{Fingerprint, KeyError, Keyring, MAX_KEYS, MIN_KEY_BYTES, OpenError, SEAL_BYTES};
pub use reader::Reader;
pub use writer::Writer;
