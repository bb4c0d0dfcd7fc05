//! Entries, their memory, expiry and eviction.
