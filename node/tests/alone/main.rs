//! A real `shoal-node` process, running alone, over raw sockets.

mod collections;
mod commands;
mod flags;
mod limits;
mod memory;
mod messages;
mod process;
mod scripts;
mod tools;
mod transactions;
