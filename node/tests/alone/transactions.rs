//! `MULTI`, `EXEC` and `WATCH`.

use crate::process::{Node, check, eventually};

#[test]
fn a_transaction_runs_its_commands_in_order_and_keeps_their_errors() {
    check(
        "
        EXEC => -ERR EXEC without MULTI
        MULTI => +OK
        MULTI => -ERR MULTI calls can not be nested
        MSET a 1 b x c 3 => +QUEUED
        INCR b => +QUEUED
        MGET a c => +QUEUED
        SELECT 1 => +QUEUED
        DBSIZE => +QUEUED
        FLUSHDB => +QUEUED
        EXEC => *[+OK -ERR value is not an integer or out of range *[$1 $3] +OK :0 +OK]
        SELECT 0 => +OK
        MULTI => +OK
        DEL a => +QUEUED
        GET => -ERR wrong number of arguments for 'get' command
        EXEC => -EXECABORT Transaction discarded because of previous errors.
        MULTI => +OK
        DEL a => +QUEUED
        DISCARD => +OK
        GET a => $1
        MULTI => +OK
        MSET a 2 b => +QUEUED
        GET a => +QUEUED
        EXEC => *[-ERR wrong number of arguments for 'mset' command $1]
        ",
    );
}

#[test]
fn watch_notices_writes_flushes_and_expiry_and_nothing_else() {
    let node = Node::start(&[]);
    let (mut watcher, mut other) = (node.connect(), node.connect());
    let cases = [
        ("SET k v => +OK", "*-1"),
        ("FLUSHALL => +OK", "*-1"),
        ("PEXPIRE k 100000 => :1", "*-1"),
        ("SET k w NX => $-1", "*[+PONG]"),
        ("SET {k}other v => +OK", "*[+PONG]"),
        ("SELECT 1 => +OK\nSET k v => +OK", "*[+PONG]"),
    ];
    for (meanwhile, outcome) in cases {
        watcher.check("SET k v => +OK\nWATCH k => +OK");
        other.check(meanwhile);
        watcher.check(&format!("MULTI => +OK\nPING => +QUEUED\nEXEC => {outcome}"));
    }
    watcher.check("MULTI => +OK\nSET k v PX 2000 => +QUEUED\nEXEC => *[+OK]\nWATCH k => +OK");
    eventually("it has expired", || watcher.inline("EXISTS k") == ":0");
    watcher.check("MULTI => +OK\nEXEC => *-1");
}

#[test]
fn no_reader_sees_half_of_a_write_to_several_keys() {
    let node = Node::start(&["--threads", "2"]);
    node.connect().check("MSET a 0 b 0 c 0 => +OK");
    std::thread::scope(|scope| {
        for keys in [["a", "b", "c"], ["c", "b", "a"]] {
            let (mut writer, mut reader) = (node.connect(), node.connect());
            let mset =
                move |n| format!("MSET {} => +OK", keys.map(|key| format!("{key} {}{n}", keys[0])).join(" "));
            scope.spawn(move || (0..1000).for_each(|n| writer.check(&mset(n))));
            scope.spawn(move || {
                for _ in 0..1000 {
                    let reply = reader.inline(&format!("MGET {}", keys.join(" ")));
                    let values: Vec<&str> = reply[2..reply.len() - 1].split(' ').collect();
                    assert!(values.iter().all(|value| *value == values[0]), "{reply}");
                }
            });
        }
    });
}

/// A script that takes `ARGV[1]` milliseconds.
const SPIN: &str = "\"local function now() local t = redis.call('time') return t[1] * 1000 + t[2] / 1000 end \
    local stop = now() + ARGV[1] while now() < stop do end\" 0";

#[test]
fn no_key_expires_during_a_transaction() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    client.check(&format!(
        "MULTI => +OK\nSET k 0 PX 20 => +QUEUED\nEVAL {SPIN} 200 => +QUEUED\nINCR k => +QUEUED\nPTTL k => +QUEUED
        EXEC => *[+OK $-1 :1 :20]\nGET k => $-1"
    ));
}

#[test]
fn a_transaction_keeps_its_locks_for_as_long_as_it_works() {
    let node = Node::start(&[]);
    let (mut client, mut other) = (node.connect(), node.connect());
    client.check("MULTI => +OK\nSET a 1 => +QUEUED");
    (0..4).for_each(|_| client.check(&format!("EVAL {SPIN} 2000 => +QUEUED")));
    client.check("SET b 1 => +QUEUED");
    client.send(b"EXEC\r\n");
    eventually("both keys are written", || {
        let both = other.inline("MGET a b");
        assert_ne!(both, "*[$1 $-1]");
        both == "*[$1 $1]"
    });
    assert_eq!(client.reply(), "*[+OK $-1 $-1 $-1 $-1 +OK]");
}

#[test]
fn the_replies_of_a_transaction_are_bounded() {
    let node = Node::start(&["--memory-limit", "64Mi"]);
    let mut client = node.connect();
    client.check("MULTI => +OK");
    (0..3000).for_each(|_| client.check("COMMAND => +QUEUED"));
    assert!(client.inline("EXEC").ends_with("or clients' buffers are full]"));
    assert!(node.peak_bytes() < 40 << 20);
}

#[test]
fn a_command_with_more_keys_than_a_client_may_hold_is_refused() {
    let node = Node::start(&["--memory-limit", "64Mi"]);
    let mut client = node.connect();
    let mut call = |name: &'static [u8], keys| client.call(&[vec![name], vec![b"a"; keys]].concat());
    assert_eq!(call(b"EXISTS", 10_000), ":0");
    assert!(call(b"MGET", 60_000).starts_with("-OOM the command needs more than a client's limit"));
}
