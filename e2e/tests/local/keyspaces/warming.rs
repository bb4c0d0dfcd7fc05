//! Loading keys before clients miss them.

use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{Client, Reply, eventually, throughout};
use shoal_warming::History;

use super::{figure, in_front_of, over_table, total};
use crate::support::{Dev, Postgres, await_reply, call, check, merge};

/// `kv:1` to `kv:9999`, each with its number for a value.
fn table() -> Result<Postgres> {
    let postgres = Postgres::start()?;
    postgres.sql("INSERT INTO kv SELECT n, n FROM generate_series(1, 9999) n")?;
    Ok(postgres)
}

fn spec(nodes: usize, warming: Value) -> Value {
    json!({"nodes": nodes, "keyspaces": [over_table(json!({"source": {"absentTtl": "1h"}}))], "warming": warming})
}

fn read(client: &mut Client, names: impl IntoIterator<Item = impl std::fmt::Display>) -> Result<()> {
    for name in names {
        let reply = call(client, &format!("GET kv:{name}"))?;
        ensure!(!reply.is_error(""), "kv:{name}: {reply:?}");
    }
    Ok(())
}

fn await_cached(client: &mut Client, expected: &[&str]) -> Result<()> {
    eventually(|| {
        let Reply::Array(keys) = call(client, "KEYS *")? else { anyhow::bail!("KEYS gave no list") };
        let has_all = expected.iter().all(|key| keys.contains(&Reply::text(*key)));
        ensure!(has_all && keys.len() == expected.len(), "cached: {keys:?}");
        Ok(())
    })
}

fn score(dev: &Dev, nodes: usize, reason: &str, name: &str) -> Result<u64> {
    (0..nodes).map(|index| dev.node(index).figure(&format!("warming_{reason}"), name)).sum()
}

/// `expected` is the field's value, or some of the parts between its commas.
fn await_all(dev: &Dev, nodes: usize, field: &str, expected: &str) -> Result<()> {
    (0..nodes).try_for_each(|index| {
        eventually(|| {
            let found = dev.node(index).client()?.info(field)?;
            let has_it = format!(",{found},").contains(&format!(",{expected},"));
            ensure!(has_it, "{field} of node {index} is {found}");
            Ok(())
        })
    })
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap()
}

#[test]
fn the_most_read_keys_come_back_after_everything_was_stopped_and_on_demand() -> Result<()> {
    let postgres = table()?;
    let warming = json!({"strategies": ["historical"], "keys": 3, "recordEvery": "200ms"});
    let mut dev = in_front_of(&postgres, spec(3, warming))?;
    for index in 0..3 {
        let client = &mut dev.node(index).client()?;
        (0..30).try_for_each(|round| read(client, [11, 22, 33, 100 * (1 + index) + round]))?;
    }
    let favourites = ["kv:11", "kv:22", "kv:33"];
    eventually(|| {
        let mut stored =
            History::decode(&std::fs::read(dev.path("data/history"))?)?.most_read(unix_time(), 3);
        stored.sort();
        ensure!(stored.iter().map(|key| &key[..]).eq(favourites.map(str::as_bytes)), "{stored:?}");
        Ok(())
    })?;

    dev.stop()?;
    dev.run_again()?;
    dev.wait_ready()?;
    let client = &mut dev.node(1).client()?;
    await_cached(client, &favourites)?;
    let loads = postgres.loads()?;
    check(client, &[("GET kv:11", "11"), ("GET kv:22", "22"), ("GET kv:22", "22")])?;
    assert_eq!(postgres.loads()?, loads);

    dev.apply(json!({"warming": {"belowHitRate": 0}}))?;
    await_all(&dev, 3, "warming_active", "0")?;
    await_all(&dev, 3, "warming_lists", "historical=3")?;
    check(client, &[("FLUSHALL", "OK"), ("GET kv:5", "5")])?;
    throughout(Duration::from_millis(300), || check(client, &[("DBSIZE", "1")]))?;
    check(client, &[("SHOAL.WARM", "3"), ("SHOAL.WARM KEYS kv:7 kv:5 kv:0", "3")])?;
    await_cached(client, &["kv:11", "kv:22", "kv:33", "kv:5", "kv:7"])?;
    let used = score(&dev, 3, "historical", "used")?;
    read(client, [11, 22, 22, 5, 7])?;
    assert_eq!([score(&dev, 3, "historical", "used")? - used, score(&dev, 3, "requested", "used")?], [2, 1]);
    check(
        client,
        &[
            ("SHOAL.WARM PATTERNS", "-not among spec.warming.strategies"),
            ("SHOAL.WARM KEYS kv:1 other", "-key number 2 is in no keyspace with a source"),
            ("SHOAL.WARM KEYS", "-syntax"),
        ],
    )?;
    dev.apply(json!({"warming": null}))?;
    await_reply(client, "SHOAL.WARM", "-add spec.warming")
}

