//! Pops that wait.

use crate::process::{Client, Node, check, eventually};

/// Returns once the command has found nothing and is waiting.
fn block(node: &Node, command: &str) -> Client {
    let (mut client, mut observer) = (node.connect(), node.connect());
    let before = observer.info("blocked_clients");
    client.send(format!("{command}\r\n").as_bytes());
    eventually("the client is blocked", || observer.info("blocked_clients") > before);
    client
}

#[test]
fn a_pop_waits_only_when_it_must_and_may() {
    check(
        "
        RPUSH l a b c => :3
        ZADD z 1 one 2 two => :2
        BRPOP none l 0 => *[$l $c]
        BLMPOP 0 1 l LEFT COUNT 1 => *[$l *[$a]]
        BZPOPMAX z 0 => *[$z $two $2]
        BLPOP z 0 => -WRONGTYPE...
        BZMPOP 0 2 none z MIN => *[$z *[*[$one $1]]]
        BLPOP none 0.01 => *-1
        BLMOVE none l LEFT LEFT 0.0001 => *-1
        BLPOP l -1 => -ERR timeout is negative
        BLPOP l soon => -ERR timeout is not a float or out of range
        BLPOP l 1e300 => -ERR timeout is out of range
        MULTI => +OK
        BLPOP none 0 => +QUEUED
        BRPOPLPUSH none l 0 => +QUEUED
        EXEC => *[*-1 $-1]
        ",
    );
}

#[test]
fn waiters_are_served_in_the_order_that_they_came_in() {
    let node = Node::start(&[]);
    let mut waiters =
        ["BLPOP q 0", "BLPOP other q 0", "BLMOVE q out LEFT LEFT 0"].map(|command| block(&node, command));
    let (mut chained, mut client) = (block(&node, "BRPOP out 0"), node.connect());
    client.check("RPUSH q 1 => :1");
    assert_eq!(waiters[0].reply(), "*[$q $1]");
    client.check("RPUSH q 2 3 4 => :3");
    assert_eq!([waiters[1].reply(), waiters[2].reply(), chained.reply()], ["*[$q $2]", "$3", "*[$out $3]"]);
    client.check("LRANGE q 0 -1 => *[$4]");
}

#[test]
fn a_waiter_outlasts_a_value_of_another_type_and_holds_up_nobody() {
    let node = Node::start(&[]);
    let (mut list, mut sorted_set) = (block(&node, "BLPOP k 0"), block(&node, "BZPOPMIN k 0"));
    let mut client = node.connect();
    client.check("ZADD k 1 m => :1");
    assert_eq!(sorted_set.reply(), "*[$k $m $1]");
    client.check("RPUSH source x => :1\nRENAME source k => +OK");
    assert_eq!(list.reply(), "*[$k $x]");
}

#[test]
fn a_waiter_that_hangs_up_takes_nothing() {
    let node = Node::start(&[]);
    let (gone, mut next, mut client) = (block(&node, "BLPOP q 0"), block(&node, "BLPOP q 0"), node.connect());
    drop(gone);
    eventually("one is left", || client.info("blocked_clients") == 1);
    client.check("RPUSH q x => :1");
    assert_eq!(next.reply(), "*[$q $x]");
}

#[test]
fn a_blocked_client_still_hears_of_changed_keys() {
    let node = Node::start(&[]);
    let (mut cache, mut other) = (node.connect(), node.connect());
    cache.check("HELLO 3 => %...\nCLIENT TRACKING ON => +OK\nGET k => _");
    cache.send(b"BLPOP q 0\r\n");
    eventually("the client is blocked", || other.info("blocked_clients") == 1);
    other.check("SET k 1 => +OK");
    assert_eq!(cache.reply(), ">[$invalidate *[$k]]");
    other.check("RPUSH q a => :1");
    assert_eq!(cache.reply(), "*[$q $a]");
}

#[test]
fn keys_that_were_once_watched_leave_room_for_new_ones() {
    // It keeps word of 8,192 keys.
    let node = Node::start(&["--memory-limit", "64Mi"]);
    let mut client = node.connect();
    for round in 0..3 {
        let keys: String = (0..4096).map(|key| format!(" {{x}}{round}-{key}")).collect();
        client.check(&format!("WATCH{keys} => +OK\nUNWATCH => +OK\nBLPOP q r 0.01 => *-1"));
        client.check("WATCH k => +OK\nUNWATCH => +OK");
    }
    let mut waiting = block(&node, "BLPOP q r 0");
    client.check("WATCH k => +OK\nMULTI => +OK\nRPUSH q a => +QUEUED\nEXEC => *[:1]");
    assert_eq!(waiting.reply(), "*[$q $a]");
}
