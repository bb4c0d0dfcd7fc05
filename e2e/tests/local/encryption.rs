//! Encrypted keyspaces.

#[cfg(target_os = "linux")]
mod memory;
mod rotation;
mod sources;

use std::fs;

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};
use shoal_e2e::{Client, Reply, eventually};

use crate::support::{Dev, call, check, merge, secret};

const OLD_KEY: &str = "an old key, of thirty-two bytes or more";
const NEW_KEY: &str = "a newer key, of thirty-two bytes or more";

pub fn keys_from(names: &[&str]) -> Value {
    json!({"encryption": {"keysFrom": Vec::from_iter(names.iter().copied().map(secret))}})
}

/// With a keyspace `secret:` that the key `old` seals. The Secret has `new` too.
pub fn encrypted(patch: Value) -> Result<Dev> {
    let mut spec =
        json!({"keyspaces": [{"prefix": "secret:", "encrypted": true}], "security": keys_from(&["old"])});
    merge(&mut spec, &patch);
    Dev::start_with_secret(spec, json!({"old": OLD_KEY, "new": NEW_KEY}))
}

/// Waits until no value is left unsealed, and each key has this name, state and count of values.
pub fn await_keys(client: &mut Client, expected: &[(&str, &str, i64)]) -> Result<()> {
    eventually(|| {
        let reply = call(client, "SHOAL.ENCRYPTION")?;
        let Reply::Array(fields) = &reply else { bail!("{reply:?}") };
        let [_, Reply::Integer(1), _, Reply::Integer(0), _, Reply::Array(keys)] = &fields[..] else {
            bail!("{reply:?}")
        };
        let is_listed = |&(name, state, values): &(&str, &str, i64)| {
            let wanted = [Reply::text(state), Reply::Integer(values)];
            keys.iter().any(
                |key| matches!(key, Reply::Array(key) if key[0] == Reply::text(name) && key[2..] == wanted),
            )
        };
        ensure!(keys.len() == expected.len() && expected.iter().all(is_listed), "{reply:?}");
        Ok(())
    })
}

fn logs(dev: &Dev) -> Result<String> {
    let files = dev.path("data/logs").read_dir()?.map(|entry| Ok(fs::read_to_string(entry?.path())?));
    files.chain([dev.output()]).collect()
}

/// `@` stands for a prefix, and `plain` is in no keyspace.
const SCRIPT: &str = "
    SET @a hello EX 1000|GET @a|STRLEN @a|TYPE @a|APPEND @a ,world|GETRANGE @a 2 -2|SETRANGE @a 14 far|GET @a|PERSIST @a
    SETRANGE @gap 3 x|GET @gap|APPEND @new x|SET @empty |GET @empty|STRLEN @empty|GETSET @new y|GETDEL @new|EXISTS @new
    SET @n 10|INCR @n|INCRBY @n 5|DECR @n|INCRBYFLOAT @n 0.5|INCR @n|INCR @fresh|GETEX @n PX 100000|SET @n 1 KEEPTTL GET|PERSIST @n
    SET @n 2 IFEQ 0|SET @n 2 IFEQ 1|DELIFEQ @n 1|DELIFEQ @n 2|SETNX @n 3|SETNX @n 4|SETEX @n 100 5|MSET @x 1 @y 2|MGET @x @y @z @n
    MSETNX @p 1 @q 2|SETBIT @bits 9 1|SETBIT @bits 1 1|GETBIT @bits 9|BITCOUNT @bits|BITPOS @bits 1 1|GET @bits
    BITFIELD @f SET u8 0 65 SET u8 80 66 INCRBY u8 32 67|BITFIELD @f SET u8 0 68 SET u8 160 69 GET u8 80|GET @f|BITFIELD_RO @f GET u8 32
    BITOP OR @or @a @f|GET @or|LCS @a @or|PFADD @h a b c|PFADD @h d e f g|PFADD @i x y|PFMERGE @h @i|PFCOUNT @h|PFCOUNT @h @i
    RENAME @a @b|GET @b|RENAME @b plain|APPEND plain !|COPY plain @c|GET @c|COPY @c @d|GET @d|DEL plain|MOVE @d 1|SELECT 1|GETDEL @d|SELECT 0
    RPUSH @list y x|GET @list|LPUSH @c x|SORT @list BY @* GET @*|RENAME @list @l|LRANGE @l 0 -1|SET @l text|GET @l
    MULTI|APPEND @x 0|INCR @x|EXEC|EVAL return(redis.call('APPEND',KEYS[1],ARGV[1])) 1 @x 7|GET @x";

