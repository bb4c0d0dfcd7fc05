//! Past each stated limit: a clear error, nothing lost, and other clients unharmed.

use crate::process::{Node, encode, eventually, noise};

const SMALLEST: &[&str] = &["--memory-limit", "64Mi"];
const VALUE_LIMIT: usize = 1 << 20;

#[test]
fn a_key_may_be_64_kib_and_no_more() {
    let node = Node::start(SMALLEST);
    let mut client = node.connect();
    assert_eq!(client.call(&[b"SET", &[b'k'; 65536], b"v"]), "+OK");
    assert_eq!(client.call(&[b"GET", &[b'k'; 65536]]), "$v");
    let reply = client.call(&[b"MSET", b"a", b"v", &[b'k'; 65537], b"v"]);
    assert_eq!(reply, "-ERR a key of 65537 bytes is over the limit of 65536");
    client.check("DBSIZE => :1");
}

#[test]
fn an_oversized_request_is_refused_after_the_commands_before_it() {
    let node = Node::start(SMALLEST);
    let (largest, too_large) = (vec![b'v'; VALUE_LIMIT], vec![b'v'; 8 * VALUE_LIMIT]);
    let cases = [
        (encode(&[b"SET", b"k", &too_large]), "8388608 bytes is over the limit of 1048576"),
        (encode(&[b"MSET", b"k", &largest, b"l", &largest]), "the request is over the limit"),
        (b"*65537\r\n".to_vec(), "65537 arguments are more than the limit of 65536"),
        (b"*2\r\n$3\r\nGET\r\n*1\r\n".to_vec(), "expected '$', got '*'"),
        (vec![b'x'; 70_000], "too big inline request"),
    ];
    for (request, says) in cases {
        let mut client = node.connect();
        client.send(&[encode(&[b"SET", b"k", &largest]), request].concat());
        assert_eq!(client.reply(), "+OK");
        let error = client.reply();
        assert!(error.starts_with("-ERR Protocol error") && error.contains(says), "{error}");
        assert_eq!(client.reply(), "");
    }
    node.connect().check("APPEND k v => -ERR string exceeds maximum allowed size...\nSTRLEN k => :1048576");
}

#[test]
fn an_oversized_reply_is_refused_and_the_connection_stays() {
    let node = Node::start(SMALLEST);
    let mut client = node.connect();
    assert_eq!(client.call(&[b"SET", b"k", &vec![b'v'; VALUE_LIMIT]]), "+OK");
    assert!(
        client
            .inline(&format!("MGET{}", " k".repeat(500)))
            .starts_with("-ERR the reply would be over the limit")
    );
    client.send("GET k\n".repeat(100).as_bytes());
    (0..100).for_each(|_| assert_eq!(client.reply().len(), 1 + VALUE_LIMIT));
    assert!(node.peak_bytes() < 64 << 20);
}

#[test]
fn connections_past_the_limit_are_told_so() {
    let node = Node::start(SMALLEST);
    let mut clients = vec![node.connect()];
    let limit = clients[0].info("maxclients") as usize;
    clients.extend((1..limit).map(|_| node.connect()));
    assert_eq!(node.connect().reply(), "-ERR max number of clients reached");
    clients.iter_mut().for_each(|client| client.check("PING => +PONG"));
    clients.pop();
    eventually("the place is free", || clients[0].info("connected_clients") < limit as u64);
    node.connect().check("PING => +PONG");
}

#[test]
fn a_client_that_does_not_read_is_cut_off_and_told_why() {
    let node = Node::start(SMALLEST);
    let (mut hog, mut other) = (node.connect(), node.connect());
    assert_eq!(other.call(&[b"SET", b"big", &noise(VALUE_LIMIT / 8)]), "+OK");
    hog.send("GET big\n".repeat(2000).as_bytes());
    eventually("it is cut off", || other.info("client_output_buffer_limit_disconnections") > 0);
    let error = std::iter::repeat_with(|| hog.reply()).find(|reply| !reply.starts_with('$')).unwrap();
    assert!(error.starts_with("-ERR output buffer limit"), "{error}");
    assert_eq!(hog.reply(), "");
}

#[test]
fn clients_that_do_not_read_make_way_for_one_that_does() {
    let node = Node::start(SMALLEST);
    let mut other = node.connect();
    assert_eq!(other.call(&[b"SET", b"big", &vec![b'v'; VALUE_LIMIT]]), "+OK");
    let mut hogs: Vec<_> = (0..4).map(|_| node.connect()).collect();
    hogs.iter_mut().for_each(|hog| hog.send("GET big\n".repeat(500).as_bytes()));
    eventually("one is cut off", || {
        assert_eq!(other.inline("GET big").len(), 1 + VALUE_LIMIT);
        other.info("client_output_buffer_limit_disconnections") > 0
    });
}

#[test]
fn hundreds_of_greedy_clients_stay_within_the_memory_limit() {
    let node = Node::start(SMALLEST);
    let mut other = node.connect();
    let value = noise(VALUE_LIMIT);
    assert_eq!(other.call(&[b"SET", b"big", &value]), "+OK");
    let mut greedy: Vec<_> = (0..400).map(|_| node.connect()).collect();
    let half_a_request = &encode(&[b"SET", b"k", &value])[..60_000];
    for (index, client) in greedy.iter_mut().enumerate() {
        client.send(if index % 2 == 0 {
            half_a_request
        } else {
            b"GET big\nGET big\nGET big\nGET big\nGET big\nGET big\n"
        });
    }
    eventually("some are cut off", || {
        other.check("SET small 1 => +OK\nGET small => $1");
        other.info("client_output_buffer_limit_disconnections") > 0
    });
    assert!(node.peak_bytes() < 40 << 20, "{} bytes with an almost empty store", node.peak_bytes());
    drop(greedy);
    eventually("their memory is free", || other.info("mem_clients_normal") < 2 << 20);
}
