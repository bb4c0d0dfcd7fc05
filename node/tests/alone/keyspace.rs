//! Listing keys, and asking how one is kept.

use std::collections::BTreeSet;

use crate::process::{Client, Node, check};

/// The keys, and how many pages they came in.
fn scan(client: &mut Client, options: &str) -> (Vec<String>, usize) {
    let (mut cursor, mut keys, mut pages) = ("0".to_owned(), Vec::new(), 0);
    while pages == 0 || cursor != "0" {
        let reply = client.inline(&format!("SCAN {cursor} {options}"));
        let mut words =
            reply.split(['[', ']', ' ']).filter_map(|word| word.strip_prefix('$')).map(str::to_owned);
        cursor = words.next().expect(&reply);
        keys.extend(words);
        pages += 1;
    }
    keys.sort();
    (keys, pages)
}

#[test]
fn a_few_keys_are_listed_in_one_call() {
    check(
        "
        SCAN 0 => *[$0 *[]]
        RANDOMKEY => $-1
        SET only v => +OK
        RANDOMKEY => $only
        SADD other m => :1
        SCAN 0 TYPE SET => *[$0 *[$other]]
        SCAN 0 MATCH ?n* => *[$0 *[$only]]
        KEYS *r => *[$other]
        SCAN x => -ERR invalid cursor
        SCAN 0 COUNT 0 => -ERR syntax error
        SCAN 0 MATCH => -ERR syntax error
        SCAN => -ERR wrong number of arguments for 'scan' command
        SELECT 1 => +OK
        KEYS * => *[]
        ",
    );
}

#[test]
fn a_scan_gives_each_key_once_however_keys_are_spread() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    let mut keys: Vec<String> =
        (0..1500).flat_map(|index| [format!("k{index}"), format!("{{tag}}{index}")]).collect();
    keys.sort();
    let pairs: String = keys.iter().map(|key| format!(" {key} v")).collect();
    client.check(&format!("SELECT 2 => +OK\nMSET{pairs} => +OK\nSELECT 0 => +OK\nMSET{pairs} => +OK"));
    for (count, most_pages) in [(10, 400), (700, 6), (i64::MAX, 1)] {
        let (found, pages) = scan(&mut client, &format!("COUNT {count}"));
        assert!(found == keys && pages <= most_pages, "COUNT {count}: {} keys in {pages} pages", found.len());
    }
    assert_eq!(scan(&mut client, &format!("COUNT 500 MATCH {}k149?", "*".repeat(300))).0.len(), 10);
    assert_eq!(client.inline("KEYS *").matches('$').count(), keys.len());
    assert!((0..40).map(|_| client.inline("RANDOMKEY")).collect::<BTreeSet<_>>().len() > 20);
}

#[test]
fn object_and_memory_say_what_the_store_knows() {
    check(
        "
        OBJECT ENCODING k => $-1
        MEMORY USAGE k => $-1
        HSET k f v => :1
        OBJECT ENCODING k => $listpack
        OBJECT REFCOUNT k => :1
        OBJECT FREQ k => :...
        OBJECT IDLETIME k => -ERR idle time not tracked...
        OBJECT SIZE k => -ERR unknown subcommand 'SIZE'. Try OBJECT HELP.
        MEMORY USAGE k SAMPLES 0 => :...
        MEMORY USAGE k SAMPLES => -ERR syntax error
        ",
    );
    let node = Node::start(&["--eviction-policy", "lru"]);
    node.connect().check("SET k v => +OK\nOBJECT FREQ k => -ERR An LFU maxmemory policy is not selected...");
    let node = Node::start(&["--eviction-policy", "lfu"]);
    let mut client = node.connect();
    client.check("MSET hot v cold v => +OK\nMGET hot hot hot => *[$v $v $v]");
    let [hot, cold] =
        ["hot", "cold"].map(|key| client.inline(&format!("OBJECT FREQ {key}"))[1..].parse::<u8>().unwrap());
    assert!(hot > cold, "{hot} and {cold}");
}
