//! `spec.autoscaling` and `status.autoscaling`.

mod resolve;
pub(crate) mod rules;
mod spec;
mod status;

pub use resolve::{Autoscaling, Login, Prometheus};
pub use spec::{AutoscalingSpec, Queries};
pub use status::{AutoscalingStatus, SignalsStatus};
