//! Replies, against what Redis gives.

use crate::process::{Node, check, encode, eventually};

#[test]
fn strings_are_stored_and_changed_in_part() {
    check(
        r#"
        GET a => $-1
        SET a hello => +OK
        APPEND a " world" => :11
        GETRANGE a -5 -1 => $world
        GETRANGE a 5 2 => $
        GETRANGE a 0 9223372036854775807 => $hello world
        SETRANGE a 6 there => :11
        GETSET a x => $hello there
        STRLEN a => :1
        GETDEL a => $x
        SETRANGE a 3 "" => :0
        EXISTS a => :0
        SETRANGE a 2 b => :3
        GETRANGE a 2 2 => $b
        SETRANGE a -1 b => -ERR offset is out of range
        SETRANGE a 9223372036854775807 b => -ERR string exceeds maximum allowed size...
        TYPE a => +string
        "#,
    );
}

#[test]
fn conditional_writes_compare_and_swap() {
    check(
        "
        SET k 1 XX => $-1
        SET k 1 IFEQ 0 => $-1
        SET k 1 NX => +OK
        SET k 2 NX GET => $1
        SETNX k 2 => :0
        SET k 2 IFEQ 0 => $-1
        SET k 2 IFEQ 1 GET => $1
        SET k 3 NX XX => -ERR syntax error
        SET k 3 IFEQ => -ERR syntax error
        SET k 2 COST 250 => +OK
        SET k 3 COST -1 => -ERR COST must be...
        DELIFEQ k 1 => :0
        DELIFEQ k 2 => :1
        GET k => $-1
        ",
    );
}

#[test]
fn counters_keep_their_ttl_and_refuse_to_overflow() {
    check(
        "
        INCR n => :1
        EXPIREAT n 4000000000 => :1
        DECRBY n 11 => :-10
        INCRBYFLOAT n 0.25 => $-9.75
        EXPIRETIME n => :4000000000
        INCR n => -ERR value is not an integer or out of range
        SET n 9223372036854775807 => +OK
        INCR n => -ERR increment or decrement would overflow
        DECRBY n -9223372036854775808 => -ERR decrement would overflow
        INCRBY n 01 => -ERR value is not an integer or out of range
        ",
    );
}

#[test]
fn several_keys_work_across_vnodes_and_databases_are_separate() {
    check(
        "
        MSET a 1 b 2 c 3 => +OK
        MSET a 1 b => -ERR wrong number of arguments for 'mset' command
        MGET a nothing c => *[$1 $-1 $3]
        EXISTS a a b nothing => :3
        SELECT 1 => +OK
        SET a other => +OK
        DBSIZE => :1
        FLUSHDB => +OK
        SELECT 16 => -ERR DB index is out of range
        SELECT 0 => +OK
        DEL a b nothing => :2
        DBSIZE => :1
        FLUSHALL ASYNC => +OK
        DBSIZE => :0
        ",
    );
}

#[test]
fn ttls_are_set_read_and_removed() {
    check(
        "
        TTL k => :-2
        SET k v => +OK
        TTL k => :-1
        EXPIRE k 100 XX => :0
        PEXPIREAT k 4000000000499 NX => :1
        PEXPIRETIME k => :4000000000499
        EXPIRE k 100 GT => :0
        SET k w KEEPTTL => +OK
        EXPIRETIME k => :4000000000
        GETEX k PERSIST => $w
        PERSIST k => :0
        SET k v EX 0 => -ERR invalid expire time in 'set' command
        EXPIRE k 9223372036854775807 => -ERR invalid expire time in 'expire' command
        EXPIRE k 1 NX GT => -ERR NX and XX, GT or LT options at the same time are not compatible
        PEXPIREAT k 9223372036854775807 => :1
        PEXPIRETIME k => :9223372036854775807
        EXPIRE k -1 => :1
        EXISTS k => :0
        ",
    );
}

#[test]
fn keys_expire_without_being_read() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    client.check("SET stays v EX 100000 => +OK");
    (0..500).for_each(|n| assert_eq!(client.inline(&format!("SET k{n} v PX 30")), "+OK"));
    eventually("they have expired", || client.info("shoal_keys_held") == 1);
    assert_eq!(client.info("expired_keys"), 500);
}

#[test]
fn hello_switches_to_resp3() {
    check(
        "
        HELLO 4 => -NOPROTO unsupported protocol version
        HELLO 3 SETNAME me => %[$server $redis $version $7.4.0 $proto :3...
        GET nothing => _
        MGET nothing => *[_]
        CLIENT GETNAME => $me
        INFO server => =txt:# Server...
        RESET => +RESET
        GET nothing => $-1
        ",
    );
}

#[test]
fn mistakes_get_an_error_and_the_connection_stays() {
    check(
        r#"
        NOPE a "b\r\n+OK" => -ERR unknown command 'NOPE', with args beginning with: 'a' 'b  +OK' ...
        vnode.flush all => -ERR unknown command...
        GET => -ERR wrong number of arguments for 'get' command
        CLIENT NOPE => -ERR unknown subcommand 'NOPE'. Try CLIENT HELP.
        CLUSTER SLOTS => -ERR This instance has cluster support disabled
        SHOAL.CONSISTENCY firm => -ERR the level must be...
        SHOAL.CONSISTENCY strong => +OK
        SHOAL.CONSISTENCY => $strong
        WAIT 1 5 => :0
        PING => +PONG
        "#,
    );
}

#[test]
fn a_pipeline_written_whole_before_reading_is_answered_in_order() {
    let node = Node::start(&["--threads", "2"]);
    let mut client = node.connect();
    client.check(&format!("SET pad {} => +OK", "x".repeat(200)));
    let round = [encode(&[b"INCR", b"n"]), encode(&[b"MGET", b"n", b"pad"]), b"PING\n".to_vec()].concat();
    client.send(&round.repeat(50_000));
    client.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    for n in 1..=50_000 {
        assert_eq!(client.reply(), format!(":{n}"));
        assert!(client.reply().starts_with(&format!("*[${n} $xxx")));
        assert_eq!(client.reply(), "+PONG");
    }
    assert_eq!(client.reply(), "");
}

#[test]
fn a_browser_cannot_smuggle_commands_in() {
    let node = Node::start(&[]);
    let mut browser = node.connect();
    browser.send(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET planted 1\r\n");
    assert!(browser.reply().contains("not HTTP"));
    assert_eq!(browser.reply(), "");
    node.connect().check("EXISTS planted => :0");
}
