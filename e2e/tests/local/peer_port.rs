//! The peer port talks only to its own cluster.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_api::{Callee, Identity, peer_client, proto, tls};
use shoal_e2e::{Dataset, PATIENCE, eventually, throughout};
use shoal_operator::pki::{Authority, Issued, Role};

use crate::support::{Dev, Load, Ports, send};

pub fn fetch_map(dev: &Dev, certificate: &Issued, cluster: &str) -> Result<proto::Map> {
    let introduction =
        Identity::operator(cluster).calling(Callee { name: "demo-0".into(), incarnation: None });
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let channel =
            tls::connect(&format!("127.0.0.1:{}", dev.node(0).peer_port()), &certificate.credentials()?)
                .await?;
        Ok(peer_client(channel, introduction).fetch_map(proto::FetchMapRequest {}).await?.into_inner())
    })
}

#[test]
fn plaintext_and_foreign_certificates_are_refused() -> Result<()> {
    let dev = Dev::start(json!({"nodes": 1}))?;
    for greeting in ["PING\r\n", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"] {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, dev.node(0).peer_port()))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(greeting.as_bytes())?;
        let mut answer = Vec::new();
        let ended = stream.read_to_end(&mut answer);
        assert!(ended.err().is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionReset));
        const TLS_ALERT: u8 = 21;
        assert!(answer.first().is_none_or(|kind| *kind == TLS_ALERT), "{answer:?}");
    }

    let (cluster, own) = (&dev.cluster_id()?, dev.authority()?.issue(Role::Operator)?);
    // It trusts the node, so that only the node can be the one to refuse.
    let foreign = Issued { ca: own.ca.clone(), ..Authority::generate()?.issue(Role::Operator)? };
    assert!(fetch_map(&dev, &foreign, cluster).is_err());
    assert!(fetch_map(&dev, &own, "another").is_err());
    assert!(fetch_map(&dev, &own, cluster)?.epoch > 0);
    Ok(())
}

#[test]
fn a_stranger_at_a_former_address_gets_no_data_and_gives_none() -> Result<()> {
    let dev = Dev::start(json!({"replication": {"failureTimeout": "2s"}}))?;
    let load = Load::start(&[dev.node(0)])?;
    let (epoch, vacated) = (dev.status()?.cluster.epoch, dev.node(2));
    // Frozen, dev cannot put its own node back before the stranger has the ports.
    send(Signal::STOP, dev.pid())?;
    dev.signal_node(Signal::KILL, 2)?;
    eventually(|| Ok(std::net::TcpListener::bind(vacated.plain().address)?))?;
    let stranger = Dev::spawn(json!({"nodes": 1}), Ports::borrowed(vacated), |_| {})?;
    stranger.wait_ready()?;
    let theirs = Dataset { prefix: "theirs", ..Dataset::SMALL };
    theirs.write(&mut vacated.client()?)?;
    send(Signal::CONT, dev.pid())?;

    dev.wait_for_condition("Degraded")?;
    load.advance()?;
    throughout(Duration::from_secs(1), || {
        ensure!(vacated.count("shoal_keys_held")? == theirs.keys as u64, "keys reached the stranger");
        Ok(())
    })?;
    assert_eq!(theirs.missing(&mut dev.node(1).client()?)?, theirs.keys);

    drop(stranger);
    dev.wait_ready_after(epoch)?;
    load.verify_nothing_lost(vacated).map(drop)
}
