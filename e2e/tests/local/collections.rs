//! Collections of every kind reach every copy whole, however large and busy they are.

use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{Background, Client, Reply, eventually};

use crate::support::{Dev, Node, call};

/// Sizes for the packed form, for one that fits a chunk of a snapshot, and for one sent in pieces.
const SIZES: [usize; 3] = [10, 600, 10_000];
const LARGE: usize = SIZES[2];
/// Collections of each kind and size.
const GROUPS: usize = 2;

/// The command that adds the elements of `numbers` to a key of each kind.
fn additions(name: &str, numbers: std::ops::Range<usize>) -> [Vec<String>; 4] {
    ["HSET", "RPUSH", "SADD", "ZADD"].map(|command| {
        let mut words = vec![command.to_owned(), format!("{command}:{name}")];
        for number in numbers.clone() {
            words.extend(matches!(command, "HSET" | "ZADD").then(|| number.to_string()));
            words.push(format!("element-{number}"));
        }
        words
    })
}

/// Adds element `LARGE + step` to the large collections, and takes element `step` from them.
fn rotate(client: &mut Client, step: usize) -> Result<()> {
    let mut commands = Vec::new();
    for name in (0..GROUPS).map(|group| format!("{group}:{LARGE}")) {
        commands.extend(additions(&name, LARGE + step..LARGE + step + 1));
        let removals = [
            format!("HDEL HSET:{name} {step}"),
            format!("LREM RPUSH:{name} 1 element-{step}"),
            format!("SREM SADD:{name} element-{step}"),
            format!("ZREMRANGEBYRANK ZADD:{name} 0 0"),
        ];
        commands.extend(removals.map(|line| line.split(' ').map(str::to_owned).collect()));
    }
    let replies = client.pipeline(&commands)?;
    ensure!(replies.iter().all(|reply| matches!(reply, Reply::Integer(1..))), "{replies:?}");
    Ok(())
}

/// Reads the node's own copies, where it has them.
fn verify(node: Node, steps: usize) -> Result<()> {
    let mut client = node.client()?;
    client.expect_ok(&["SHOAL.CONSISTENCY", "weak"])?;
    for (group, size) in (0..GROUPS).flat_map(|group| SIZES.map(|size| (group, size))) {
        let first = if size == LARGE { steps } else { 0 };
        let expected: Vec<_> = (first..first + size).map(|number| format!("element-{number}")).collect();
        for read in ["HVALS HSET:@", "LRANGE RPUSH:@ 0 -1", "SMEMBERS SADD:@", "ZRANGE ZADD:@ 0 -1"] {
            let read = read.replace('@', &format!("{group}:{size}"));
            let Reply::Array(mut held) = call(&mut client, &read)? else {
                anyhow::bail!("{read} gave no array")
            };
            if !read.contains("RANGE") {
                held.sort_by_cached_key(|element| (format!("{element:?}").len(), format!("{element:?}")));
            }
            ensure!(held.into_iter().eq(expected.iter().map(Reply::text)), "{read} differs on {node:?}");
        }
    }
    Ok(())
}

#[test]
fn collections_that_are_written_to_survive_scaling_out_and_a_killed_primary() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 1, "rebalance": {"bytesPerSecond": "1Mi"}}))?;
    let mut client = dev.node(0).client()?;
    for (group, size) in (0..GROUPS).flat_map(|group| SIZES.map(|size| (group, size))) {
        let replies = client.pipeline(&additions(&format!("{group}:{size}"), 0..size))?;
        assert_eq!(replies, vec![Reply::Integer(size as i64); 4]);
    }
    let writer = Background::start((client, 0), Duration::from_millis(5), |(client, step)| {
        rotate(client, *step)?;
        *step += 1;
        Ok(true)
    });
    dev.apply(json!({"nodes": 3}))?;
    writer.advance(10)?;
    let (_, steps) = writer.finish()?;
    for node in [0, 1, 2].map(|index| dev.node(index)) {
        eventually(|| verify(node, steps))?;
        // Either would mean that a copy went wrong, and was put right by being sent again.
        assert_eq!(
            (node.count("shoal_bad_checksums")?, node.count("shoal_anti_entropy_differences")?),
            (0, 0)
        );
    }

    assert_eq!(dev.replace_node(Signal::KILL, 0)?.cluster.last_data_loss, None);
    rotate(&mut dev.node(1).client()?, steps)?;
    (0..3).try_for_each(|index| eventually(|| verify(dev.node(index), steps + 1)))
}

#[test]
fn a_large_collection_that_missed_writes_is_sent_again() -> Result<()> {
    let dev = Dev::start_with(json!({"nodes": 2}), |command| {
        command.env("SHOAL_FAULT", "drop-writes");
    })?;
    let pushes: Vec<_> =
        (0..200).map(|number| ["RPUSH".into(), "list".into(), format!("{number:1000}")]).collect();
    dev.node(0).client()?.pipeline(&pushes)?;
    let expected = Reply::Array(pushes.iter().map(|push| Reply::text(&push[2])).collect());
    for node in [0, 1].map(|index| dev.node(index)) {
        let mut client = node.client()?;
        client.expect_ok(&["SHOAL.CONSISTENCY", "weak"])?;
        eventually(|| {
            ensure!(client.call(&["LRANGE", "list", "0", "-1"])? == expected, "the list differs on {node:?}");
            Ok(())
        })?;
    }
    Ok(())
}
