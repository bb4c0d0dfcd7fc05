//! `MULTI`, `EXEC` and `WATCH`.

use crate::process::{Node, eventually};

#[test]
fn a_transaction_runs_its_commands_in_order_and_keeps_their_errors() {
    Node::start(&[]).connect().check(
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
