//! `EVAL` and `SCRIPT`.

use crate::process::{Node, check, encode, eventually};

const ONE: &str = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";

#[test]
fn scripts_call_commands_on_declared_and_undeclared_keys() {
    check(
        r##"
        EVAL "return redis.call('set', KEYS[1], ARGV[1] * 1.5)" 1 a 3 => +OK
        EVAL "return redis.call('mget', ARGV[1], 'b')" 0 a => *[$4.5 $-1]
        EVAL "redis.call('select', 1) return redis.call('incr', 'a')" 0 => :1
        GET a => $4.5
        EVAL "return redis.call('incr', 'a')" 0 => -ERR value is not an integer or out of range script: ...
        EVAL "return redis.pcall('nothing')" 0 => -ERR Unknown Redis command called from script
        EVAL "return redis.pcall('get')" 0 => -ERR Wrong number of args calling Redis command from script
        EVAL "return redis.pcall('multi')" 0 => -ERR This Redis command is not allowed from script
        EVAL "return redis.pcall('vnode.size')" 0 => -ERR Unknown Redis command called from script
        EVAL_RO "return redis.pcall('del', 'a')" 0 => -ERR Write commands are not allowed from read-only scripts.
        EVAL "#!lua flags=no-writes\nreturn redis.pcall('del', 'a')" 0 => -ERR Write commands are not...
        EVAL_RO "#!lua\nreturn 1" 0 => -ERR Can not execute a script with write flag using *_ro command.
        EVAL "#!lua flags=fast\nreturn 1" 0 => -ERR Unexpected flag in script shebang: fast
        EVAL "return 1" 1 => -ERR Number of keys can't be greater than number of args
        EVAL "return 1" -1 => -ERR Number of keys can't be negative
        MULTI => +OK
        SET n 1 => +QUEUED
        EVAL "return redis.call('incr', 'n')" 0 => +QUEUED
        GET n => +QUEUED
        EXEC => *[+OK :2 $2]
        "##,
    );
}

#[test]
fn loaded_scripts_outlast_evaluated_ones_until_a_flush() {
    let node = Node::start(&["--memory-limit", "64Mi"]);
    let mut client = node.connect();
    client.check(&format!(
        r#"
        EVALSHA {ONE} 0 => -NOSCRIPT ...
        SCRIPT LOAD "return 1" => ${ONE}
        SCRIPT LOAD "return (" => -ERR Error compiling script...
        "#
    ));
    let text = |index: usize| format!("return {index} --{}", "x".repeat(20_000));
    for index in 0..40 {
        assert_eq!(client.call(&[b"EVAL", text(index).as_bytes(), b"0"]), format!(":{index}"));
    }
    let [first, last] = [0, 39].map(|index| shoal_script::Sha::of(text(index).as_bytes()));
    client.check(&format!(
        "SCRIPT EXISTS {ONE} {first} {last} => *[:1 :0 :1]
        EVALSHA {} 0 => :1
        SCRIPT FLUSH => +OK
        SCRIPT EXISTS {ONE} => *[:0]",
        ONE.to_uppercase()
    ));
}

#[test]
fn scripts_that_cross_on_undeclared_keys_stay_isolated() {
    let node = Node::start(&[]);
    let script = b"local n = (redis.call('get', ARGV[1]) or 0) + 1 redis.call('mset', ARGV[1], n, KEYS[1], n) return n";
    std::thread::scope(|scope| {
        for [declared, other] in [[b"a", b"b"], [b"b", b"a"]].repeat(3) {
            let mut client = node.connect();
            scope.spawn(move || {
                for _ in 0..50 {
                    let reply = client.call(&[b"EVAL", script, b"1", declared, other]);
                    assert!(reply.starts_with(':'), "{reply}");
                }
            });
        }
    });
    node.connect().check("MGET a b => *[$300 $300]");
}

#[test]
fn many_clients_take_turns_on_one_key() {
    let node = Node::start(&[]);
    let mut clients: Vec<_> = (0..100).map(|_| node.connect()).collect();
    let request = encode(&[b"EVAL", b"return redis.call('incr', KEYS[1])", b"1", b"hot"]);
    clients.iter_mut().for_each(|client| client.send(&request.repeat(10)));
    for client in &mut clients {
        assert!((0..10).all(|_| client.reply().starts_with(':')));
    }
    clients[0].check("GET hot => $1000");
}

#[test]
fn an_endless_script_holds_up_nobody_and_is_killed_or_stopped() {
    let node = Node::start(&["--threads", "1"]);
    let (mut stuck, mut other) = (node.connect(), node.connect());
    other.check("SCRIPT KILL => -NOTBUSY ...");
    stuck.send(&encode(&[b"EVAL", b"while true do end", b"1", b"a"]));
    other.check("EVAL \"return redis.call('incr', 'b')\" 1 b => :1");
    eventually("the script is killed", || other.inline("SCRIPT KILL") == "+OK");
    assert!(stuck.reply().starts_with("-ERR Script killed by user"));

    stuck.send(&encode(&[b"EVAL", b"redis.call('set', 'a', 1) while true do pcall(error) end", b"1", b"a"]));
    // Until it has written it can be killed, and its key cannot be read.
    eventually("the script has written", || other.inline("INFO shoal").contains("shoal_keys_held:2"));
    eventually("the script counts as stuck", || other.inline("SCRIPT KILL").starts_with("-UNKILLABLE"));
    assert!(stuck.reply().starts_with("-ERR the script was stopped at the limit of 5 s"));
    other.check("GET a => $1");
}
