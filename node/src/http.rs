//! The HTTP port: probes and metrics.

use shoal_telemetry::http::{self, Answer};
use tokio::net::TcpListener;

use crate::cluster::Cluster;
use crate::metrics::Exporter;
use crate::node::Node;

pub async fn serve(
    node: &'static Node,
    cluster: &'static Cluster,
    exporter: Exporter,
    listener: TcpListener,
) {
    let route = move |path: &[u8]| match path {
        b"/healthz" => Answer::Ok("alive\n".to_owned()),
        b"/readyz" => match cluster.readiness() {
            Ok(()) => Answer::Ok("ready\n".to_owned()),
            Err(reason) => Answer::Unavailable(format!("{reason}\n")),
        },
        b"/metrics" => Answer::Ok(exporter.render(node, cluster)),
        _ => Answer::NotFound("GET /healthz, /readyz or /metrics\n"),
    };
    http::serve(listener, route).await;
}