#[test]
fn every_string_command_answers_as_it_does_outside_the_keyspace() -> Result<()> {
    let dev = encrypted(json!({}))?;
    let client = &mut dev.node(0).client()?;
    let mut run = |prefix: &str| -> Result<Vec<(&str, Reply)>> {
        let commands = SCRIPT.lines().skip(1).flat_map(|line| line.trim_start().split('|'));
        commands.map(|command| Ok((command, call(client, &command.replace('@', prefix))?))).collect()
    };
    let (plain, sealed) = (run("public:")?, run("secret:")?);
    plain.iter().zip(&sealed).for_each(|(plain, sealed)| assert_eq!(plain, sealed));
    let failed = sealed.iter().filter(|(_, reply)| reply.is_error("")).map(|(command, _)| *command);
    assert_eq!(Vec::from_iter(failed), ["INCR @n", "GET @list", "LPUSH @c x"]);
    let Reply::Array(keys) = call(client, "KEYS secret:*")? else { bail!("KEYS gave no array") };
    await_keys(client, &[("test/old", "sealing", 3 * keys.len() as i64)])?;

    // A swap brings sealed values to where no keyspace is, and plain ones into it.
    check(
        client,
        &[("SELECT 2", "OK"), ("SET secret:x in", "OK"), ("SWAPDB 0 2", "OK"), ("APPEND secret:x 0", "4")],
    )?;
    check(
        client,
        &[("GET secret:x", "1170"), ("GET secret:y", "2"), ("SELECT 0", "OK"), ("GET secret:x", "in")],
    )?;
    await_keys(client, &[("test/old", "sealing", 3)])
}

#[test]
fn values_reach_no_monitor_slow_log_or_log() -> Result<()> {
    let dev = encrypted(json!({"nodes": 2}))?;
    let (client, monitor) = (&mut dev.node(0).client()?, &mut dev.node(0).client()?);
    client.expect_ok(&["CONFIG", "SET", "slowlog-log-slower-than", "0"])?;
    monitor.expect_ok(&["MONITOR"])?;
    eventually(|| {
        ensure!(call(client, "CLIENT LIST").map(|list| format!("{list:?}"))?.contains("cmd=monitor"));
        Ok(())
    })?;
    let script =
        "redis.log(redis.LOG_WARNING,ARGV[1],'hush');redis.call('SET','secret:undeclared',ARGV[1]);return(1)";
    let Reply::Text(sha) = client.call(&["SCRIPT", "LOAD", script])? else { bail!("no digest") };
    let commands = format!(
        "SET secret:a hush|MSET public hush secret:b hush|HSET secret:h hush hush|APPEND secret:a hush|EVAL {script} 0 hush|\
         EVALSHA {sha} 1 declared hush|SELECT 1|MULTI|SELECT 0|SET secret:c hush|EXEC|SET public visible"
    );
    for command in commands.split('|') {
        ensure!(!call(client, command)?.is_error(""), "{command} failed");
    }

    let mut shown = String::new();
    while !shown.contains("visible") {
        let Reply::Text(line) = monitor.receive()? else { bail!("not a monitor's line") };
        shown += &line;
    }
    let slow = format!("{:?}", call(client, "SLOWLOG GET -1")?);
    for text in [&shown, &slow] {
        let is_there = |word: &&str| text.contains(*word);
        assert!(
            !text.contains("hush") && ["secret:b", "secret:c", "declared", "visible"].iter().all(is_there),
            "{text}"
        );
    }
    assert!(shown.contains(r#""SET" "secret:undeclared" "(redacted)""#), "{shown}");
    eventually(|| {
        ensure!(logs(&dev)?.contains("withheld"));
        Ok(())
    })?;
    assert!(["hush", OLD_KEY].iter().all(|text| logs(&dev).is_ok_and(|logs| !logs.contains(text))));
    Ok(())
}
