//! The CacheCluster resource: types, defaults and validation.
