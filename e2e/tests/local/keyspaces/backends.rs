//! Each kind of source, over TLS, with keys that try to be more than data.

use anyhow::{Result, ensure};
use redis::Commands;
use serde_json::{Value, json};
use shoal_e2e::{Client, eventually};

use super::await_rows;
use crate::support::{Dev, Nginx, PASSWORD, Postgres, Redis, await_reply, call, check, secret};

const AWKWARD_KEYS: [&[u8]; 9] = [
    b"o'brien\"; DROP TABLE kv; --",
    b"a/b\\c",
    b"a..b",
    b"what?x=1&y=%2e#z",
    b"a\r\nHost: elsewhere\r\n\r\nFLUSHALL\r\n",
    b"\xff\xfe\xc3",
    b"$1 {key}",
    b"@elsewhere:80",
    "é ✓".as_bytes(),
];

/// `source` with TLS and a timeout that suits a busy machine.
fn keyspace(prefix: &str, mut source: Value) -> Value {
    (source["caFrom"], source["timeout"]) = (secret("ca"), json!("5s"));
    json!({"prefix": prefix, "maxEntrySize": "1Ki", "source": source})
}

/// The same, trusting only the public authorities.
fn distrustful(prefix: &str, source: Value) -> Value {
    let mut keyspace = keyspace(prefix, source);
    keyspace["source"]["caFrom"] = Value::Null;
    keyspace
}

fn connect(dev: &Dev) -> Result<redis::Connection> {
    Ok(redis::Client::open(format!("redis://{}", dev.node(0).plain().address))?.get_connection()?)
}

fn get(dev: &Dev, prefix: &str, key: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(connect(dev)?.get([prefix.as_bytes(), key].concat())?)
}

