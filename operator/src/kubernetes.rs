//! Runs CacheClusters on Kubernetes. The replica that holds the Lease watches the API server and
//! gives each cluster a task of its own, so that one which is broken or hung holds up no other.

mod apply;
mod caches;
mod children;
mod cluster;
mod controller;
mod lease;
mod objects;
mod platform;
mod pods;
mod reporter;
mod revision;
mod secrets;
mod sources;

use std::time::Duration;

use anyhow::Context as _;
use kube::Client;
use tokio::signal::unix::{SignalKind, signal};

use lease::Lease;

/// The field manager of every write, and the source of every Event.
const OPERATOR: &str = "shoal-operator";
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The image of the nodes of a cluster whose spec names none
    #[arg(long, env = "SHOAL_NODE_IMAGE", value_name = "IMAGE")]
    node_image: String,
    /// This replica's name in the Lease, which no other may have [default: a random one]
    #[arg(long, env = "POD_NAME", value_name = "NAME")]
    identity: Option<String>,
    /// Where the Lease is kept
    #[arg(long, env = "POD_NAMESPACE", value_name = "NAMESPACE", default_value = "shoal-system")]
    lease_namespace: String,
}

/// Returns on SIGTERM or SIGINT.
pub async fn run(args: Args) -> anyhow::Result<()> {
    exit_on_panic();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster to connect to")?;
    let identity = args.identity.unwrap_or_else(|| format!("{OPERATOR}-{:016x}", fastrand::u64(..)));
    let lease = Lease::new(client.clone(), &args.lease_namespace, identity);
    tokio::select! {
        _ = lead_in_turn(&client, &lease, &args.node_image) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    lease.release().await;
    Ok(())
}

async fn lead_in_turn(client: &Client, lease: &Lease, node_image: &str) {
    loop {
        tracing::info!(identity = lease.identity(), "waiting for the Lease");
        let term = lease.acquire().await;
        tracing::info!("leading");
        tokio::select! {
            () = controller::run(client.clone(), lease.clone(), node_image.to_owned()) => {}
            cause = lease.keep(term) => tracing::warn!(cause, "no longer leading"),
        }
    }
}

/// A task that died alone would leave its cluster without failover, under a healthy status.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
}

/// Gives up on an API call that hangs.
async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    let timed_out = |_| Err(kube::Error::Service(format!("no answer within {CALL_TIMEOUT:?}").into()));
    tokio::time::timeout(CALL_TIMEOUT, request).await.unwrap_or_else(timed_out)
}

/// Whether the object was changed, created or deleted since it was read.
fn is_stale(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if matches!(status.code, 404 | 409))
}

/// The API server's own words, without the structure that kube prints around them.
fn cause(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}
