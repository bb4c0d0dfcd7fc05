//! Files of a cluster with an encrypted keyspace.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Dataset, Reply, eventually};

use super::{always, disk, kill_all, perform, start_again};
use crate::encryption::{await_keys, encrypted, keys_from};
use crate::support::Dev;

/// Fails if a file is replaced while it is being read.
fn is_on_disk(dev: &Dev, text: &str) -> Result<bool> {
    let files = fs::read_dir(disk(dev, 0))?.map(|entry| Ok(fs::read(entry?.path())?));
    let bytes = files.collect::<Result<Vec<_>>>()?.concat();
    Ok(bytes.windows(text.len()).any(|window| window == text.as_bytes()))
}

#[test]
fn nothing_of_an_encrypted_keyspace_is_on_disk_in_the_clear_and_a_missing_key_destroys_nothing() -> Result<()>
{
    let keyspaces = |encrypted: bool| json!([{"prefix": "secret:", "encrypted": encrypted}]);
    let mut dev = encrypted(always(json!({"nodes": 1, "keyspaces": keyspaces(false)})))?;
    let mut client = dev.node(0).client()?;
    perform(&mut client, "HSET secret:early field marker-from-before")?;
    ensure!(eventually(|| is_on_disk(&dev, "marker-from-before"))?);

    dev.apply(json!({"keyspaces": keyspaces(true)}))?;
    eventually(|| perform(&mut client, "SET secret:string marker-of-a-string"))?;
    perform(&mut client, "RPUSH secret:list marker-of-a-list")?;
    ensure!(!eventually(|| is_on_disk(&dev, "marker-of-a"))?);
    eventually(|| {
        ensure!(
            !is_on_disk(&dev, "marker")? && !is_on_disk(&dev, "secret:")?,
            "the old files are still there"
        );
        Ok(())
    })?;

    kill_all(&mut dev)?;
    dev.edit(json!({"security": keys_from(&["new"])}))?;
    dev.run_again()?;
    dev.wait_for(|status| {
        ensure!(status.holds("Degraded")? == "DiskKeyMissing");
        Ok(())
    })?;
    dev.apply(json!({"security": keys_from(&["new", "old"])}))?;
    let mut client = dev.node(0).client()?;
    eventually(|| {
        ensure!(dev.node(0).count("rdb_saves")? > 0, "the files still need the old key");
        Ok(())
    })?;
    // Sealed with the new key, as it would soon be in the background.
    perform(&mut client, "SET secret:string marker-of-a-string")?;

    kill_all(&mut dev)?;
    dev.edit(json!({"security": keys_from(&["new"])}))?;
    let mut client = start_again(&mut dev)?;
    assert_eq!(perform(&mut client, "GET secret:string")?, Reply::text("marker-of-a-string"));
    assert_eq!(perform(&mut client, "HGET secret:early field")?, Reply::text("marker-from-before"));
    assert_eq!(perform(&mut client, "LINDEX secret:list 0")?, Reply::text("marker-of-a-list"));
    Ok(())
}

#[test]
fn once_a_key_is_called_unneeded_the_last_snapshot_loads_without_it() -> Result<()> {
    let data = Dataset { prefix: "secret", ..Dataset::SMALL };
    let mut dev = encrypted(json!({"nodes": 1, "persistence": {"mode": "snapshot", "interval": "1h"}}))?;
    let client = &mut dev.node(0).client()?;
    data.write(client)?;
    dev.apply(json!({"security": keys_from(&["new", "old"])}))?;
    await_keys(client, &[("test/new", "sealing", data.keys as i64), ("test/old", "unneeded", 0)])?;

    kill_all(&mut dev)?;
    dev.edit(json!({"security": keys_from(&["new"])}))?;
    data.verify(&mut start_again(&mut dev)?)
}
