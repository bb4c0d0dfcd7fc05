//! A Shoal cache node.