#[test]
fn the_keys_that_this_hour_has_usually_wanted_are_loaded() -> Result<()> {
    let postgres = table()?;
    let mut dev = in_front_of(&postgres, spec(1, Value::Null))?;
    let (mut history, hours) = (History::default(), |count: u64| Duration::from_secs(3600 * count));
    for day in (1..=4).rev() {
        let then = unix_time() - hours(24 * day);
        let mut record = |time, keys: &[&str]| {
            history.record(time, keys.iter().map(|key| (key.as_bytes().into(), 10)).collect(), 100)
        };
        // The next hour too, which may begin while this runs.
        for time in [then, then + hours(1)] {
            record(time, if day == 2 { &["kv:1", "kv:3"] } else { &["kv:1", "kv:2"] });
        }
        record(then + hours(6), &["kv:4"]);
    }
    std::fs::write(dev.path("data/history"), history.encode())?;
    dev.apply(json!({"warming": {"strategies": ["predictive"]}}))?;
    await_all(&dev, 1, "warming_lists", "historical=0,predictive=2")?;
    await_cached(&mut dev.node(0).client()?, &["kv:1", "kv:2"])
}

#[test]
fn patterns_load_the_next_the_related_the_named_and_the_accompanying_keys() -> Result<()> {
    let postgres = table()?;
    postgres.sql(
        r#"INSERT INTO kv SELECT 'u' || n || tail, 'x' FROM generate_series(1, 9999) n, unnest('{"",:cart}'::text[]) tail;
           INSERT INTO kv SELECT 'team' || n, '["kv:' || n || '", "other:1"]' FROM generate_series(1, 9999) n;
           INSERT INTO kv VALUES ('salt', 's'), ('pepper', 'p')"#,
    )?;
    let dev = in_front_of(&postgres, spec(3, json!({"strategies": ["patterns"], "belowHitRate": 1})))?;
    await_all(&dev, 3, "warming_active", "1")?;
    // A guess is dropped if it has to wait, as it may on a busy machine. Each attempt has new keys.
    let mut numbers = (1..).map(|attempt| 20 * attempt);
    let mut expect = |reason: &str, keys: &dyn Fn(usize) -> (Vec<String>, String)| {
        eventually(|| {
            let (client, (earlier, guessed)) = (&mut dev.node(0).client()?, keys(numbers.next().unwrap()));
            check(client, &[("FLUSHALL", "OK")])?;
            read(client, earlier)?;
            let exists = format!("EXISTS kv:{guessed}");
            shoal_e2e::eventually_within(Duration::from_millis(500), || check(client, &[(&exists, "1")]))?;
            let used = score(&dev, 3, reason, "used")?;
            read(client, [&guessed])?;
            ensure!(score(&dev, 3, reason, "used")? > used, "{guessed} was not loaded as {reason}");
            Ok(())
        })
    };
    expect("named", &|n| (vec![format!("team{n}")], n.to_string()))?;
    expect("sequential", &|n| ((n..n + 4).map(|n| n.to_string()).collect(), (n + 4).to_string()))?;
    expect("related", &|n| {
        let pairs =
            (1..8).flat_map(|other| ["", ":cart"].map(|tail| format!("u{}{tail}", 900 + 100 * other)));
        (pairs.chain([format!("u{n}")]).collect(), format!("u{n}:cart"))
    })?;
    (0..20).try_for_each(|_| read(&mut dev.node(0).client()?, ["salt", "pepper"]))?;
    expect("together", &|_| (vec!["salt".to_owned()], "pepper".to_owned()))
}

#[test]
fn a_key_that_is_missed_at_regular_intervals_is_loaded_before_its_time() -> Result<()> {
    let (postgres, mut spec) = (table()?, spec(1, json!({"strategies": ["patterns"], "belowHitRate": 1})));
    merge(&mut spec["keyspaces"][0], &json!({"ttl": "600ms", "source": {"earlyRefresh": 0}}));
    let dev = in_front_of(&postgres, spec)?;
    let client = &mut dev.node(0).client()?;
    // The pause is the client's period. A new key starts afresh if a busy machine has broken the rhythm.
    let mut turns = 0..;
    eventually(|| {
        std::thread::sleep(Duration::from_millis(1100));
        read(client, [100 * (1 + turns.next().unwrap() / 6)])?;
        ensure!(score(&dev, 1, "periodic", "used")? > 0, "it was missed");
        Ok(())
    })
}

