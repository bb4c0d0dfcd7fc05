//! What people and tools look at: `INFO`, `CONFIG`, `CLIENT`, `COMMAND`, `SLOWLOG` and `MONITOR`.

use crate::process::{Node, eventually};

const BUSY_SCRIPT: &str = "local function now() local t = redis.call('time') return t[1] * 1e6 + t[2] end \
                           local start = now() while now() < start + 30000 do end";

#[test]
fn info_counts_keys_by_database_and_can_start_its_counters_again() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    client.check("MSET a 1 b 2 => +OK\nEXPIRE a 1000 => :1\nGET a => $1\nSELECT 3 => +OK\nSET c 3 => +OK");
    assert_eq!(
        client.inline("INFO keyspace"),
        "$# Keyspace\r\ndb0:keys=2,expires=1,avg_ttl=0\r\ndb3:keys=1,expires=0,avg_ttl=0\r\n"
    );
    assert_eq!((client.info("keyspace_hits"), client.info("loading")), (1, 0));
    assert!(client.info("used_memory_rss") > client.info("used_memory"));
    client.check("CONFIG RESETSTAT => +OK\nROLE => *[$master :0 *[]]");
    assert_eq!(client.info("keyspace_hits"), 0);
}

#[test]
fn config_sets_only_what_the_spec_does_not_own() {
    let node = Node::start(&["--memory", "8Mi"]);
    let mut client = node.connect();
    client.check(
        "CONFIG GET MAXMEM* maxmemory => *[$maxmemory $8388608 $maxmemory-policy $allkeys-lfu]
        CONFIG GET requirepass nothing => *[]
        CONFIG SET notify-keyspace-events Egx slowlog-max-len 5 => +OK
        CONFIG SET slowlog-max-len 6 notify-keyspace-events ? => -ERR CONFIG SET failed (possibly related to argument 'notify...
        CONFIG GET notify* slowlog-max-len => *[$notify-keyspace-events $gxE $slowlog-max-len $5]
        CONFIG SET nothing 1 => -ERR Unknown option or number of arguments for CONFIG SET - 'nothing'",
    );
    assert!(client.inline("CONFIG SET maxmemory-policy noeviction").contains("spec.eviction.policy"));
}

#[test]
fn clients_are_listed_unblocked_and_killed() {
    let node = Node::start(&[]);
    let (mut admin, mut other) = (node.connect(), node.connect());
    let id = other.inline("CLIENT ID")[1..].to_owned();
    other.check(
        "CLIENT SETNAME worker => +OK\nCLIENT SETINFO LIB-NAME lib => +OK\nSELECT 2 => +OK\nGET a => $-1",
    );
    let line = admin.inline(&format!("CLIENT LIST ID {id}"));
    let address = format!(" addr={} ", other.0.get_ref().local_addr().unwrap());
    for part in [&address, " name=worker ", " flags=N db=2 ", " cmd=get ", " lib-name=lib "] {
        assert!(line.contains(part), "{part} is not in {line}");
    }
    assert_eq!(admin.inline("CLIENT LIST").lines().count(), 2);

    let unblocked = "-UNBLOCKED client unblocked via CLIENT UNBLOCK";
    for (reason, reply) in [("TIMEOUT", "*-1"), ("ERROR", unblocked)] {
        other.send(b"BLPOP queue 0\r\n");
        eventually("it is unblocked", || admin.inline(&format!("CLIENT UNBLOCK {id} {reason}")) == ":1");
        assert_eq!(other.reply(), reply);
    }
    other.check("SUBSCRIBE news => *[$subscribe $news :1]");
    admin.check("CLIENT KILL TYPE normal => :0\nCLIENT KILL 10.0.0.1:1 => -ERR No such client\nCLIENT KILL TYPE pubsub => :1");
    assert_eq!(other.reply(), "");
}

#[test]
fn replies_can_be_turned_off_and_skipped() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    client.send(
        b"INCR n\r\nCLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\nCLIENT REPLY OFF\r\nINCR n\r\nDBSIZE\r\nNOTHING\r\n\
          CLIENT REPLY ON\r\nINCR n\r\nCLIENT REPLY OFF\r\nRESET\r\nPING\r\n",
    );
    for expected in [":1", ":3", "+OK", ":5", "+RESET", "+PONG"] {
        assert_eq!(client.reply(), expected);
    }
}

#[test]
fn command_describes_keys_for_cluster_clients() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    client.check(
        "COMMAND INFO mset => *[*[$mset :-3 *[+write +denyoom] :1 :-1 :2 *[+@write +@string] ...
        COMMAND INFO vnode.lock => *[$-1]
        COMMAND GETKEYS eval script 2 a b c => *[$a $b]
        COMMAND GETKEYS ping => -ERR The command has no key arguments
        COMMAND LIST FILTERBY PATTERN config|?et => *[$config|get $config|set]
        CLUSTER INFO => -ERR This instance has cluster support disabled",
    );
    assert!(client.inline("COMMAND").contains("*[$client|id :2 "));
}

#[test]
fn slow_commands_are_logged_without_passwords() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    client.check("CONFIG SET latency-monitor-threshold 25 => +OK");
    client.call(&[b"EVAL", BUSY_SCRIPT.as_bytes(), b"0"]);
    assert!(client.inline("SLOWLOG GET").contains(" more bytes) $0] $127.0.0.1:"));
    client.check(
        "LATENCY LATEST => *[*[$command :...
        LATENCY RESET => :1
        CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 2 => +OK
        AUTH someone secret => -WRONGPASS ...
        GET a => $-1",
    );
    let log = client.inline("SLOWLOG GET -1");
    assert!(log.contains("*[$GET $a]") && log.contains("*[$AUTH $(redacted) $(redacted)]"), "{log}");
    client.check("SLOWLOG LEN => :2\nCONFIG SET slowlog-log-slower-than -1 => +OK\nSLOWLOG RESET => +OK\nSLOWLOG LEN => :0");
}

#[test]
fn a_monitor_sees_commands_but_no_password() {
    let node = Node::start(&[]);
    let (mut monitor, mut client) = (node.connect(), node.connect());
    monitor.check("MONITOR => +OK");
    for command in ["HELLO 2 AUTH default secret", "CONFIG SET requirepass secret", r#"SET a "1\r\n\xff""#] {
        client.inline(command);
    }
    client.inline(r#"EVAL "redis.call('get', 'a')" 0"#);
    let endings = [
        r#"] "HELLO" "2" "(redacted)" "(redacted)" "(redacted)""#,
        r#"] "SET" "a" "1\r\n\xff""#,
        r#"] "EVAL" "redis.call('get', 'a')" "0""#,
        r#" [0 lua] "get" "a""#,
    ];
    for ending in endings {
        let line = monitor.reply();
        assert!(line.starts_with('+') && line.ends_with(ending), "{line}");
    }
}
