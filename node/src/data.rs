//! The node's use of the store: what a command sees of a key, how changes are described to other
//! copies, and the background work of expiry and eviction.

mod contents;
mod effect;
mod room;
mod slot;

pub use contents::VnodeContents;
pub use room::{Pressure, make_room, make_room_for_replica, tend};
pub use slot::Slot;
