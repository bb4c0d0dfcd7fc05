//! What happens when the budget is full.

use crate::process::{Client, Node, encode, noise};

/// Returns the first reply that is not OK.
fn fill(client: &mut Client, keys: usize, value: &[u8], options: &[&[u8]]) -> Option<String> {
    for batch in (0..keys).collect::<Vec<_>>().chunks(50) {
        let set =
            |n| encode(&[&[b"SET", format!("{}:{n}", value.len()).as_bytes(), value], options].concat());
        client.send(&batch.iter().flat_map(set).collect::<Vec<_>>());
        let replies: Vec<_> = batch.iter().map(|_| client.reply()).collect();
        if let Some(refusal) = replies.into_iter().find(|reply| reply != "+OK") {
            return Some(refusal);
        }
    }
    None
}

#[test]
fn every_evicting_policy_takes_three_times_the_budget() {
    for policy in ["adaptive", "lru", "lfu", "lru-k", "slru", "cost-aware", "ttl", "random"] {
        let node = Node::start(&["--memory", "4Mi", "--eviction-policy", policy]);
        let mut client = node.connect();
        assert_eq!(fill(&mut client, 12_000, &noise(1000), &[b"EX", b"1000"]), None, "{policy}");
        assert!(client.info("used_memory") <= (4 << 20) + (64 << 10), "{policy}");
        assert!(client.info("shoal_keys_held") > 2500, "{policy}");
        assert!(client.info("evicted_keys") > 7000, "{policy}");
    }
}

#[test]
fn policy_none_refuses_writes_and_loses_nothing() {
    let node = Node::start(&["--memory", "4Mi", "--eviction-policy", "none"]);
    let mut client = node.connect();
    let refusal = fill(&mut client, 12_000, &noise(1000), &[]);
    assert_eq!(refusal.as_deref(), Some("-OOM command not allowed when used memory > 'maxmemory'."));
    assert_eq!(client.info("evicted_keys"), 0);
    client.check("STRLEN 1000:0 => :1000\nDEL 1000:0 => :1\nFLUSHALL => +OK\nSET k v => +OK");
}

#[test]
fn the_process_stays_within_its_limit_as_value_sizes_shift() {
    let node = Node::start(&["--memory-limit", "64Mi"]);
    let mut client = node.connect();
    for size in [300, 100_000, 3000, 1 << 20] {
        assert_eq!(fill(&mut client, (40 << 20) / size, &noise(size), &[]), None);
    }
    assert!(node.peak_bytes() < 56 << 20, "{} bytes", node.peak_bytes());
}

#[test]
fn compression_is_invisible_to_clients() {
    let node = Node::start(&[]);
    let mut client = node.connect();
    let value = "a phrase that repeats ".repeat(500);
    assert_eq!(client.call(&[b"SET", b"k", value.as_bytes()]), "+OK");
    assert!(client.info("shoal_compression_saved_bytes") > 5000);
    client.check(&format!(
        "STRLEN k => :{}\nGETRANGE k 2 7 => $phrase\nAPPEND k ! => :{}",
        value.len(),
        value.len() + 1
    ));
    assert_eq!(client.inline("GET k"), format!("${value}!"));
}
