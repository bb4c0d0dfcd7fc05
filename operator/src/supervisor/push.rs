//! Keeps a node supplied with the latest of a value, for as long as one connection lasts.

use std::convert::Infallible;
use std::time::Duration;

use shoal_api::ControlClient;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::heartbeat::PATIENCE;

const RETRY: Duration = Duration::from_millis(500);

/// `request` gives `None` while there is nothing to send. It never fails, so a node that does not
/// take a request keeps its heartbeat: it may be of an older release.
pub async fn keep_pushing<T, R, A, F: Future<Output = Result<A, tonic::Status>>>(
    client: ControlClient,
    mut values: watch::Receiver<T>,
    request: impl Fn(&T) -> Option<R>,
    push: impl Fn(ControlClient, R) -> F,
) -> anyhow::Result<Infallible> {
    loop {
        let latest = request(&values.borrow_and_update());
        if let Some(latest) = latest
            && !matches!(timeout(PATIENCE, push(client.clone(), latest)).await, Ok(Ok(_)))
        {
            sleep(RETRY).await;
        } else if values.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}
