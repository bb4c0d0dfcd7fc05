//! Runs CacheClusters on Kubernetes. The replica that holds the Lease watches the API server and
//! gives each cluster a task of its own, so that one which is broken or hung holds up no other.

mod admission;
mod apply;
mod autoscaling;
mod caches;
mod certificates;
mod children;
mod cluster;
mod controller;
mod events;
mod feed;
mod history;
mod lease;
mod monitoring;
mod named_secrets;
mod network_policy;
mod objects;
mod platform;
mod pod_monitors;
mod pod_template;
mod pods;
mod reporter;
mod revision;
mod secrets;
mod sidecars;
mod volumes;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use kube::Client;
use shoal_telemetry::logs::Logs;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use self::lease::Lease;
pub use self::objects::{Owner, PASSWORD_KEY, PLAIN_PORT};
pub use self::platform::MAP_KEY;
use crate::metrics::Registry;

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
    /// Where the Lease is kept and the operator runs
    #[arg(long, env = "POD_NAMESPACE", value_name = "NAMESPACE", default_value = "shoal-system")]
    lease_namespace: String,
    /// The DNS domain of the Kubernetes cluster, for certificates [default: from /etc/resolv.conf]
    #[arg(long, env = "SHOAL_CLUSTER_DOMAIN", value_name = "DOMAIN")]
    cluster_domain: Option<String>,
    /// Run only the clusters of these namespaces, with no rights beyond them [default: all]
    #[arg(long, env = "SHOAL_NAMESPACES", value_name = "A,B", value_delimiter = ',', value_parser = namespace)]
    namespaces: Vec<String>,
    /// The address for /metrics; `::` is every address of both families
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    metrics_bind: IpAddr,
    /// The port for /metrics
    #[arg(long, value_name = "PORT", default_value_t = 8080)]
    metrics_port: u16,
    #[command(flatten)]
    pub logs: Logs,
}

fn namespace(text: &str) -> Result<String, &'static str> {
    let name = text.trim();
    let is_legal = name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    let fits = is_legal && (1..=63).contains(&name.len());
    fits.then(|| name.to_owned()).ok_or("a namespace has 1 to 63 of a-z, 0-9 and '-'")
}

/// Returns on SIGTERM or SIGINT.
pub async fn run(args: Args) -> anyhow::Result<()> {
    exit_on_panic();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster to connect to")?;
    let identity = args.identity.clone().unwrap_or_else(|| format!("{OPERATOR}-{:016x}", fastrand::u64(..)));
    let lease = Lease::new(client.clone(), &args.lease_namespace, identity);
    let metrics = Arc::new(Registry::default());
    tokio::spawn(metrics.clone().serve(listen(SocketAddr::new(args.metrics_bind, args.metrics_port)).await?));
    tokio::select! {
        _ = lead_in_turn(&client, &lease, &args, &metrics) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    lease.release().await;
    Ok(())
}

async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let mut choices = vec![address];
    // The host may have no IPv6 at all.
    if address.ip() == Ipv6Addr::UNSPECIFIED {
        choices.push((Ipv4Addr::UNSPECIFIED, address.port()).into());
    }
    let listener = TcpListener::bind(&choices[..]).await;
    listener.with_context(|| format!("cannot serve metrics on {address}; see --metrics-port"))
}

async fn lead_in_turn(client: &Client, lease: &Lease, args: &Args, metrics: &Arc<Registry>) {
    loop {
        tracing::info!(identity = lease.identity(), "waiting for the Lease");
        let term = lease.acquire().await;
        tracing::info!("leading");
        metrics.set_leading(true);
        tokio::select! {
            () = controller::run_all(client, lease, args, metrics) => {}
            cause = lease.keep(term) => tracing::warn!(cause, "no longer leading"),
        }
        metrics.set_leading(false);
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

fn plain(error: kube::Error) -> anyhow::Error {
    anyhow::anyhow!(cause(&error))
}
