//! The node's use of the store: what a command sees of a key, how changes are described to other
//! copies, and the background work of expiry and eviction.

mod ahead;
mod collection;
mod contents;
mod editing;
mod effect;
mod journal;
mod room;
mod slot;
mod sparse;
mod text;

pub use ahead::Staging;
pub use collection::{edit_large, encoding, large, type_name, view};
pub use contents::VnodeContents;
pub use editing::Reading;
pub use effect::{Change, Effect, apply};
pub use journal::Journal;
pub use room::{
    Pressure, evicts_anything, has_spare_room, make_room, make_room_for_replica, replicate_expiry, tend,
};
pub use slot::Slot;
pub use sparse::{SPARSE_COST_MS, Sparseness, drop_sparse, is_spare};
pub use text::{Opened, SEALED, Stored, Text, is_string};
