//! Users, their rights, and the audit log.
//!
//! Rights are checked only at the client's own node, before a command is run, queued or forwarded.
//! Nodes trust each other, so no request between them names a user.

mod audit;
mod guard;
mod needs;
mod pace;
mod refusals;
mod throttle;
mod user;
mod users;

use std::time::Duration;

pub use audit::{Audit, quote};
pub use refusals::Refusals;
pub use user::Login;
pub use users::Users;

use crate::node::Node;

#[derive(Default)]
pub struct Access {
    pub users: Users,
    pub audit: Audit,
    pub refusals: Refusals,
    throttle: throttle::Throttle,
}

/// The background task. It follows the passwords' Secrets, and owns up to audit lines that were left out.
pub async fn tend(node: &'static Node) {
    let (mut secrets, mut ticks) = (node.secrets.watch(), tokio::time::interval(Duration::from_secs(1)));
    secrets.mark_changed();
    loop {
        tokio::select! {
            Ok(()) = secrets.changed() => node.access.users.reread_passwords(node),
            _ = ticks.tick() => node.access.audit.settle(),
        }
    }
}
