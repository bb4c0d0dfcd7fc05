//! redis-rs on both ports. `drive.py` describes what such a program does and prints.

use std::time::Duration;
use std::{io, thread};

use anyhow::Context;
use redis::cluster::ClusterClient;
use redis::{Client, Commands, ConnectionLike, RedisResult};

const PAUSE: Duration = Duration::from_millis(100);

fn step(connection: &mut impl ConnectionLike, key: &str, text: &str) -> RedisResult<bool> {
    let hash = format!("{key}:hash");
    connection.set_ex::<_, _, ()>(key, text, 3600)?;
    connection.hset::<_, _, _, ()>(&hash, "field", text)?;
    let read: [Option<String>; 2] = [connection.get(key)?, connection.hget(&hash, "field")?];
    Ok(read.iter().all(|value| value.as_deref() == Some(text)))
}

/// A blocking connection of redis-rs does not mend itself, so an error is followed by a new one.
fn repeat<C: ConnectionLike>(name: &str, connect: impl Fn() -> RedisResult<C>) {
    let mut kept = None;
    for number in 0u64.. {
        let (key, text) = (format!("{name}:{number}"), format!("value-{number}"));
        let outcome = kept.take().map_or_else(&connect, Ok).and_then(|mut connection| {
            step(&mut connection, &key, &text).inspect(|_| kept = Some(connection))
        });
        match outcome {
            Ok(true) => println!("{name} ok {key} {text}"),
            Ok(false) => println!("{name} wrong {key}"),
            Err(error) => println!("{name} error {:?}", error.to_string()),
        }
        thread::sleep(PAUSE);
    }
}

fn main() -> anyhow::Result<()> {
    let url = |index| {
        let port = std::env::args().nth(index).context("give the plain port and the cluster port")?;
        anyhow::Ok(format!("redis://127.0.0.1:{port}"))
    };
    let (plain, cluster) = (Client::open(url(1)?)?, ClusterClient::new([url(2)?])?);
    thread::spawn(move || repeat("redis-rs", || plain.get_connection()));
    thread::spawn(move || repeat("redis-rs-cluster", || cluster.get_connection()));
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}
