//! `shoal-operator backup` and `restore`.

mod files;
mod online;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, bail, ensure};
use serde_json::json;
use shoal_e2e::{Client, Dataset, Reply};

use crate::encryption::{await_keys, encrypted, keys_from};
use crate::keyspaces::writing;
use crate::support::{Alone, Dev, Node, Postgres, await_reply, call, check, program};

/// What the program printed, which is the error if it failed.
fn operator(words: &str, file: &Path, url: &str) -> Result<String> {
    let output = Command::new(program("shoal-operator")?)
        .args(words.split(' '))
        .arg(file)
        .env("SHOAL_URL", url)
        .output()?;
    let printed = String::from_utf8([output.stdout, output.stderr].concat())?;
    ensure!(output.status.success(), "{printed}");
    Ok(printed)
}

fn url(node: Node) -> String {
    format!("redis://127.0.0.1:{}", node.port)
}

#[track_caller]
fn assert_says(outcome: Result<String>, succeeds: bool, words: &str) {
    let (succeeded, text) = (outcome.is_ok(), outcome.unwrap_or_else(|error| error.to_string()));
    assert!(succeeded == succeeds && text.contains(words), "{text}");
}

/// The elements of a key of any type, in an order that does not depend on the cluster.
fn elements(client: &mut Client, key: &str) -> Result<Vec<String>> {
    let Reply::Text(kind) = client.call(&["TYPE", key])? else { bail!("TYPE failed") };
    let (words, sorted_by): (&[&str], _) = match &*kind {
        "string" => (&["MGET", key], 0),
        "list" => (&["LRANGE", key, "0", "-1"], 0),
        "zset" => (&["ZRANGE", key, "0", "-1", "WITHSCORES"], 0),
        "set" => (&["SMEMBERS", key], 1),
        _ => (&["HGETALL", key], 2),
    };
    let Reply::Array(items) = client.call(words)? else { bail!("{words:?} failed") };
    let text = |item: &Reply| if let Reply::Text(text) = item { text.clone() } else { format!("{item:?}") };
    let join = |items: &[Reply]| Vec::from_iter(items.iter().map(text)).join("=");
    let mut elements: Vec<String> = items.chunks(sorted_by.max(1)).map(join).collect();
    if sorted_by > 0 {
        elements.sort();
    }
    Ok(elements)
}

type Contents = BTreeMap<(u8, String), (Vec<String>, i64)>;

/// Every key but those of a [`Dataset`], with its elements and its expiry.
fn contents(node: Node) -> Result<Contents> {
    let (client, mut contents) = (&mut node.client()?, Contents::new());
    for db in [0, 1, 15] {
        client.expect_ok(&["SELECT", &db.to_string()])?;
        let Reply::Array(keys) = call(client, "KEYS [^d]*")? else { bail!("KEYS failed") };
        for key in keys {
            let Reply::Text(key) = key else { bail!("{key:?} is no key") };
            let value = (elements(client, &key)?, client.call(&["PEXPIRETIME", &key])?.number()?);
            contents.insert((db, key), value);
        }
    }
    Ok(contents)
}

/// A collection of each type with `count` elements, under keys that begin with `prefix`.
fn fill(client: &mut Client, prefix: &str, count: usize) -> Result<()> {
    for (command, key) in [("RPUSH", "list"), ("SADD", "set"), ("HSET", "hash"), ("ZADD", "zset")] {
        for first in (0..count).step_by(500) {
            let mut words = vec![command.to_owned(), format!("{prefix}{key}")];
            for index in (first..count).take(500) {
                words.extend(matches!(key, "hash" | "zset").then(|| format!("{}", index as f64 / 8.0)));
                words.push(if index % 7 == 0 { index.to_string() } else { format!("element-{index:0>60}") });
            }
            client.call(&words)?.number()?;
        }
    }
    Ok(())
}

#[test]
fn every_key_goes_from_a_cluster_to_a_node_alone_and_on_to_a_cluster_of_another_size() -> Result<()> {
    let (source, alone) = (Dev::start(json!({}))?, Alone::start()?);
    let (client, file) = (&mut source.node(0).client()?, &source.path("the backup"));
    Dataset::SMALL.write(client)?;
    for (db, count) in [("15", 3), ("1", 200), ("0", 6000)] {
        client.expect_ok(&["SELECT", db])?;
        fill(client, "", count)?;
        check(client, &[(&format!("SET text {db} PX 9000000"), "OK"), ("PEXPIRE zset 8000000", "1")])?;
    }
    // As large as a value can be on these nodes.
    client.expect_ok(&["SET", "largest", &"x".repeat(2 << 20)])?;
    client.expect_ok(&["SET", "a\r\nkey", ""])?;
    let expected = contents(source.node(0))?;
    assert_says(operator("backup", file, &url(source.node(1))), true, "has 2017 keys");
    assert_says(operator("restore", file, &url(alone.node())), true, "2017 keys restored");
    assert!(contents(alone.node())? == expected);

    operator("backup", file, &url(alone.node()))?;
    let mut target = Dev::start(json!({"nodes": 2, "memory": "64Mi"}))?;
    assert_says(
        operator("restore", file, &url(target.node(0))),
        false,
        "nothing was restored: the key \"largest\"",
    );
    check(&mut target.node(0).client()?, &[("DBSIZE", "0")])?;
    target = Dev::start(json!({"nodes": 2}))?;
    let client = &mut target.node(0).client()?;
    check(client, &[("SET text mine", "OK"), ("SET list mine", "OK"), ("SET other mine", "OK")])?;
    assert_says(
        operator("restore", file, &url(target.node(1))),
        true,
        "2015 keys restored, 2 existing keys kept",
    );
    check(client, &[("GET text", "mine"), ("GET list", "mine")])?;
    assert_says(
        operator("restore --existing replace", file, &url(target.node(1))),
        true,
        "2017 keys restored",
    );
    check(client, &[("GETDEL other", "mine")])?;
    target.replace_node(rustix::process::Signal::KILL, 1)?;
    assert!(contents(target.node(0))? == expected);
    Dataset::SMALL.verify(client)
}

