//! Keys that are read so often that every node answers for them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_e2e::{Background, Client, Reply, eventually};

use crate::support::{Dev, Lines, Node, Redis, merge, secret, send};

/// No replica can answer in a hot copy's place, and even a busy machine reads faster than this.
fn spec(patch: Value) -> Value {
    let mut spec = json!({"replication": {"factor": 1}, "hotKeys": {"readsPerSecond": 20}});
    merge(&mut spec, &patch);
    spec
}

fn keep_reading(node: Node, key: &str) -> Result<Background<Client>> {
    let reads = vec![["STRLEN".to_owned(), key.to_owned()]; 50];
    let step = move |client: &mut Client| client.pipeline::<String>(&reads).map(|_| true);
    Ok(Background::start(node.client()?, Duration::from_millis(20), step))
}

/// Each key is given with its primary.
fn await_list(node: Node, expected: &[(&str, &str)]) -> Result<()> {
    eventually(|| {
        let Reply::Array(rows) = node.client()?.call(&["SHOAL.HOTKEYS"])? else { bail!("it is no list") };
        let is_listed = |&(key, primary): &(&str, &str)| {
            let wanted = [Reply::text(key), Reply::Integer(0), Reply::text(primary)];
            rows.iter().any(
                |row| matches!(row, Reply::Array(row) if [&row[0], &row[1], &row[3]] == wanted.each_ref()),
            )
        };
        ensure!(rows.len() == expected.len() && expected.iter().all(is_listed), "{rows:?}");
        Ok(())
    })
}

/// The only client of its node, whose counters therefore tell how its reads were answered.
struct Reader(Client);

impl Reader {
    fn call(&mut self, command: &[&str]) -> Result<Reply> {
        self.0.call(command)
    }

    /// The replies, and how many reads a hot copy answered.
    fn counting(&mut self, commands: &[&[&str]]) -> Result<(Vec<Reply>, u64)> {
        let before = self.hot_reads()?;
        let replies = commands.iter().map(|command| self.call(command)).collect::<Result<_>>()?;
        Ok((replies, self.hot_reads()? - before))
    }

    /// From the one section, which needs no word from other nodes.
    fn hot_reads(&mut self) -> Result<u64> {
        let Reply::Text(info) = self.call(&["INFO", "shoal"])? else { bail!("INFO gave no text") };
        Ok(info
            .lines()
            .find_map(|line| line.strip_prefix("shoal_hot_reads:"))
            .context(info.clone())?
            .parse()?)
    }

    fn await_copy(&mut self, command: &[&str], expected: Reply) -> Result<()> {
        eventually(|| {
            let (replies, from_copy) = self.counting(&[command; 3])?;
            let is_right = replies.iter().all(|reply| *reply == expected);
            ensure!(from_copy == 3 && is_right, "{from_copy} of {replies:?} came from a copy");
            Ok(())
        })
    }
}

/// Node 2 is the primary of a hot key, node 1 keeps it hot, and node 0 has the reader.
struct Scene {
    load: Background<Client>,
    key: String,
    reader: Reader,
    writer: Client,
    dev: Dev,
}

impl Scene {
    fn new(dev: Dev) -> Result<Self> {
        let key = dev.node(2).own_tag()?;
        let (load, reader) = (keep_reading(dev.node(1), &key)?, Reader(dev.node(0).client()?));
        Ok(Self { load, key, reader, writer: dev.node(2).client()?, dev })
    }

    fn copy(&mut self, value: &str) -> Result<()> {
        self.writer.expect_ok(&["SET", &self.key, value])?;
        self.reader.await_copy(&["GET", &self.key], Reply::text(value))
    }
}

#[test]
fn every_node_lists_and_answers_a_key_while_it_is_hot_and_the_spec_wants_that() -> Result<()> {
    let Scene { load, key, mut reader, mut writer, mut dev } = Scene::new(Dev::start(spec(json!({})))?)?;
    (0..3).try_for_each(|index| await_list(dev.node(index), &[(&key, "demo-2")]))?;
    reader.await_copy(&["GET", &key], Reply::Nil)?;
    writer.call(&["HSET", &key, "a", "1", "b", "2"])?;
    reader.await_copy(&["HGET", &key, "a"], Reply::text("1"))?;
    reader.await_copy(&["HGET", &key, "b"], Reply::text("2"))?;
    assert!(reader.call(&["GET", &key])?.is_error("WRONGTYPE"));
    assert_eq!(reader.counting(&[&["HRANDFIELD", &key][..]; 5])?.1, 0);
    let elsewhere = reader.counting(&[&["SELECT", "1"], &["HGET", &key, "b"], &["SELECT", "0"]])?;
    assert_eq!(elsewhere.0[1], Reply::Nil);

    for (change, is_hot) in [
        (json!({"enabled": false}), false),
        (json!({"enabled": true}), true),
        (json!({"readsPerSecond": 1_000_000}), false),
        (json!({"readsPerSecond": 20}), true),
    ] {
        dev.apply(json!({"hotKeys": change}))?;
        await_list(dev.node(0), &[(key.as_str(), "demo-2")][..usize::from(is_hot)])?;
    }
    reader.await_copy(&["HLEN", &key], Reply::Integer(2))?;
    load.finish()?;
    (0..3).try_for_each(|index| await_list(dev.node(index), &[]))?;
    assert_eq!(reader.counting(&[&["HLEN", &key][..]; 2])?.1, 0);
    let page = dev.node(0).http_get("/metrics")?;
    assert!(
        page.lines().any(|line| line.starts_with("shoal_hot_copy_bytes") && line.ends_with(" 0")),
        "{page}"
    );
    Ok(())
}

