//! A real `shoal-node` process, running alone, over raw sockets.

mod collections;
mod commands;
mod bits;
mod blocking;
mod flags;
mod keyspace;
mod several_keys;
mod limits;
mod memory;
mod messages;
mod process;
mod scripts;
mod tools;
mod transactions;
