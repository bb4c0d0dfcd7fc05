//! Copies that differ without anyone knowing are found and repaired.

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Dataset, eventually};

use crate::support::Dev;

#[test]
fn writes_that_replicas_silently_dropped_are_put_back() -> Result<()> {
    let dev = Dev::start_with(json!({}), |command| {
        command.env("SHOAL_FAULT", "drop-writes");
    })?;
    let data = Dataset::SMALL;
    data.write(&mut dev.node(0).client()?)?;
    for node in [0, 1, 2].map(|index| dev.node(index)) {
        eventually(|| {
            let (held, repairs) = (node.count("shoal_keys_held")?, node.count("shoal_anti_entropy_repairs")?);
            ensure!(held == data.keys as u64 && repairs > 0, "{held} keys after {repairs} repairs");
            Ok(())
        })?;
        let mut client = node.client()?;
        client.expect_ok(&["SHOAL.CONSISTENCY", "weak"])?;
        data.verify(&mut client)?;
    }
    Ok(())
}