#[test]
fn encrypted_keyspaces_are_sealed_in_the_file_and_restored_only_where_their_key_is() -> Result<()> {
    let mut dev = encrypted(json!({"nodes": 1}))?;
    let (client, file, url) = (&mut dev.node(0).client()?, &dev.path("backup"), &url(dev.node(0)));
    fill(client, "secret:", 3000)?;
    fill(client, "secret:small:", 3)?;
    check(client, &[("SET secret:text element-text", "OK"), ("SET public visible", "OK")])?;
    let expected = contents(dev.node(0))?;
    assert_says(operator("backup", file, url), true, "10 keys, some of which need these encryption keys");
    let bytes = String::from_utf8_lossy(&fs::read(file)?).into_owned();
    assert!(bytes.contains("visible") && !bytes.contains("element-"));

    check(client, &[("FLUSHALL", "OK")])?;
    dev.apply(json!({"security": keys_from(&["new"])}))?;
    await_keys(client, &[("test/new", "sealing", 0)])?;
    assert_says(
        operator("restore", file, url),
        false,
        "nothing was restored: the backup needs the encryption key",
    );
    check(client, &[("DBSIZE", "0")])?;
    dev.apply(json!({"security": keys_from(&["new", "old"])}))?;
    await_keys(client, &[("test/new", "sealing", 0), ("test/old", "unneeded", 0)])?;
    operator("restore", file, url)?;
    assert!(contents(dev.node(0))? == expected);
    await_keys(client, &[("test/new", "sealing", 1), ("test/old", "unneeded", 0)])
}

#[test]
fn a_restore_needs_an_admin_writes_to_no_source_and_spares_pending_writes() -> Result<()> {
    let (postgres, alone) = (Postgres::start()?, Alone::start()?);
    let keyspaces = [
        writing("through", json!({"ttl": "1h"})),
        writing("behind", json!({"prefix": "later:", "writeQueue": {"interval": "1h"}})),
    ];
    let user = |name: &str, allow: &[&str]| json!({"name": name, "passwordsFrom": [crate::support::secret("password")], "rights": [{"prefix": "", "allow": allow}]});
    let users = [user("app", &["read", "write"]), user("root", &["admin"])];
    let spec = json!({"nodes": 1, "keyspaces": keyspaces, "security": {"users": users}});
    let dev = Dev::start_with_secret(spec, json!({"url": postgres.url(), "password": "p@ss/word"}))?;
    let (client, file) = (&mut dev.node(0).client()?, &dev.path("backup"));
    check(&mut alone.node().client()?, &[("MSET kv:a saved later:a saved later:b saved", "OK")])?;
    operator("backup", file, &url(alone.node()))?;
    check(client, &[("GET kv:a", "nil"), ("SET later:a newer", "OK")])?;
    await_reply(&mut dev.node(0).client()?, "AUTH root p@ss/word", "OK")?;

    let login = |user: &str| format!("redis://{user}:p%40ss%2Fword@127.0.0.1:{}", dev.node(0).port);
    assert_says(operator("restore", file, &login("app")), false, "NOPERM");
    assert_says(operator("backup", file, &login("app")), false, "NOPERM");
    let secure = login("root").replace("redis:", "rediss:");
    assert_says(operator("restore", file, &secure), false, "TLS failed");
    let ca = dev.path("data/ca.crt");
    assert_says(
        operator(&format!("restore --existing replace --ca {}", ca.display()), file, &secure),
        true,
        "2 keys restored, 1 existing",
    );
    check(
        client,
        &[("GET kv:a", "saved"), ("TTL kv:a", "-1"), ("GET later:a", "newer"), ("GET later:b", "saved")],
    )?;
    assert_eq!(postgres.sql("SELECT count(*) FROM history")?, "0");
    assert!(
        client.info("source0")?.contains("prefix=later:")
            && crate::keyspaces::figure(dev.node(0), "pending")? == 1
    );
    Ok(())
}
