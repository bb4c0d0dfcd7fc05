//! The node's use of the store: what a command sees of a key, how changes are described to other
//! copies, and the background work of expiry and eviction.

mod ahead;
mod collection;
mod contents;
mod editing;
mod effect;
mod room;
mod slot;

pub use ahead::Staging;
pub use collection::{encoding, large, memory_bytes, type_name};
pub use contents::VnodeContents;
pub use editing::Reading;
pub use effect::{Change, Effect, apply};
pub use room::{Pressure, evicts_anything, make_room, make_room_for_replica, replicate_expiry, tend};
pub use slot::Slot;
