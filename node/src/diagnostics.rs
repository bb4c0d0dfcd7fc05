//! What a node notes about itself for people and tools to look at.

pub mod latency;
pub mod monitor;
mod redact;
pub mod slowlog;
pub mod vitals;

#[derive(Default)]
pub struct Diagnostics {
    pub latency: latency::Latency,
    pub monitors: monitor::Monitors,
    pub slowlog: slowlog::Slowlog,
    pub vitals: vitals::Vitals,
}
