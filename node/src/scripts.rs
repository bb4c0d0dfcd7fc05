//! Lua scripts: the ones that this node knows, and the threads that run them.

mod cache;
mod run;
mod threads;

pub use cache::Origin;
pub use run::{Invocation, Kill, compile, run};

use crate::limits::Limits;

pub struct Scripts {
    pub cache: cache::Cache,
    pub running: run::Running,
    threads: threads::Threads,
}

impl Scripts {
    pub fn new(limits: &Limits) -> Self {
        Self {
            cache: cache::Cache::new(limits.script_cache_bytes),
            running: run::Running::default(),
            threads: threads::Threads::new(limits.script_threads, limits.script_bytes),
        }
    }
}
