//! What an operation costs over TLS.

use super::throughput::comparison;
use crate::client::Shape;
use crate::cluster::Shoal;
use crate::load::{KEYS, Target, Workload};
use crate::report::{Goal, Outcome, Table};
use crate::rig::{Rig, free_ports};
use crate::server::{Server, load_keys, valkey};

pub fn measure(rig: &Rig) -> anyhow::Result<Outcome> {
    // Only a cluster's nodes have a certificate.
    let (keys, cluster) = (rig.scaled(KEYS), Shoal::start_with(rig, 1, "")?);
    let shoal = cluster.target(keys)?;
    load_keys(shoal.port, keys, Shape::USUAL, &[])?;

    let (port, ca) = (free_ports(2)?, cluster.file("ca.crt"));
    let mut command = valkey(rig, port);
    command.args([
        "--tls-port",
        &(port + 1).to_string(),
        "--tls-auth-clients",
        "no",
        "--tls-protocols",
        "TLSv1.3",
    ]);
    command.args([
        "--tls-cert-file",
        &cluster.file("tls/tls.crt"),
        "--tls-key-file",
        &cluster.file("tls/tls.key"),
    ]);
    let server = Server::launch(&mut command, port)?.holding(keys)?;
    let valkey = Target { port: port + 1, ..Target::server(&server, keys) };

    let options = ["--tls", "--cacert", &ca, "--tls-ciphersuites", "TLS_AES_128_GCM_SHA256"];
    let mut table = Table::new(["operations per server CPU second", "Shoal", "Valkey", "ratio", "goal"]);
    for workload in Workload::ALL {
        let requests = rig.scaled(workload.requests() * 3 / 4);
        let [[shoal, ..], [valkey, ..]] =
            rig.medians([&shoal, &valkey], |target| target.measure_with(&options, workload, requests))?;
        table.row(comparison(workload, shoal, valkey, Goal::AtLeast(1.0)));
    }
    Ok(table.finish(None))
}
