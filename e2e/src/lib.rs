//! Tests against real processes and against kind.
