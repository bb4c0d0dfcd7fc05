//! Hashes, lists, sets and sorted sets, one key at a time.

use std::collections::BTreeSet;

use crate::process::{Client, Node, check, eventually, noise};

/// Runs `command` with the words that `words` gives for each number of `numbers`.
fn bulk(
    client: &mut Client,
    command: &str,
    numbers: std::ops::Range<usize>,
    words: impl Fn(usize) -> String,
) -> String {
    let line = numbers.fold(command.to_owned(), |line, number| line + " " + &words(number));
    client.call(&line.split(' ').map(str::as_bytes).collect::<Vec<_>>())
}

#[test]
fn hashes() {
    check(
        "HSET h b 1 a x b 2 => :2
        HSET h a 1 b => -ERR wrong number of arguments for 'hset' command
        HMSET h c 007 => +OK
        HSETNX h c 1 => :0
        HGETALL h => *[$b $2 $a $x $c $007]
        HKEYS h => *[$b $a $c]
        HVALS h => *[$2 $x $007]
        HMGET h a none b => *[$x $-1 $2]
        HSTRLEN h c => :3
        HEXISTS h none => :0
        HINCRBY h b -1002 => :-1000
        HINCRBY h c 1 => -ERR hash value is not an integer
        HINCRBY h b -9223372036854775807 => -ERR increment or decrement would overflow
        HINCRBYFLOAT h b 0.5 => $-999.5
        HINCRBYFLOAT h a 1 => -ERR hash value is not a float
        HINCRBYFLOAT none a inf => -ERR value is NaN or Infinity
        HSCAN h 0 MATCH [ab] COUNT 1 => *[$0 *[$b $-999.5 $a $x]]
        HSCAN h 0 COUNT 0 => -ERR syntax error
        HSCAN h x => -ERR invalid cursor
        HSCAN none 0 => *[$0 *[]]
        EXPIREAT h 4000000000 => :1
        HDEL h a c none => :2
        EXPIRETIME h => :4000000000
        HRANDFIELD h => $b
        HRANDFIELD h 5 => *[$b]
        HRANDFIELD h -2 WITHVALUES => *[$b $-999.5 $b $-999.5]
        HRANDFIELD none -2 => *[]
        HDEL h b => :1
        EXISTS h none => :0",
    );
}

#[test]
fn lists() {
    check(
        "LPUSHX l a => :0
        RPUSH l a b a => :3
        LPUSH l 1 2 => :5
        LRANGE l 0 -1 => *[$2 $1 $a $b $a]
        LRANGE l -100 -5 => *[$2]
        LRANGE l 0 -6 => *[]
        LRANGE l 4 9223372036854775807 => *[$a]
        LINDEX l -2 => $b
        LINDEX l -6 => $-1
        LINDEX none x => $-1
        LPOS l a => :2
        LPOS l a RANK -1 => :4
        LPOS l a RANK 2 COUNT 0 => *[:4]
        LPOS l a COUNT 5 MAXLEN 3 => *[:2]
        LPOS l a RANK 0 => -ERR RANK can't be zero...
        LPOS l a COUNT -1 => -ERR COUNT can't be negative
        LINSERT l AFTER a c => :6
        LINSERT l BEFORE none c => :-1
        LSET l 0 a => +OK
        LSET l 6 a => -ERR index out of range
        LSET none 0 a => -ERR no such key
        LREM l -2 a => :2
        LRANGE l 0 -1 => *[$a $1 $c $b]
        LTRIM l 1 -1 => +OK
        RPOP l 2 => *[$b $c]
        LPOP l 0 => *[]
        LPOP l -1 => -ERR value is out of range, must be positive
        LPOP l => $1
        LPOP l => $-1
        LPOP l 1 => *-1
        RPUSH l a b => :2
        LTRIM l 1 0 => +OK
        EXISTS l => :0",
    );
}

#[test]
fn sets() {
    check(
        "SADD s 30 -1 4 4 => :3
        SMEMBERS s => *[$-1 $4 $30]
        SSCAN s 0 MATCH 3* => *[$0 *[$30]]
        SMISMEMBER s 4 04 => *[:1 :0]
        SREM s 4 30 5 => :2
        SRANDMEMBER s -3 => *[$-1 $-1 $-1]
        SRANDMEMBER s 1 1 => -ERR syntax error
        SPOP s 0 => *[]
        SPOP s => $-1
        EXISTS s => :0
        SADD s a => :1
        SISMEMBER s a => :1
        SPOP s 9 => *[$a]
        SCARD s => :0",
    );
}

