//! TLS on the client ports.

mod records;
mod renewal;
mod supplied;
mod users;

use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{Client, Dataset, Reply, TlsOptions, eventually};

use crate::support::{Dev, Node};

fn tls(block: Value) -> Value {
    json!({"security": {"tls": block}})
}

/// With `ca.crt` as it is now.
fn trusting(dev: &Dev) -> Result<TlsOptions> {
    Ok(TlsOptions::trusting(&dev.ca()?))
}

fn ping(client: &mut Client) -> Result<()> {
    let reply = client.call(&["PING"])?;
    ensure!(reply == Reply::text("PONG"), "PING answered {reply:?}");
    Ok(())
}

fn wait_for_refusal<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<String> {
    eventually(|| attempt().err().map(|error| format!("{error:#}")).context("it still works"))
}

/// A client built on OpenSSL.
fn redis_cli(dev: &Dev, node: Node, arguments: &[&str]) -> Result<String> {
    let mut command = Command::new("redis-cli");
    command.env_remove("REDISCLI_AUTH").args(["--tls", "--cacert"]).arg(dev.path("data/ca.crt"));
    let output =
        command.args(["-p", &node.port.to_string()]).args(arguments).output().context("no redis-cli")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

#[test]
fn both_ports_follow_the_mode_without_a_restart() -> Result<()> {
    let mut dev = Dev::start(json!({"nodes": 2}))?;
    let (options, pids) = (trusting(&dev)?, dev.status()?.pids);
    let redirected = dev.node(1).own_tag()?;
    let ports = [dev.node(0).plain(), dev.node(1).cluster()];
    let mut secure = ports.iter().map(|port| options.connect(port)).collect::<Result<Vec<_>>>()?;
    let mut plain = ports.iter().map(|port| port.connect()).collect::<Result<Vec<_>>>()?;
    plain.iter_mut().try_for_each(ping)?;
    Dataset::SMALL.write(&mut secure[0])?;
    Dataset::SMALL.verify(&mut plain[0])?;
    assert_eq!(plain[0].info_number("shoal_tls_connections")?, 1);
    TlsOptions { name: "127.0.0.1".into(), ..options.clone() }.connect(&ports[0])?;
    assert!(TlsOptions { name: "elsewhere".into(), ..options.clone() }.connect(&ports[0]).is_err());

    dev.apply(tls(json!({"mode": "required"})))?;
    for (port, open) in ports.iter().zip(&mut plain) {
        wait_for_refusal(|| ping(open))?;
        let refusal = port.connect()?.call(&["PING"])?;
        assert!(refusal.is_error("ERR this cache requires TLS"), "{refusal:?}");
    }
    assert_eq!(redis_cli(&dev, Node { port: dev.node(0).port + 1 }, &["-c", "SET", &redirected, "1"])?, "OK");

    dev.apply(tls(json!({"mode": "disabled"})))?;
    for port in &ports {
        assert!(wait_for_refusal(|| options.connect(port))?.contains("HandshakeFailure"));
        ping(&mut port.connect()?)?;
    }
    secure.iter_mut().try_for_each(ping)?;
    assert_eq!(dev.status()?.pids, pids);
    Ok(())
}
