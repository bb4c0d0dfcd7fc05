//! The store, through its public interface.

mod compression;
mod curve;
mod expiry;
mod harness;
mod memory;
mod model;
mod objects;
mod policies;
mod threads;
