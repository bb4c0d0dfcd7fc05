//! Deliberate faults, with which tests show that their checks can fail. Release builds have none.

use std::sync::LazyLock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A primary answers without confirming with its replicas.
    NoFencing,
    /// A follower acknowledges some writes without applying them.
    DropWrites,
}

impl Fault {
    #[inline]
    pub fn is_active(self) -> bool {
        static CHOSEN: LazyLock<Option<Fault>> =
            LazyLock::new(|| match std::env::var("SHOAL_FAULT").as_deref() {
                Ok("no-fencing") => Some(Fault::NoFencing),
                Ok("drop-writes") => Some(Fault::DropWrites),
                _ => None,
            });
        cfg!(debug_assertions) && *CHOSEN == Some(self)
    }
}
