//! Decides how many nodes a cluster needs, from readings of its load. No I/O and no clock: every
//! time is an argument, and counts from the Unix epoch.

mod capacity;
mod decide;
mod history;
mod input;
mod output;
mod policy;
mod score;
mod signals;
mod state;
#[cfg(test)]
mod tests;
mod trend;
mod tuning;

pub use decide::{decide, wind_down};
pub use history::History;
pub use input::{Activity, Cluster, Evicts, Reading};
pub use output::{Decision, Event, Hold, Reason};
pub use policy::{Forecast, Mode, Policy, ScaleDown, ScaleUp, Targets, Tuning, Weights};
pub use score::bare_score;
pub use signals::{Curve, Signals};
pub use state::{State, Step, nodes_in_force};
pub use tuning::{Baseline, Model};
