//! Keyspaces, in front of a real PostgreSQL, nginx and Redis.

mod backends;
mod behind;
mod invalidation;
mod learning;
mod loads;
mod outage;
mod rules;
mod through;
mod warming;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::eventually;

use crate::support::{Dev, Node, Postgres, merge, secret};

/// A keyspace `kv:` over the table `kv`. Its timeout suits a busy machine.
fn over_table(patch: Value) -> Value {
    let postgres = json!({"urlFrom": secret("url"), "read": "SELECT load($1)"});
    let mut keyspace = json!({"prefix": "kv:", "source": {"postgres": postgres, "timeout": "5s"}});
    merge(&mut keyspace, &patch);
    keyspace
}

/// The same, with writes. Each also leaves a row in `history`.
pub fn writing(writes: &str, patch: Value) -> Value {
    let write = "WITH noted AS (INSERT INTO history (key, value) VALUES ($1, $2)) \
                 INSERT INTO kv VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = $2";
    let postgres = json!({"write": write, "delete": "DELETE FROM kv WHERE key = $1"});
    let mut keyspace = over_table(json!({"writes": writes, "source": {"postgres": postgres}}));
    merge(&mut keyspace, &patch);
    keyspace
}

pub fn await_rows(postgres: &Postgres, query: &str, expected: &str) -> Result<()> {
    eventually(|| {
        let rows = postgres.sql(query)?;
        let difference = rows.lines().zip(expected.lines()).find(|(row, wanted)| row != wanted);
        ensure!(rows == expected, "{} rows; the first that differs: {difference:?}", rows.lines().count());
        Ok(())
    })
}

fn in_front_of(postgres: &Postgres, spec: Value) -> Result<Dev> {
    Dev::start_with_secret(spec, json!({"url": postgres.url()}))
}

/// A figure of the node's first source.
pub fn figure(node: Node, name: &str) -> Result<u64> {
    node.figure("source0", name)
}

/// Of three nodes.
fn total(dev: &Dev, name: &str) -> Result<u64> {
    (0..3).map(|index| figure(dev.node(index), name)).sum()
}
