//! The gRPC API of a node's peer port: its messages, who may call it, and its mutual TLS.

mod disk;
mod identity;
mod keyspace;
mod map;
mod regions;
mod report;
mod secret;
mod service;
mod settings;
pub mod tls;
mod user;
mod warming;
mod wire;

/// The generated messages and services.
pub mod proto {
    tonic::include_proto!("shoal.v1");
}

pub use identity::{Callee, Identity, Introduction};
pub use map::{decode_map, encode_map};
pub use service::{
    ControlClient, MAX_CONTROL_BYTES, MAX_FRAME_BYTES, PeerClient, control_client, peer_client, serve,
};
pub use wire::DecodeError;
