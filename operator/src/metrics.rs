//! What the operator counts and measures of each cluster that it runs, and its `/metrics`.

mod page;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use shoal_crds::CacheClusterStatus;
use shoal_planner::{Reason, Summary};
use shoal_telemetry::http::{self, Answer};
use tokio::net::TcpListener;

/// A cluster's namespace and name.
type Key = (String, String);

#[derive(Default)]
pub struct Registry {
    leading: AtomicBool,
    meters: Mutex<BTreeMap<Key, Weak<Meter>>>,
}

/// One cluster's figures. Its series end when it is dropped.
#[derive(Default)]
pub struct Meter(Mutex<Figures>);

/// What is not known yet has no series.
#[derive(Clone, Default)]
pub struct Figures {
    /// Indexed by [`Outcome`].
    reconciles: [u64; 3],
    moves: u64,
    batch_timeouts: u64,
    pub failovers: u64,
    pub map_errors: u64,
    pub desired_nodes: Option<usize>,
    pub imbalance: Option<f64>,
    pub summary: Option<Summary>,
    /// As users are meant to see it, whether or not it could be written.
    pub status: Option<CacheClusterStatus>,
}

/// How an attempt to apply a spec ended.
#[derive(Clone, Copy)]
pub enum Outcome {
    Success,
    /// Something changed meanwhile, and the next attempt follows at once.
    Conflict,
    Error,
}

impl Registry {
    pub fn set_leading(&self, leading: bool) {
        self.leading.store(leading, Relaxed);
    }

    /// Takes the place of an earlier cluster with this name.
    pub fn meter(&self, namespace: &str, name: &str) -> Arc<Meter> {
        let (meter, mut meters) = (Arc::default(), lock(&self.meters));
        meters.retain(|_, meter| meter.strong_count() > 0);
        meters.insert((namespace.to_owned(), name.to_owned()), Arc::downgrade(&meter));
        meter
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let route = move |path: &[u8]| match path {
            b"/metrics" => Answer::Ok(self.render()),
            _ => Answer::NotFound("GET /metrics\n"),
        };
        http::serve(listener, route).await;
    }

    fn render(&self) -> String {
        let read =
            |(key, meter): (&Key, &Weak<Meter>)| Some((key.clone(), meter.upgrade()?.figures().clone()));
        let clusters: Vec<_> = lock(&self.meters).iter().filter_map(read).collect();
        page::render(self.leading.load(Relaxed), &clusters)
    }
}

impl Meter {
    pub fn figures(&self) -> MutexGuard<'_, Figures> {
        lock(&self.0)
    }

    pub fn count_reconcile(&self, outcome: Outcome) {
        self.figures().reconciles[outcome as usize] += 1;
    }

    pub fn count_event(&self, reason: Reason) {
        match reason {
            Reason::MoveFinished => self.figures().moves += 1,
            Reason::BatchTimedOut => self.figures().batch_timeouts += 1,
            _ => {}
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failovers(registry: &Registry) -> Vec<String> {
        let page = registry.render();
        page.lines()
            .filter_map(|line| line.strip_prefix("shoal_operator_failovers_total"))
            .map(Into::into)
            .collect()
    }

    #[test]
    fn a_cluster_has_series_for_as_long_as_it_is_run_and_never_two_sets() {
        let registry = Registry::default();
        let old = registry.meter("shop", "demo");
        old.figures().failovers = 2;
        assert_eq!(failovers(&registry), [r#"{shoal_namespace="shop",shoal_cluster="demo"} 2"#]);

        let new = registry.meter("shop", "demo");
        assert_eq!(failovers(&registry), [r#"{shoal_namespace="shop",shoal_cluster="demo"} 0"#]);
        drop(old);
        assert_eq!(failovers(&registry).len(), 1);
        drop(new);
        assert!(!registry.render().contains("demo"));
    }
}