#[test]
fn a_copy_hides_no_write_of_the_connection_no_invalidation_and_no_expiry() -> Result<()> {
    let mut scene = Scene::new(Dev::start(spec(json!({})))?)?;
    let key = &scene.key.clone();
    for _ in 0..5 {
        scene.copy("old")?;
        scene.reader.0.expect_ok(&["SET", key, "own"])?;
        assert_eq!(scene.reader.call(&["GET", key])?, Reply::text("own"));
        scene.copy("old")?;
        let replies = scene.reader.0.pipeline::<&str>(&[&["GET", key][..], &["DEL", key], &["GET", key]])?;
        assert_eq!(replies, [Reply::text("old"), Reply::Integer(1), Reply::Nil]);
    }
    for removal in
        [&["SHOAL.INVALIDATE", "KEY", key][..], &["SHOAL.INVALIDATE", "PATTERN", "*"], &["FLUSHALL"]]
    {
        scene.copy("old")?;
        assert!(!scene.writer.call(removal)?.is_error(""));
        assert_eq!(scene.reader.call(&["GET", key])?, Reply::Nil, "{removal:?}");
    }

    // The primary cannot say that the key has expired, so the copy must know.
    scene.copy("old")?;
    scene.reader.0.expect_ok(&["SET", key, "brief", "PX", "200"])?;
    let (expired, primary) = (Instant::now() + Duration::from_millis(201), scene.dev.node_pid(2)?);
    scene.reader.call(&["GET", key])?;
    send(Signal::STOP, primary)?;
    std::thread::sleep(expired.saturating_duration_since(Instant::now()));
    scene.reader.0.send(&[["GET", key]])?;
    scene.dev.node(0).client()?.call(&["PING"])?;
    send(Signal::CONT, primary)?;
    assert_eq!(scene.reader.0.receive()?, Reply::Nil);
    Ok(())
}

#[test]
fn strong_and_isolated_reads_pass_a_copy_by_and_a_caching_client_is_told_of_changes() -> Result<()> {
    let mut scene = Scene::new(Dev::start(spec(json!({})))?)?;
    let key = scene.key.clone();
    let get = &["GET", key.as_str()][..];
    let script = &["EVAL", "return redis.call('GET', KEYS[1])", "1", &key];
    let several = &["MGET", &key, "other"];
    let cases: [&[&[&str]]; 4] = [
        &[&["SHOAL.CONSISTENCY", "strong"], get, get, get, &["SHOAL.CONSISTENCY", "default"]],
        &[&["WATCH", &key], get, get, &["MULTI"], get, get, &["EXEC"]],
        &[script, script, script],
        &[several, several, several],
    ];
    for commands in cases {
        scene.copy("value")?;
        let (replies, from_copy) = scene.reader.counting(commands)?;
        assert!(
            from_copy == 0 && !replies.iter().any(|reply| reply.is_error("")),
            "{commands:?}: {replies:?}"
        );
    }

    let mut cache = Lines::connect(scene.dev.node(0))?;
    cache.exchange("HELLO 3\r\nCLIENT TRACKING ON\r\n", "+OK")?;
    eventually(|| {
        let before = scene.reader.hot_reads()?;
        cache.exchange(&format!("GET {key}\r\n"), "value")?;
        ensure!(scene.reader.hot_reads()? > before, "the primary answered");
        Ok(())
    })?;
    scene.writer.expect_ok(&["SET", &key, "later"])?;
    cache.exchange("", "invalidate")?;
    cache.exchange("", &key).map(drop)
}

