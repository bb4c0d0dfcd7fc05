//! A node stays within its memory limit while it is overfilled and moves data at once.

use anyhow::Result;
use serde_json::json;
use shoal_e2e::Dataset;

use crate::support::{Dev, peak_memory_bytes};

const LIMIT: usize = 64 << 20;
const VALUE_BYTES: usize = 16_000;

#[test]
fn writing_three_times_the_memory_during_a_move_evicts_and_kills_nothing() -> Result<()> {
    let mut dev = Dev::start(json!({"memory": LIMIT, "rebalance": {"bytesPerSecond": "2Mi"}}))?;
    let mut client = dev.node(0).client()?;
    let first = dev.status()?.pids;
    let filling = Dataset { prefix: "before", keys: LIMIT / 2 / VALUE_BYTES, value_bytes: VALUE_BYTES };
    filling.write(&mut client)?;

    dev.edit(json!({"nodes": 4}))?;
    dev.wait_to_print("MoveStarted")?;
    let flood = Dataset { prefix: "during", keys: 3 * LIMIT / VALUE_BYTES, value_bytes: VALUE_BYTES };
    flood.write(&mut client)?;
    let status = dev.apply(json!({"rebalance": {"bytesPerSecond": "100Mi"}}))?;

    assert!(first.iter().all(|(name, pid)| status.pids[name] == *pid));
    assert!(!dev.output()?.contains("ProcessExited"));
    for (name, pid) in status.pids {
        let peak = peak_memory_bytes(pid)?;
        assert!(peak < LIMIT as u64, "{name} grew to {} MiB", peak >> 20);
    }
    let kept = [filling, flood]
        .iter()
        .map(|data| Ok(data.keys - data.missing(&mut client)?))
        .sum::<Result<usize>>()?;
    let budget = client.info_number("maxmemory")? as usize;
    assert!((budget / 2..budget * 4 / 3).contains(&(kept * VALUE_BYTES)), "{kept} keys were kept");
    Ok(())
}