#[test]
fn sorted_sets() {
    check(
        "ZADD z XX 1 a => :0
        ZADD z 1 a x b => -ERR value is not a valid float
        EXISTS z => :0
        ZADD z 2 b 1.5 a 2 10 2 9 -inf low => :5
        ZRANGE z 0 -1 WITHSCORES => *[$low $-inf $a $1.5 $10 $2 $9 $2 $b $2]
        ZADD z GT CH 1 a 3 b 4 c => :2
        ZADD z NX INCR 1 a => $-1
        ZADD z NX XX 1 a => -ERR XX and NX options at the same time are not compatible
        ZADD z INCR 1 a 1 b => -ERR INCR option supports a single increment-element pair
        ZINCRBY z inf low => -ERR resulting score is not a number (NaN)
        ZINCRBY z 0.1 a => $1.6
        ZMSCORE z a none => *[$1.6 $-1]
        ZRANK z 9 WITHSCORE => *[:3 $2]
        ZREVRANK z 9 => :2
        ZRANK z none WITHSCORE => *-1
        ZCOUNT z (1.6 3 => :3
        ZRANGEBYSCORE z -inf (3 LIMIT 1 2 => *[$a $10]
        ZRANGEBYSCORE z -inf +inf LIMIT -1 2 => *[]
        ZRANGE z +inf 2 BYSCORE REV LIMIT 1 -1 => *[$b $9 $10]
        ZREVRANGE z 0 1 => *[$c $b]
        ZRANGE z 0 1 LIMIT 0 1 => -ERR syntax error, LIMIT is only supported...
        ZRANGEBYSCORE z a 1 => -ERR min or max is not a float
        ZPOPMAX z 2 => *[$c $4 $b $3]
        ZREMRANGEBYSCORE z 2 2 => :2
        ZREMRANGEBYRANK z 0 0 => :1
        ZSCAN z 0 => *[$0 *[$a $1.6]]
        ZPOPMIN z => *[$a $1.6]
        EXISTS z => :0
        ZADD z 0 a 0 b 0 c 0 d => :4
        ZRANGEBYLEX z (a [c => *[$b $c]
        ZREVRANGEBYLEX z + - LIMIT 1 1 => *[$c]
        ZLEXCOUNT z + - => :0
        ZLEXCOUNT z a + => -ERR min or max not valid string range item
        ZREMRANGEBYLEX z - (c => :2
        ZREM z c d => :2
        EXISTS z => :0",
    );
}

#[test]
fn resp3_has_maps_sets_pairs_and_doubles() {
    check(
        "HELLO 3 => %[...
        HSET h a 1 => :1
        HGETALL h => %[$a $1]
        HRANDFIELD h 1 WITHVALUES => *[*[$a $1]]
        SADD s a => :1
        SMEMBERS s => ~[$a]
        SPOP s 1 => ~[$a]
        ZADD z 1.5 a 2 b 1e30 c => :3
        ZSCORE z c => ,1e+30
        ZRANGE z 0 0 WITHSCORES => *[*[$a ,1.5]]
        ZSCAN z 0 MATCH a => *[$0 *[$a $1.5]]
        ZPOPMIN z => *[$a ,1.5]
        ZPOPMIN z 1 => *[*[$b ,2]]
        LPOP none 1 => _",
    );
}

#[test]
fn a_command_for_another_type_is_refused_and_changes_nothing() {
    let types = [
        (
            "string",
            "SET k 1",
            "GET k|GETDEL k|GETEX k|GETSET k v|SET k v GET|APPEND k v|STRLEN k|GETRANGE k 0 1|SETRANGE k 0 v|INCR k|INCRBYFLOAT k 1",
        ),
        ("hash", "HSET k a 1", "HSET k a 1|HSETNX k a 1|HGET k a|HDEL k a|HLEN k|HINCRBY k a 1|HSCAN k 0"),
        ("list", "RPUSH k a", "LPUSH k a|RPUSHX k a|LPOP k|LRANGE k 0 1|LTRIM k 1 0|LREM k 0 a|LSET k 0 a"),
        ("set", "SADD k a", "SADD k a|SREM k a|SPOP k|SMEMBERS k|SRANDMEMBER k"),
        ("zset", "ZADD k 1 a", "ZADD k XX 1 a|ZSCORE k a|ZPOPMIN k|ZRANGE k 0 1|ZREMRANGEBYRANK k 0 -1"),
    ];
    let node = Node::start(&[]);
    let mut client = node.connect();
    for (name, create, _) in types {
        client.inline(create);
        for command in types.iter().filter(|other| other.0 != name).flat_map(|other| other.2.split('|')) {
            client.check(&format!(
                "{command} => -WRONGTYPE Operation against a key holding the wrong kind of value"
            ));
        }
        let value = if name == "string" { "$1" } else { "$-1" };
        client.check(&format!("TYPE k => +{name}\nMGET k => *[{value}]\nSET k v => +OK\nGETDEL k => $v"));
    }
}

#[test]
fn large_collections_answer_as_small_ones_do() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    assert_eq!(bulk(&mut client, "HSET h", 0..5000, |n| format!("f{n} {n}")), ":5000");
    assert_eq!(bulk(&mut client, "RPUSH l", 0..5000, |n| (n % 1000).to_string()), ":5000");
    assert_eq!(bulk(&mut client, "ZADD z", 0..5000, |n| format!("{} m{n:04}", n / 10)), ":5000");
    client.check(
        "EXPIREAT h 4000000000 => :1
        HINCRBY h f4321 1 => :4322
        HDEL h f1 f1 => :1
        HLEN h => :4999
        EXPIRETIME h => :4000000000
        LPOS l 7 RANK -2 COUNT 2 => *[:3007 :2007]
        LREM l 0 7 => :5
        LINSERT l BEFORE 500 x => :4996
        LTRIM l 498 -3 => +OK
        LRANGE l 0 2 => *[$499 $x $500]
        RPOP l 2 => *[$997 $996]
        ZRANK z m2345 => :2345
        ZRANGE z (300 200 BYSCORE REV LIMIT 9 2 WITHSCORES => *[$m2990 $299 $m2989 $298]
        ZREMRANGEBYSCORE z 1 (499 => :4980
        ZINCRBY z 0.5 m0003 => $0.5
        ZRANGE z 8 10 => *[$m0009 $m0003 $m4990]",
    );
}

#[test]
fn lrem_removes_more_than_a_batch_from_either_end() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    bulk(&mut client, "RPUSH l", 0..140_001, |n| if n % 20_000 == 0 { n } else { 7 }.to_string());
    client.check(
        "LREM l 69996 7 => :69996
        LPOS l 7 => :4
        LREM l -69996 7 => :69996
        LRANGE l 0 -1 => *[$0 $20000 $40000 $60000 $7 $80000 $100000 $120000 $140000]",
    );
}

#[test]
fn writes_announce_themselves_and_an_emptied_key() {
    let node = Node::start(&[]);
    let (mut client, mut listener) = (node.connect(), node.connect());
    client.check("CONFIG SET notify-keyspace-events KA => +OK");
    listener.inline("SUBSCRIBE __keyspace@0__:k");
    let commands = [
        "SREM k a",
        "SADD k a",
        "SADD k a",
        "SPOP k",
        "ZINCRBY k 1 a",
        "ZREM k a",
        "LPUSH k a",
        "SETEX k 9 v",
    ];
    commands.iter().for_each(|command| _ = client.inline(command));
    for event in ["sadd", "spop", "del", "zincr", "zrem", "del", "lpush", "set", "expire"] {
        assert_eq!(listener.reply(), format!("*[$message $__keyspace@0__:k ${event}]"));
    }
}

#[test]
fn scanning_and_popping_a_large_set_each_give_every_member() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    let members = |reply: &str| -> Vec<String> {
        reply.split(['$', ' ', ']']).filter(|word| word.starts_with('m')).map(str::to_owned).collect()
    };
    bulk(&mut client, "SADD s", 0..2000, |n| format!("m{n}"));
    let (mut scanned, mut cursor) = (BTreeSet::new(), "0".to_owned());
    while scanned.is_empty() || cursor != "0" {
        let page = client.inline(&format!("SSCAN s {cursor} COUNT 50"));
        assert!(members(&page).len() < 60);
        scanned.extend(members(&page));
        cursor = page["*[$".len()..].split(' ').next().unwrap().to_owned();
    }
    let pops = ["SPOP s", "SPOP s 20", "SPOP s 900", "SPOP s 5000"];
    let mut popped: Vec<_> = pops.iter().flat_map(|pop| members(&client.inline(pop))).collect();
    popped.sort();
    assert!(scanned.len() == 2000 && scanned.iter().eq(&popped));
}

#[test]
fn a_reply_over_the_limit_is_refused_and_pops_nothing() {
    let node = Node::start(&["--memory-limit", "64Mi"]);
    let mut client = node.connect();
    (0..5).for_each(|_| _ = client.call(&[b"RPUSH", b"l", &noise(500_000)]));
    client.check(
        "LPOP l 5 => -ERR the reply would be over the limit...
        LLEN l => :5
        SADD s abcdefghij => :1
        SRANDMEMBER s -9223372036854775807 => -ERR the reply would be over the limit...
        SRANDMEMBER s -200000 => -ERR the reply would be over the limit...",
    );
}

#[test]
fn large_collections_are_counted_freed_and_evicted() {
    let node = Node::start(&["--memory", "2Mi"]);
    let mut client = node.connect();
    let (empty, element) = (client.info("used_memory"), "x".repeat(1000));
    bulk(&mut client, "RPUSH l", 0..1000, |_| element.clone());
    assert!((1_000_000..1_150_000).contains(&(client.info("used_memory") - empty)));
    client.check("DEL l => :1");
    eventually("the list is freed", || client.info("used_memory") < empty + 50_000);

    for key in 0..60 {
        assert_eq!(bulk(&mut client, &format!("SADD s{key}"), 0..100, |n| format!("{element}{n}")), ":100");
    }
    assert!(client.info("used_memory") < (2 << 20) + 100_000 && client.info("evicted_keys") >= 40);
}