#[test]
fn postgres_gets_the_key_as_a_parameter_of_its_own_type() -> Result<()> {
    let postgres = Postgres::start()?;
    let query = |read: &str| json!({"postgres": {"urlFrom": secret("url"), "read": read}});
    let keyspaces = [
        keyspace("bytes:", query("SELECT 'is '::bytea || $1::bytea")),
        keyspace("text:", query("SELECT 'is ' || $1")),
        keyspace("int:", query("SELECT 100 / $1::int")),
        keyspace("json:", query("SELECT jsonb_build_object('key', $1::text)")),
        keyspace("long:", query("SELECT repeat('x', $1)")),
        keyspace("rows:", query("SELECT generate_series(1, $1::int)")),
        keyspace("date:", query("SELECT $1::date")),
        keyspace("tls:", query("SELECT ssl || $1 FROM pg_stat_ssl WHERE pid = pg_backend_pid()")),
        distrustful("public:", query("SELECT $1::text")),
    ];
    let secrets = json!({"url": postgres.url() + "?sslmode=verify-full", "ca": postgres.certificate()});
    let dev = Dev::start_with_secret(json!({"nodes": 1, "keyspaces": keyspaces}), secrets)?;
    for key in AWKWARD_KEYS.into_iter().chain([&b".."[..], b"", b"nul\0"]) {
        let echo = [b"is ", key].concat();
        assert_eq!(get(&dev, "bytes:", key)?, Some(echo.clone()));
        let is_text = str::from_utf8(key).is_ok() && !key.contains(&0);
        assert_eq!(get(&dev, "text:", key)?, is_text.then_some(echo));
        assert_eq!(get(&dev, "int:", key)?, None);
    }
    postgres.sql("SELECT * FROM kv")?;
    let client = &mut dev.node(0).client()?;
    check(
        client,
        &[
            ("GET int:4", "25"),
            ("GET int:0", "-division by zero"),
            ("GET json:a", r#"{"key": "a"}"#),
            ("STRLEN long:1024", "1024"),
            ("GET long:1025", "-over maxEntrySize"),
            ("GET long:20000000", "-over maxEntrySize"),
            ("GET long:2", "xx"),
            ("GET rows:2", "-more than one row"),
            ("GET date:2000-01-01", "-cast it with ::text"),
            ("GET tls:!", "true!"),
            ("GET public:a", "-TLS failed"),
        ],
    )
}

#[test]
fn an_http_server_gets_the_key_in_its_place_in_the_url() -> Result<()> {
    let nginx = Nginx::start()?;
    let at = |path: &str| json!({"http": {"url": nginx.url(path), "authorizationFrom": secret("token")}});
    let keyspaces = [
        keyspace("path:", at("/echo/{key}?v=1")),
        keyspace("query:", at("/echo/?key={key}&v=1")),
        keyspace("page:", at("/pages/{key}")),
        keyspace("moved:", at("/moved/{key}")),
        keyspace("anonymous:", json!({"http": {"url": nginx.url("/echo/{key}")}})),
        distrustful("public:", at("/echo/{key}")),
    ];
    let secrets = json!({"token": format!("Bearer {PASSWORD}\n"), "ca": nginx.certificate()});
    let dev = Dev::start_with_secret(json!({"nodes": 1, "keyspaces": keyspaces}), secrets)?;
    for key in AWKWARD_KEYS {
        let encode = |byte: &u8| match byte {
            b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'-' | b'.' => char::from(*byte).to_string(),
            _ => format!("%{byte:02X}"),
        };
        let encoded: String = key.iter().map(encode).collect();
        assert_eq!(get(&dev, "path:", key)?, Some(format!("/echo/{encoded}?v=1").into_bytes()));
        assert_eq!(get(&dev, "query:", key)?, Some(format!("/echo/?key={encoded}&v=1").into_bytes()));
    }
    for (path, text) in [("/pages/home", "welcome"), ("/pages/long", &"x".repeat(1025)), ("/private", "no")] {
        std::fs::write(nginx.file(path), text)?;
    }
    check(
        &mut dev.node(0).client()?,
        &[
            ("GET page:long", "-over maxEntrySize"),
            ("GET page:home", "welcome"),
            ("GET page:nowhere", "nil"),
            ("GET page:../private", "-would name another path"),
            ("GET page:..", "-would name another path"),
            ("GET query:../private", "/echo/?key=..%2Fprivate&v=1"),
            ("GET moved:a", "-302 Found, and redirects are not followed"),
            ("GET anonymous:a", "-401 Unauthorized"),
            ("GET public:a", "-TLS failed"),
        ],
    )?;
    let log = nginx.access_log()?;
    assert!(log.contains("/pages/home") && !log.contains("/pages/..") && !log.contains("followed"), "{log}");
    Ok(())
}

#[test]
fn a_redis_gets_the_key_as_it_is_and_its_expiry_is_kept() -> Result<()> {
    let redis = Redis::start()?;
    let source = |url: &str| json!({"redis": {"urlFrom": secret(url), "prefix": "theirs:"}});
    let keyspaces =
        [keyspace("", source("url")), keyspace("two:", source("two")), distrustful("public:", source("url"))];
    let secrets = json!({"url": redis.url(), "two": redis.url() + "/2", "ca": redis.certificate()});
    let dev = Dev::start_with_secret(json!({"nodes": 1, "keyspaces": keyspaces}), secrets)?;
    let mut connection = redis::Client::open(redis.plain_url())?.get_connection()?;
    for key in AWKWARD_KEYS.into_iter().chain([&b".."[..], b""]) {
        let () = connection.set([b"theirs:", key].concat(), key)?;
        assert_eq!(get(&dev, "", key)?.as_deref(), Some(key));
    }
    let (theirs, ours) = (&mut redis.client()?, &mut dev.node(0).client()?);
    check(
        theirs,
        &[
            ("SET theirs:brief 1 EX 1000", "OK"),
            ("SADD theirs:set a", "1"),
            ("SETBIT theirs:long 9000 1", "0"),
        ],
    )?;
    check(theirs, &[("SET theirs:later 3", "OK"), ("SELECT 2", "OK"), ("SET theirs:brief 2", "OK")])?;
    check(ours, &[("GET set", "-WRONGTYPE"), ("GET long", "-over maxEntrySize"), ("GET nowhere", "nil")])?;
    check(
        ours,
        &[
            ("GET brief", "1"),
            ("GET two:brief", "2"),
            ("TTL two:brief", "-1"),
            ("GET public:a", "-TLS failed"),
        ],
    )?;
    assert!((800..=1000).contains(&call(ours, "TTL brief")?.number()?));

    // An idle connection that the server has closed costs no error.
    assert!(call(theirs, "CLIENT KILL TYPE normal")?.number()? >= 2);
    check(ours, &[("GET later", "3")])
}

#[test]
fn each_source_takes_writes_and_deletes_with_keys_and_values_as_data() -> Result<()> {
    let (postgres, nginx, redis) = (Postgres::start()?, Nginx::start()?, Redis::start()?);
    postgres.sql("CREATE TABLE blobs (key bytea PRIMARY KEY, value bytea)")?;
    let table = json!({
        "urlFrom": secret("postgres"),
        "read": "SELECT value FROM blobs WHERE key = $1",
        "write": "INSERT INTO blobs VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = $2",
        "delete": "DELETE FROM blobs WHERE key = $1",
    });
    let pages = json!({"url": nginx.url("/pages/{key}"), "authorizationFrom": secret("token")});
    let mut keyspaces = [
        keyspace("p:", json!({"postgres": table})),
        keyspace("h:", json!({"http": pages})),
        keyspace("r:", json!({"redis": {"urlFrom": secret("redis")}})),
    ];
    for keyspace in &mut keyspaces {
        (keyspace["writes"], keyspace["ttl"]) = (json!("behind"), json!("1h"));
        keyspace["writeQueue"] = json!({"interval": "100ms"});
    }
    let authorities = [postgres.certificate(), nginx.certificate(), redis.certificate()].concat();
    let token = format!("Bearer {PASSWORD}");
    let secrets =
        json!({"postgres": postgres.url(), "token": token, "redis": redis.url(), "ca": authorities});
    let dev = Dev::start_with_secret(json!({"nodes": 1, "keyspaces": keyspaces}), secrets)?;
    let (mut connection, client) = (connect(&dev)?, &mut dev.node(0).client()?);
    let await_sent = |client: &mut Client| {
        eventually(|| {
            let lines = [client.info("source0")?, client.info("source1")?, client.info("source2")?];
            ensure!(lines.iter().all(|line| line.contains(",pending=0,dead_letters=0")), "{lines:?}");
            check(client, &[("FLUSHALL", "OK")])
        })
    };

    std::fs::create_dir(nginx.file("/pages/a"))?;
    let keys = || ["p:", "h:", "r:"].into_iter().flat_map(|prefix| AWKWARD_KEYS.map(|key| (prefix, key)));
    for (prefix, key) in keys() {
        let () = connection.set([prefix.as_bytes(), key].concat(), key)?;
    }
    check(
        client,
        &[
            ("SET h:empty ", "OK"),
            ("SET r:brief 1 EX 1000", "OK"),
            ("INCR r:brief", "2"),
            ("SET r:kept 1", "OK"),
        ],
    )?;
    await_sent(client)?;
    assert_eq!(std::fs::read(nginx.file("/pages/empty"))?, b"");
    let theirs = &mut redis.client()?;
    check(theirs, &[("GET brief", "2"), ("TTL kept", "-1")])?;
    assert!((800..=1000).contains(&call(theirs, "TTL brief")?.number()?));
    for (prefix, key) in keys() {
        assert_eq!(get(&dev, prefix, key)?.as_deref(), Some(key));
        let () = connection.del([prefix.as_bytes(), key].concat())?;
    }
    await_sent(client)?;
    keys().try_for_each(|(prefix, key)| get(&dev, prefix, key).map(|value| assert_eq!(value, None)))?;
    await_rows(&postgres, "SELECT count(*) FROM blobs", "0")?;
    await_reply(theirs, "DBSIZE", "2")
}
