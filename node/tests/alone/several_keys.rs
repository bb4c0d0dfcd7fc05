//! Commands over several keys, each in its own vnode.

use crate::process::{Client, Node, check, noise};

#[test]
fn values_change_names_and_databases_with_their_deadlines() {
    check(
        "
        RENAME a b => -ERR no such key
        SET a one PXAT 4000000000000 => +OK
        HSET b f v => :1
        RENAMENX a b => :0
        RENAME a a => +OK
        RENAME a b => +OK
        MGET a b => *[$-1 $one]
        PEXPIRETIME b => :4000000000000
        RPUSH l x y => :2
        COPY l b => :0
        COPY l b REPLACE => :1
        TTL b => :-1
        RPOP l => $y
        LRANGE b 0 -1 => *[$x $y]
        COPY l l => -ERR source and destination objects are the same
        COPY l l DB 16 => -ERR DB index is out of range
        COPY l l DB => -ERR syntax error
        COPY l l DB 1 => :1
        MOVE l 1 => :0
        MOVE b 1 => :1
        MOVE b 1 => :0
        MSETNX x 1 l 2 => :0
        MSETNX x 1 y 2 => :1
        MSETNX x 1 y => -ERR wrong number of arguments for 'msetnx' command
        SWAPDB 0 x => -ERR invalid second DB index
        SWAPDB 0 1 => +OK
        DBSIZE => :2
        LLEN b => :2
        SELECT 1 => +OK
        DBSIZE => :3
        MGET x y => *[$1 $2]
        ",
    );
}

#[test]
fn elements_move_only_when_both_types_are_right() {
    check(
        "
        SET text v => +OK
        RPUSH a 1 2 3 => :3
        LMOVE a text LEFT LEFT => -WRONGTYPE...
        LMOVE none text LEFT LEFT => $-1
        LMOVE a b UP LEFT => -ERR syntax error
        LMOVE a a LEFT RIGHT => $1
        RPOPLPUSH a b => $1
        LMPOP 3 none a text RIGHT COUNT 5 => *[$a *[$3 $2]]
        LMPOP 2 a text LEFT => -WRONGTYPE...
        LMPOP 1 a LEFT => *-1
        LMPOP 0 a LEFT => -ERR numkeys should be greater than 0
        LMPOP 9223372036854775807 a LEFT => -ERR syntax error
        LMPOP 1 a LEFT COUNT 0 => -ERR count should be greater than 0
        EXPIRE b 100 => :1
        RPOPLPUSH b b => $1
        PERSIST b => :1
        ZADD z 1 one 2.5 two => :2
        ZMPOP 2 none z MAX COUNT 2 => *[$z *[*[$two $2.5] *[$one $1]]]
        SADD s m => :1
        SMOVE s text m => -WRONGTYPE...
        SMOVE none text m => :0
        SMOVE s s m => :1
        SMOVE s t other => :0
        SMOVE s t m => :1
        EXISTS s t => :1
        ",
    );
}

