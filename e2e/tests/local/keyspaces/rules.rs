//! Keyspaces without a source.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::json;

use crate::support::{Dev, call, check};

#[test]
fn the_longest_prefix_gives_a_key_its_ttl_and_its_size_limit_and_changes_live() -> Result<()> {
    let mut dev = Dev::start(json!({"keyspaces": [
        {"prefix": "a:", "ttl": "10h", "jitter": 0.5},
        {"prefix": "a:small:", "maxEntrySize": 8},
    ]}))?;
    let (pids, client) = (dev.status()?.pids, &mut dev.node(0).client()?);
    let mut hours = BTreeSet::new();
    for number in 0..200 {
        call(client, &format!("{} a:{number} 1", ["SET", "SADD", "INCRBY"][number % 3]))?;
        hours.insert((call(client, &format!("TTL a:{number}"))?.number()? + 1800) / 3600);
    }
    assert_eq!(Vec::from_iter(hours), [5, 6, 7, 8, 9, 10]);
    check(
        client,
        &[
            ("SET a:own 1 EXAT 4000000000", "OK"),
            ("EXPIRETIME a:own", "4000000000"),
            ("PERSIST a:own", "1"),
            ("TTL a:own", "-1"),
            ("SET a:small:1 12345678", "OK"),
            ("TTL a:small:1", "-1"),
            ("SET a:small:1 123456789", "-maxEntrySize of keyspace \"a:small:\" is 8"),
            ("APPEND a:small:1 9", "-maxEntrySize"),
            ("SETBIT a:small:1 64 1", "-maxEntrySize"),
            ("RPUSH a:small:2 12345 67890", "-maxEntrySize"),
            ("GET a:small:1", "12345678"),
            ("SET another 123456789", "OK"),
            ("TTL another", "-1"),
            ("SELECT 1", "OK"),
            ("SET a:small:1 123456789", "OK"),
            ("SELECT 0", "OK"),
        ],
    )?;

    dev.apply(json!({"keyspaces": [{"prefix": "", "maxEntrySize": 9}]}))?;
    check(client, &[("APPEND a:small:1 9", "9"), ("SET z 1234567890", "-maxEntrySize")])?;
    check(client, &[("SET a:0 1", "OK"), ("TTL a:0", "-1")])?;
    assert_eq!(dev.status()?.pids, pids);
    Ok(())
}
