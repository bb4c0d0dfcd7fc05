//! The Redis wire protocol, RESP2 and RESP3. It knows no sockets and no commands.

mod args;
mod double;
mod inline;
mod number;
mod reply;
mod request;
mod value;

pub use args::{Args, Span};
pub use double::{format_double, parse_double};
pub use number::parse_integer;
pub use reply::{Protocol, Reply};
pub use request::{Limits, MAX_INLINE_BYTES, Parsed, Parser, ProtocolError};
pub use value::Value;