#[test]
fn sets_and_sorted_sets_are_combined() {
    check(
        "
        SADD s a b c => :3
        SADD t b d => :2
        ZADD z 1 a 2 b inf e => :3
        SINTER s t => *[$b]
        SINTER none z => -WRONGTYPE...
        SDIFF t none s => *[$d]
        SINTERCARD 2 s s LIMIT 2 => :2
        SINTERCARD 3 s s => -ERR Number of keys can't be greater than number of args
        SINTERCARD 1 s LIMIT -1 => -ERR LIMIT can't be negative
        SET u v EX 100 => +OK
        SUNIONSTORE u s t => :4
        TTL u => :-1
        SDIFFSTORE u u s => :1
        SINTERSTORE u u s => :0
        EXISTS u => :0
        ZUNION 2 z t WEIGHTS 0 3 WITHSCORES => *[$a $0 $e $0 $b $3 $d $3]
        ZINTER 2 s z AGGREGATE MAX WITHSCORES => *[$a $1 $b $2]
        ZINTER 2 z z WEIGHTS 1 -1 WITHSCORES => *[$a $0 $b $0 $e $0]
        ZDIFF 2 z t => *[$a $e]
        ZDIFF 2 z t WEIGHTS 1 1 => -ERR syntax error
        ZUNION 1 z WEIGHTS x => -ERR weight value is not a float
        ZUNIONSTORE u 0 z => -ERR at least 1 input key is needed for 'zunionstore' command
        ZINTERCARD 2 z s => :2
        ZUNIONSTORE u 2 z s => :4
        ZRANGESTORE r u 1 -2 => :2
        ZRANGE r 0 -1 WITHSCORES => *[$a $2 $b $3]
        ZRANGESTORE r u (inf 0 BYSCORE REV LIMIT 1 5 => :2
        ZRANGE r 0 -1 => *[$c $a]
        ZRANGESTORE r z [b + BYLEX => :2
        ZRANGESTORE r z 0 1 LIMIT 0 1 => -ERR syntax error, LIMIT is only supported...
        ZRANGESTORE r z -9223372036854775808 9223372036854775807 => :3
        ZRANGESTORE r z 5 9 => :0
        HELLO 3 => %[...
        SINTER s t => ~[$b]
        ZINTER 2 z t WITHSCORES => *[*[$b ,3]]
        ",
    );
}

#[test]
fn sort_follows_patterns_to_other_keys() {
    check(
        "
        RPUSH l 10 9 -1.5 => :3
        SORT l => *[$-1.5 $9 $10]
        SORT_RO l ALPHA DESC LIMIT 0 2 => *[$9 $10]
        SORT_RO l STORE out => -ERR syntax error
        SORT l BY nothing DESC LIMIT 1 -1 => *[$9 $10]
        MSET w10 1 w9 2 => +OK
        HSET h9 name nine => :1
        SORT l BY w* GET # GET h*->name GET h* => *[$-1.5 $-1 $-1 $10 $-1 $-1 $9 $nine $-1]
        SORT l BY h*->name => -ERR One or more scores can't be converted into double
        SORT l GET w* STORE l => :3
        LRANGE l 0 -1 => *[$ $2 $1]
        SORT w9 => -WRONGTYPE...
        SORT none STORE l => :0
        EXISTS l => :0
        ",
    );
}

#[test]
fn the_longest_common_subsequence_is_found_with_its_places() {
    check(
        "
        MSET a shoal-of-fish b school-fish => +OK
        LCS a b => $shoo-fish
        LCS a none LEN => :0
        LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN => *[$matches *[*[*[:8 :12] *[:6 :10] :5]] $len :9]
        LCS a b IDX LEN => -ERR If you want both the length and indexes, please just use IDX.
        SADD s m => :1
        LCS a s => -ERR The specified keys must contain string values
        SETRANGE long 12000 x => :12001
        LCS long long => -ERR Insufficient memory...
        ",
    );
}

/// Members are 100 digits long.
fn add(client: &mut Client, key: &str, numbers: std::ops::Range<usize>) {
    let members: Vec<String> = numbers.map(|number| format!("{number:0100}")).collect();
    for some in members.chunks(1000) {
        let words: Vec<&[u8]> =
            ["SADD", key].into_iter().chain(some.iter().map(String::as_str)).map(str::as_bytes).collect();
        assert_eq!(client.call(&words), format!(":{}", some.len()));
    }
}

#[test]
fn collections_of_many_pages_come_out_whole() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    add(&mut client, "a", 0..6000);
    add(&mut client, "b", 4000..7000);
    client.check(&format!(
        "
        SINTERCARD 2 a b => :2000
        SDIFFSTORE d a b => :4000
        ZUNIONSTORE z 2 a b => :7000
        ZRANGESTORE r z 2 2 BYSCORE => :2000
        ZINTERCARD 3 r a b => :2000
        SORT z DESC STORE l => :7000
        RENAME l m => +OK
        LLEN m => :7000
        LINDEX m 5000 => ${:0100}
        RENAME z y => +OK
        ZDIFF 3 y a b => *[]
        ZCARD y => :7000
        ",
        1999
    ));
}

#[test]
fn a_command_that_gathers_too_much_is_refused_and_changes_nothing() {
    let node = Node::start(&["--memory-limit", "64Mi"]);
    let mut client = node.connect();
    add(&mut client, "a", 0..30_000);
    client.check(
        "
        SET out kept => +OK
        SUNIONSTORE out a => -OOM the command needs more than a client's limit...
        GET out => $kept
        SINTERCARD 2 a a => :30000
        ",
    );
}

#[test]
fn a_full_node_refuses_to_replace_a_key_rather_than_lose_it() {
    let node = Node::start(&["--memory", "2Mi", "--eviction-policy", "none"]);
    let mut client = node.connect();
    add(&mut client, "a", 0..400);
    client.check("SET out kept => +OK");
    let value = noise(1000);
    assert!(
        (0..5000)
            .any(|index| client.call(&[b"SET", index.to_string().as_bytes(), &value]).starts_with("-OOM"))
    );
    client.check("SUNIONSTORE out a => -OOM...\nRENAME a out => -OOM...\nGET out => $kept\nSCARD a => :400");
}

#[test]
fn keyspace_events_name_the_command_and_not_its_steps() {
    let node = Node::start(&[]);
    let (mut listener, mut client) = (node.connect(), node.connect());
    client.check("SADD s 1 => :1\nCONFIG SET notify-keyspace-events KA => +OK");
    listener.check("PSUBSCRIBE * => *[$psubscribe $* :1]");
    let cases = [
        ("SUNIONSTORE t s", "t sunionstore"),
        ("ZINTERSTORE t 1 s", "t zinterstore"),
        ("SORT s STORE t", "t sortstore"),
        ("RENAME t u", "t rename_from, u rename_to"),
        ("COPY u t", "t copy_to"),
        ("RPOPLPUSH u t", "t lpush, u rpop, u del"),
        ("SDIFFSTORE t s s", "t del"),
        ("PFADD h x", "h pfadd"),
        ("PFMERGE h", "h pfadd"),
        ("SETBIT b 0 1", "b setbit"),
        ("EXPIRE b 100", "b expire"),
        ("PERSIST b", "b persist"),
        ("EXPIRE b 0", "b del"),
        ("DEL none h", "h del"),
    ];
    for (command, events) in cases {
        client.inline(command);
        for (key, event) in events.split(", ").filter_map(|pair| pair.split_once(' ')) {
            assert_eq!(
                listener.reply(),
                format!("*[$pmessage $* $__keyspace@0__:{key} ${event}]"),
                "{command}"
            );
        }
    }
}
