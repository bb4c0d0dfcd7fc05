//! Waiting on conditions.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// Long enough for a loaded machine. Only a failing test ever waits this long.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Tries `attempt` until it succeeds. After [`PATIENCE`] its last error is the result.
pub fn eventually<T>(attempt: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    eventually_within(PATIENCE, attempt)
}

pub fn eventually_within<T>(
    limit: Duration,
    mut attempt: impl FnMut() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if started.elapsed() > limit => return Err(error.context(format!("waited {limit:?}"))),
            Err(_) => {
                sleep((started.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_millis(100)))
            }
        }
    }
}

/// For showing that something does not happen: `check` must keep succeeding for all of `period`.
pub fn throughout(period: Duration, mut check: impl FnMut() -> anyhow::Result<()>) -> anyhow::Result<()> {
    let started = Instant::now();
    while started.elapsed() < period {
        check()?;
        sleep(Duration::from_millis(50));
    }
    check()
}
