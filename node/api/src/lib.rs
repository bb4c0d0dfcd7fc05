//! The gRPC API of a node's peer port, and its mutual TLS.