#[test]
fn a_copy_ends_with_its_primarys_silence_and_follows_a_failover() -> Result<()> {
    let mut scene = Scene::new(Dev::start(spec(json!({})))?)?;
    let key = &scene.key.clone();
    scene.copy("first")?;
    scene.dev.signal_node(Signal::STOP, 2)?;
    eventually(|| {
        let reply = scene.dev.node(0).plain().connect_within(Duration::from_secs(1))?.call(&["GET", key]);
        ensure!(reply.is_err(), "a copy still answers {reply:?}");
        Ok(())
    })?;
    scene.dev.signal_node(Signal::CONT, 2)?;

    // With one copy of each key, this one ends with its primary, which says nothing of it.
    scene.copy("second")?;
    scene.dev.replace_node(Signal::KILL, 2)?;
    assert_eq!(scene.reader.call(&["GET", key])?, Reply::Nil);
    scene.reader.0.expect_ok(&["SET", key, "third"])?;
    eventually(|| {
        // Either of the two may be the primary now.
        for index in [0, 2] {
            let (replies, from_copy) =
                Reader(scene.dev.node(index).client()?).counting(&[&["GET", key][..]; 3])?;
            assert_eq!(replies[2], Reply::text("third"));
            if from_copy > 0 {
                return Ok(());
            }
        }
        bail!("no node answers from a copy")
    })
}

#[test]
fn a_key_that_copies_answer_is_refreshed_early() -> Result<()> {
    let redis = Redis::start()?;
    let source = json!({"redis": {"urlFrom": secret("url")}, "timeout": "5s"});
    let keyspaces = json!({"keyspaces": [{"prefix": "kv:", "ttl": "1h", "source": source}]});
    let dev = Dev::start_with_secret(spec(keyspaces), json!({"url": redis.plain_url()}))?;
    let (tag, mut origin) = (dev.node(2).own_tag()?, redis.client()?);
    let key = &format!("kv:{tag}");
    origin.expect_ok(&["SET", &tag, "old"])?;
    let (_load, mut reader) = (keep_reading(dev.node(1), key)?, Reader(dev.node(0).client()?));
    reader.await_copy(&["GET", key], Reply::text("old"))?;

    // Far enough into the last tenth of an hour that one read in two sets off a refresh.
    origin.expect_ok(&["SET", &tag, "new"])?;
    assert_eq!(dev.node(2).client()?.call(&["EXPIRE", key, "180"])?, Reply::Integer(1));
    reader.await_copy(&["GET", key], Reply::text("new"))
}

#[test]
fn past_the_limits_the_primary_answers() -> Result<()> {
    // That allows 16 hot keys, and 128 KiB for the copy of one.
    let mut scene = Scene::new(Dev::start(spec(json!({"memory": "64Mi"})))?)?;
    let (key, large) = (&scene.key.clone(), "x".repeat(200_000));
    scene.writer.expect_ok(&["SET", key, &large])?;
    scene.reader.await_copy(&["GETRANGE", key, "0", "1"], Reply::text("xx"))?;
    let (replies, from_copy) = scene.reader.counting(&[&["GET", key][..]; 3])?;
    assert!(from_copy == 0 && replies.iter().all(|reply| *reply == Reply::text(&large)));

    let crowd: Vec<_> = (0..400).map(|read| ["GET".to_owned(), format!("crowd{}", read % 40)]).collect();
    eventually(|| {
        scene.writer.pipeline::<String>(&crowd)?;
        let Reply::Array(rows) = scene.reader.call(&["SHOAL.HOTKEYS"])? else { bail!("it is no list") };
        ensure!(rows.len() == 16, "{} keys are hot", rows.len());
        Ok(())
    })
}

#[test]
fn weak_reads_add_up_across_replicas_and_the_node_without_one_gets_a_copy() -> Result<()> {
    let dev = Dev::start(spec(json!({"replication": {"factor": 2, "consistency": "weak"}})))?;
    let key = &dev.node(2).own_tag()?;
    dev.node(2).client()?.expect_ok(&["SET", key, "value"])?;
    let replicas = dev.map()?.vnodes[shoal_map::vnode_of(key.as_bytes()).index()].replicas;
    let replica = replicas.iter().next().context("the key has no replica")?.index();
    // Its primary sees none of these reads.
    let _load = keep_reading(dev.node(replica), key)?;
    await_list(dev.node(2), &[(key, "demo-2")])?;
    Reader(dev.node(1 - replica).client()?).await_copy(&["GET", key], Reply::text("value"))
}

#[test]
fn a_key_that_copies_answer_is_not_evicted() -> Result<()> {
    let small = json!({"memory": "64Mi", "eviction": {"policy": "lru"}, "compression": {"enabled": false}});
    let mut scene = Scene::new(Dev::start(spec(small))?)?;
    let (key, filler) = (&scene.key.clone(), "x".repeat(20_000));
    scene.copy("value")?;
    // Three times the budget, slowly enough that leases are renewed on the way.
    for batch in 0..36 {
        let writes = (0..100).map(|number| ["SET".into(), format!("{key}{batch}:{number}"), filler.clone()]);
        scene.writer.pipeline::<String>(&writes.collect::<Vec<_>>())?;
        scene.load.advance(5)?;
    }
    assert!(scene.writer.info_number("evicted_keys")? > 2000);
    assert_eq!(scene.writer.call(&["GET", key])?, Reply::text("value"));
    Ok(())
}