#[test]
fn a_strategy_whose_loads_are_not_used_backs_off() -> Result<()> {
    let postgres = table()?;
    postgres.sql(
        "INSERT INTO kv SELECT 'list' || n, format('kv:%s kv:%s', n, n + 1) FROM generate_series(1, 99999) n",
    )?;
    let dev = in_front_of(&postgres, spec(1, json!({"strategies": ["patterns"]})))?;
    let (client, started) = (&mut dev.node(0).client()?, std::time::Instant::now());
    await_all(&dev, 1, "warming_active", "1")?;
    let mut lists = (1..).map(|number| format!("list{}", 20 * number));
    eventually(|| {
        read(client, lists.by_ref().take(10))?;
        ensure!(score(&dev, 1, "named", "backing_off")? == 1, "it goes on");
        Ok(())
    })?;
    read(client, lists.take(200))?;
    let (loads, seconds) = (score(&dev, 1, "named", "loads")?, started.elapsed().as_secs());
    assert!((99..=102 + seconds).contains(&loads), "{loads} loads in {seconds} s");
    assert_eq!(score(&dev, 1, "named", "used")?, 0);
    Ok(())
}

#[test]
fn ten_loads_run_at_once_and_lose_to_a_write() -> Result<()> {
    let postgres = table()?;
    let dev = in_front_of(&postgres, spec(3, json!({"strategies": [], "retries": 10})))?;
    let (client, keys) = (&mut dev.node(0).client()?, (1..=200).map(|number| format!(" kv:{number}")));
    await_all(&dev, 3, "warming_enabled", "1")?;
    let gate = postgres.shut_gate()?;
    check(client, &[(&format!("SHOAL.WARM KEYS{}", keys.collect::<String>()), "200")])?;
    let begun = || score(&dev, 3, "requested", "loads");
    eventually(|| {
        ensure!(begun()? >= 10, "they have not begun");
        Ok(())
    })?;
    throughout(Duration::from_millis(300), || {
        ensure!(begun()? == 10, "too many have begun");
        Ok(())
    })?;
    check(client, &[("SET kv:1 mine", "OK"), ("SET kv:200 mine", "OK")])?;
    drop(gate);
    await_reply(client, "DBSIZE", "200")?;
    check(client, &[("GET kv:1", "mine"), ("GET kv:2", "2"), ("GET kv:200", "mine")])
}

#[test]
fn a_load_that_fails_is_tried_three_more_times() -> Result<()> {
    let mut postgres = table()?;
    let dev = in_front_of(&postgres, spec(1, json!({"strategies": []})))?;
    postgres.stop()?;
    await_reply(&mut dev.node(0).client()?, "SHOAL.WARM KEYS kv:1", "1")?;
    eventually(|| {
        ensure!(figure(dev.node(0), "load_failures")? >= 4, "it is still trying");
        Ok(())
    })?;
    await_all(&dev, 1, "warming_waiting", "0")?;
    assert_eq!(figure(dev.node(0), "loads")?, 4);
    Ok(())
}

#[test]
fn a_full_cache_evicts_for_a_warmed_key_only_when_a_client_reads_it() -> Result<()> {
    let postgres = table()?;
    postgres.sql("UPDATE kv SET value = repeat('v', 10000) WHERE length(key) = 2")?;
    let mut spec = spec(3, json!({"strategies": []}));
    merge(&mut spec, &json!({"memory": "64Mi", "compression": {"enabled": false}}));
    let dev = in_front_of(&postgres, spec)?;
    let (client, value) = (&mut dev.node(0).client()?, "x".repeat(20_000));
    let evicted = || (0..3).map(|index| dev.node(index).count("evicted_keys")).sum::<Result<u64>>();
    let mut fillers = (0..).map(|number| format!("filler:{number}"));
    while evicted()? < 30 {
        fillers.by_ref().take(50).try_for_each(|key| client.expect_ok(&["SET", &key, &value]))?;
    }
    // A value is set aside for some seconds only, so a busy machine may need another attempt.
    let mut firsts = (10..100).step_by(10).cycle();
    eventually(|| {
        let (first, size, loads) = (firsts.next().unwrap(), call(client, "DBSIZE")?, total(&dev, "loads")?);
        let keys = (first..first + 10).map(|number| format!(" kv:{number}")).collect::<String>();
        check(client, &[(&format!("SHOAL.WARM KEYS{keys}"), "10")])?;
        await_all(&dev, 3, "warming_waiting", "0")?;
        assert_eq!(call(client, &format!("EXISTS{keys}"))?, Reply::Integer(0));
        ensure!(call(client, "DBSIZE")? == size, "eviction had not come to rest");
        let outcome = read(client, first..first + 9).and_then(|()| total(&dev, "loads"));
        let changed = format!("kv:{}", first + 9);
        postgres.sql(&format!("UPDATE kv SET value = 'new' WHERE key = '{}'", first + 9))?;
        call(client, &format!("SHOAL.INVALIDATE KEY {changed}"))?;
        assert_eq!(call(client, &format!("GET {changed}"))?, Reply::text("new"));
        call(client, &format!("DEL{keys}"))?;
        ensure!(outcome? == loads + 10, "the reads made loads of their own");
        Ok(())
    })
}
