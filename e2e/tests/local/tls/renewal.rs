//! The operator replaces its own certificates and its CA under running nodes.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::{eventually, throughout};
use shoal_operator::pki::{Issued, Role};

use super::{ping, redis_cli, tls, trusting, wait_for_refusal};
use crate::peer_port::fetch_map;
use crate::support::{Dev, Load};

#[test]
fn the_ca_is_replaced_while_both_are_trusted_and_no_node_restarts() -> Result<()> {
    let mut dev = Dev::start(json!({}))?;
    let (port, old, pids) = (dev.node(0).plain(), trusting(&dev)?, dev.status()?.pids);
    let (mut open, first) = old.connect_and_see(&port)?;
    let load = Load::start(&[dev.node(0)])?;
    let (cluster, old_operator) = (&dev.cluster_id()?, dev.authority()?.issue(Role::Operator)?);

    dev.edit(tls(json!({"renewal": {"every": "1s"}})))?;
    eventually(|| {
        ensure!(old.connect_and_see(&port)?.1 != first, "the certificate is the same");
        Ok(())
    })?;

    // A node that has not loaded the new CA holds back the next step.
    dev.signal_node(Signal::STOP, 2)?;
    dev.edit(tls(json!({"renewal": {"every": "24h", "caEvery": "1s", "overlap": "1s"}})))?;
    dev.wait_to_print("CaAdded")?;
    let both = trusting(&dev)?;
    assert_eq!(both.ca.matches("BEGIN CERTIFICATE").count(), 2);
    throughout(Duration::from_secs(3), || {
        ensure!(!dev.output()?.contains("CaSwitched"), "the new CA signs already");
        [&old, &both].into_iter().try_for_each(|options| options.connect(&port).map(drop))
    })?;
    dev.edit(tls(json!({"renewal": {"caEvery": "24h"}})))?;
    dev.wait_to_print("generation 4")?;
    dev.signal_node(Signal::CONT, 2)?;
    dev.wait_to_print("CaRetired")?;

    let new = trusting(&dev)?;
    assert!(both.ca.ends_with(&new.ca) && new.ca != both.ca);
    for index in 0..3 {
        wait_for_refusal(|| old.connect(&dev.node(index).plain()))?;
        new.connect(&dev.node(index).plain())?;
    }
    // OpenSSL too finds the right one of two CAs with the same name.
    fs::write(dev.path("both.crt"), &both.ca)?;
    assert_eq!(
        redis_cli(&dev, dev.node(0), &["--cacert", &dev.path("both.crt").to_string_lossy(), "PING"])?,
        "PONG"
    );
    wait_for_refusal(|| fetch_map(&dev, &Issued { ca: both.ca.clone(), ..old_operator.clone() }, cluster))?;
    ping(&mut open)?;
    assert_eq!(dev.wait_ready()?.pids, pids);
    load.verify_unnoticed(dev.node(1))?;

    // A new process knows only the new CA. It dials one node, and the other and the operator dial it.
    dev.replace_node(Signal::KILL, 1)?;
    shoal_e2e::Dataset::SMALL.verify(&mut new.connect(&dev.node(1).plain())?)
}
