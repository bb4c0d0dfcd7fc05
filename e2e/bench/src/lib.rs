//! Benchmarks beside Valkey and memcached.
