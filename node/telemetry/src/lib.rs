//! Metrics pages and logs, as both programs give them.

pub mod http;
pub mod logs;
mod page;

pub use page::{Family, Kind, Page};
