//! The supervisor and the peer port over real mutual TLS, with nodes that hold no data and a
//! platform that can be made to fail.

mod certificates;
mod node;
mod peer_port;
mod platform;
mod stored;
mod supervision;

use std::time::{Duration, Instant};

const CLUSTER: &str = "cluster-uid";

async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
