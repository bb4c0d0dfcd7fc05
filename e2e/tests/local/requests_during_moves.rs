//! Order, multi-key commands and times to live, while vnodes change hands.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Background, Client, Dataset, Reply, eventually};

use crate::support::Dev;

const KEYS: usize = 24;

/// One pipeline in which every reply depends on all earlier commands to the same keys.
fn ordered_round(client: &mut Client, prefix: &str, round: i64) -> Result<()> {
    let keys: Vec<_> =
        (0..KEYS).map(|index| format!("{prefix}{}", (round as usize * 7 + index) % 200)).collect();
    let on_all = |name: &str| [vec![name.to_owned()], keys.clone()].concat();
    let pairs = keys.iter().flat_map(|key| [key.clone(), round.to_string()]);
    let mut script = vec![(["MSET".to_owned()].into_iter().chain(pairs).collect(), Reply::ok())];
    for step in 1..=3 {
        script
            .extend(keys.iter().map(|key| (vec!["INCR".into(), key.clone()], Reply::Integer(round + step))));
    }
    script.push((on_all("MGET"), Reply::Array(vec![Reply::Text((round + 3).to_string()); KEYS])));
    script.push((on_all("DEL"), Reply::Integer(KEYS as i64)));
    script.push((on_all("EXISTS"), Reply::Integer(0)));

    let (commands, expected): (Vec<Vec<String>>, Vec<_>) = script.into_iter().unzip();
    for ((command, expected), reply) in commands.iter().zip(expected).zip(client.pipeline(&commands)?) {
        ensure!(reply == expected, "in round {round} {command:?} answered {reply:?}, not {expected:?}");
    }
    Ok(())
}

#[test]
fn pipelines_keep_the_order_of_each_key() -> Result<()> {
    let mut dev = Dev::start(json!({"rebalance": {"batchKeys": 200}}))?;
    Dataset::SMALL.write(&mut dev.node(0).client()?)?;
    let start = |index: usize| -> Result<_> {
        let (client, prefix) = (dev.node(index).client()?, format!("via{index}:"));
        Ok(Background::start((client, 0), Duration::from_millis(5), move |(client, round)| {
            *round += 1;
            ordered_round(client, &prefix, *round).map(|()| true)
        }))
    };
    let clients = [start(0)?, start(1)?];
    for nodes in [5, 2] {
        dev.apply(json!({"nodes": nodes}))?;
        clients.iter().try_for_each(|client| client.advance(3))?;
    }
    clients.into_iter().try_for_each(|client| client.finish().map(drop))
}

#[test]
fn keys_keep_their_deadlines_and_expire_on_every_copy() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 2, "replication": {"factor": 2}}))?;
    let (data, mut client) = (Dataset { prefix: "ttl", keys: 500, value_bytes: 8 }, dev.node(0).client()?);
    let deadline = |index: usize| if index.is_multiple_of(5) { -1 } else { 4_000_000_000_000 + index as i64 };
    let set = |index| {
        let expiry = (deadline(index) > 0).then(|| ["PXAT".to_owned(), deadline(index).to_string()]);
        ["SET".into(), data.key(index), data.value(index)]
            .into_iter()
            .chain(expiry.into_iter().flatten())
            .collect()
    };
    let expect = |expected: Reply| {
        move |_, reply| {
            ensure!(reply == expected, "{reply:?}");
            Ok(())
        }
    };
    data.for_each(&mut client, set, expect(Reply::ok()))?;

    dev.apply(json!({"nodes": 4}))?;
    data.for_each(
        &mut client,
        |index| vec!["PEXPIRETIME".into(), data.key(index)],
        |index, reply| {
            ensure!(reply == Reply::Integer(deadline(index)), "key {index} expires at {reply:?}");
            Ok(())
        },
    )?;

    let expire_soon = |index| vec!["PEXPIRE".into(), data.key(index), "500".into()];
    data.for_each(&mut client, expire_soon, expect(Reply::Integer(1)))?;
    dev.apply(json!({"nodes": 3}))?;
    eventually(|| {
        let held = (0..3).map(|index| dev.node(index).count("shoal_keys_held")).sum::<Result<u64>>()?;
        ensure!(held == 0, "{held} keys have not expired");
        Ok(())
    })
}
