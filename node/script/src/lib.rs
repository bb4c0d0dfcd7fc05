//! Runs Redis's Lua scripts in a sandbox. It knows no sockets, threads or clocks: a [`Host`] runs
//! the commands that a script calls, and says when it has to stop.

mod bit;
mod context;
mod json;
mod msgpack;
mod pattern;
mod redis;
mod reply;
mod sandbox;
mod script;
mod structs;

pub use context::Host;
pub use sandbox::{COMPILE_ERROR, STACK_BYTES, Sandbox};
pub use script::{Options, Script, Sha};
