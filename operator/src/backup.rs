//! The client side of backup and restore: a whole cluster to and from one file, through admin commands on the
//! plain port of any one node. It works over any byte stream, and never sees an encryption key.

mod command;
mod inventory;
mod load;
mod save;

pub use command::{BackupArgs, RestoreArgs, backup, restore};
pub use inventory::Inventory;
pub use load::{Existing, Restored, load};
pub use save::save_to_file;

/// Records are gathered into blocks, and into requests, of about this size.
const BATCH_BYTES: usize = 256 << 10;
