//! Clients for what stands behind a keyspace: PostgreSQL, an HTTP server or a Redis. Each has a
//! bounded pool, a timeout and a breaker. They know nothing of the cache, and a key is only ever data.

mod breaker;
mod driver;
mod failure;
mod http;
mod net;
mod pool;
mod postgres;
mod redis;
mod source;

pub use driver::{Expiry, Found, Write};
pub use failure::{Failure, FailureKind};
pub use source::Source;
