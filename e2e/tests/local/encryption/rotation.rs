//! Keys and marks that change while the cluster serves.

use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Background, Dataset, eventually};

use super::{NEW_KEY, OLD_KEY, await_keys, encrypted, keys_from};
use crate::support::check;

const DATA: Dataset = Dataset { prefix: "secret", keys: 500, value_bytes: 64 };
const COPIES: i64 = 3 * DATA.keys as i64;

#[test]
fn values_follow_the_mark_and_the_first_key_while_readers_notice_nothing() -> Result<()> {
    let mut dev = encrypted(json!({"keyspaces": []}))?;
    let client = &mut dev.node(0).client()?;
    DATA.write(client)?;
    check(client, &[("PEXPIREAT secret:7 99999999999999", "1")])?;
    let pause = Duration::from_millis(200);
    let reader = Background::start(dev.node(1).client()?, pause, |client| DATA.verify(client).map(|()| true));

    dev.apply(json!({"keyspaces": [{"prefix": "secret:", "encrypted": true}]}))?;
    await_keys(client, &[("test/old", "sealing", COPIES)])?;
    dev.apply(json!({"security": keys_from(&["new", "old"])}))?;
    await_keys(client, &[("test/new", "sealing", COPIES), ("test/old", "unneeded", 0)])?;
    dev.apply(json!({"security": keys_from(&["new"])}))?;
    await_keys(client, &[("test/new", "sealing", COPIES)])?;
    reader.finish()?;

    // This process never had the old key.
    dev.replace_node(Signal::KILL, 2)?;
    DATA.verify(&mut dev.node(2).client()?)?;

    dev.edit_secret(json!({"old": OLD_KEY, "new": "short"}))?;
    dev.wait_to_print("key new of Secret test has 5 bytes")?;
    let before = client.call(&["SHOAL.ENCRYPTION"])?;
    dev.edit_secret(json!({"new": format!("{NEW_KEY}, overwritten in one step")}))?;
    eventually(|| {
        await_keys(client, &[("test/new", "sealing", COPIES)])?;
        ensure!(fingerprints(&client.call(&["SHOAL.ENCRYPTION"])?) != fingerprints(&before));
        Ok(())
    })?;
    await_keys(client, &[("test/new", "sealing", COPIES)])?;
    DATA.verify(client)?;

    dev.apply(json!({"keyspaces": [], "security": null}))?;
    await_keys(client, &[])?;
    check(client, &[("PEXPIRETIME secret:7", "99999999999999")])?;
    DATA.verify(client)
}

fn fingerprints(reply: &shoal_e2e::Reply) -> Vec<String> {
    let is_fingerprint = |word: &&str| word.len() == 16 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    format!("{reply:?}").split('"').filter(is_fingerprint).map(str::to_owned).collect()
}

#[test]
fn a_hot_key_is_served_from_copies_that_follow_its_changes() -> Result<()> {
    let dev = encrypted(json!({"nodes": 2, "hotKeys": {"readsPerSecond": 1}}))?;
    let (client, key) = (&mut dev.node(0).client()?, format!("secret:{}", dev.node(1).own_tag()?));
    for value in ["first", "second"] {
        client.expect_ok(&["SET", &key, value])?;
        let before = dev.node(0).count("shoal_hot_reads")?;
        eventually(|| {
            for _ in 0..50 {
                assert_eq!(client.call(&["GET", &key])?, shoal_e2e::Reply::text(value));
            }
            ensure!(dev.node(0).count("shoal_hot_reads")? > before, "no copy has answered");
            Ok(())
        })?;
    }
    Ok(())
}
