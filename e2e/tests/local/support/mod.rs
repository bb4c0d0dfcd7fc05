//! What the tests share. There are two ways to run a cluster: [`Dev`] as users do, and [`Rig`] for faults
//! that `dev` cannot have.

mod alone;
mod dev;
mod history;
mod load;
mod nodes;
mod phase;
mod prometheus;
mod proxy;
mod replies;
mod rig;
mod sources;

pub use alone::{Alone, Process};
pub use dev::{Dev, Status, manifest, merge};
pub use history::{Clients, Verdict};
pub use load::Load;
pub use nodes::{Node, Ports, http_get, is_running, peak_memory_bytes, send};
pub use phase::Phase;
pub use prometheus::Prometheus;
pub use replies::{Lines, await_reply, call, check, text};
pub use rig::Rig;
pub use shoal_e2e::program;
pub use sources::{Nginx, PASSWORD, Postgres, Redis, secret};
