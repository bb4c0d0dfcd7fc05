//! A node stays within its memory limit while it is overfilled and moves data at once.

use anyhow::Result;
use serde_json::json;
use shoal_e2e::Dataset;

use crate::support::{Dev, peak_memory_bytes};

const LIMIT: usize = 64 << 20;
const VALUE_BYTES: usize = 16_000;

#[test]
fn writing_three_times_the_memory_during_a_move_evicts_and_kills_nothing() -> Result<()> {
    let crawl = json!({"bytesPerSecond": "4Ki", "batchTimeout": "1h"});
    // Cold text shrinks under zstd, which would blur the bound on what is kept.
    let mut dev =
        Dev::start(json!({"memory": LIMIT, "rebalance": crawl, "compression": {"enabled": false}}))?;
    let (first, mut client) = (dev.status()?.pids, dev.node(0).client()?);
    let [before, crawling, racing] = [("before", LIMIT / 4), ("crawling", 2 * LIMIT), ("racing", LIMIT)]
        .map(|(prefix, bytes)| Dataset { prefix, keys: bytes / VALUE_BYTES, value_bytes: VALUE_BYTES });
    before.write(&mut client)?;

    dev.edit(json!({"nodes": 4}))?;
    dev.wait_to_print("MoveStarted")?;
    crawling.write(&mut client)?;
    assert!(dev.status()?.cluster.move_progress.is_some(), "the move ended too soon");
    dev.edit(json!({"rebalance": {"bytesPerSecond": "100Mi"}}))?;
    racing.write(&mut client)?;

    let pids = dev.wait_ready()?.pids;
    assert!(first.iter().all(|(name, pid)| pids[name] == *pid));
    assert!(!dev.output()?.contains("ProcessExited"));
    for (name, pid) in pids {
        let peak = peak_memory_bytes(pid)?;
        assert!(peak < LIMIT as u64, "{name} grew to {} MiB", peak >> 20);
    }
    let mut kept_bytes = 0;
    for data in [before, crawling, racing] {
        kept_bytes += (data.keys - data.missing(&mut client)?) * VALUE_BYTES;
    }
    // Four nodes hold three copies of what is kept, less what a full replica had to drop.
    let dropped =
        (0..4).map(|node| dev.node(node).count("shoal_dropped_replica_keys")).sum::<Result<u64>>()?;
    let room_bytes = client.info_number("maxmemory")? as usize * 4;
    assert!(3 * kept_bytes > room_bytes / 3, "only {kept_bytes} bytes were kept");
    let most_bytes = room_bytes + dropped as usize * VALUE_BYTES;
    assert!(3 * kept_bytes < most_bytes, "{kept_bytes} bytes were kept, and {dropped} copies dropped");
    Ok(())
}
