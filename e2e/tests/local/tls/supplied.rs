//! Certificates from the user's Secret.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{KeyedCertificate, TlsOptions, UsersCa, eventually};
use shoal_operator::pki::{Issued, Role};

use super::{ping, tls, trusting, wait_for_refusal};
use crate::peer_port::fetch_map;
use crate::support::{Dev, Load, merge};

fn secret(own: &KeyedCertificate, ca: &UsersCa) -> Value {
    json!({"tls.crt": own.certificate, "tls.key": own.key, "ca.crt": ca.pem})
}

fn wait_until_shown(dev: &Dev, own: &KeyedCertificate, ca: &UsersCa) -> Result<()> {
    eventually(|| {
        for port in
            [0, 1, 2].map(|index| dev.node(index)).iter().flat_map(|node| [node.plain(), node.cluster()])
        {
            ensure!(
                TlsOptions::trusting(&ca.pem).connect_and_see(&port)?.1 == own.der()?,
                "{port:?} shows another"
            );
        }
        Ok(())
    })
}

fn wait_until_ignored(dev: &Dev, why: &str) -> Result<()> {
    dev.wait_for(|status| {
        let found = status.cluster.conditions.iter().find(|condition| condition.type_ == "CertificatesValid");
        let found = found.context("there is no such condition")?;
        ensure!(found.status == "False" && found.reason == "CertificateIgnored", "{found:?}");
        ensure!(found.message.contains("Secret test") && found.message.contains(why), "{found:?}");
        Ok(())
    })
    .map(drop)
}

#[test]
fn a_certificate_and_then_its_ca_are_replaced_and_a_corrupt_one_is_ignored() -> Result<()> {
    let (ca, next_ca) = (UsersCa::new()?, UsersCa::new()?);
    let [first, second, third] = [&ca, &ca, &next_ca].map(|ca| ca.issue("cache", "localhost").unwrap());
    let mut dev = Dev::start_with_secret(tls(json!({"secretName": "test"})), secret(&first, &ca))?;
    wait_until_shown(&dev, &first, &ca)?;
    let (load, pids) = (Load::start(&[dev.node(0)])?, dev.status()?.pids);
    let mut open = TlsOptions::trusting(&ca.pem).connect(&dev.node(1).plain())?;

    dev.edit_secret(secret(&second, &ca))?;
    wait_until_shown(&dev, &second, &ca)?;
    // As an editor on Windows saves it.
    let saved = |pem: &str| format!("\u{feff}{}", pem.replace('\n', "\r\n"));
    dev.edit_secret(json!({"tls.crt": saved(&third.certificate), "tls.key": saved(&third.key)}))?;
    wait_until_shown(&dev, &third, &next_ca)?;
    dev.wait_for_condition("CertificatesValid")?;

    for (damage, why) in [
        (json!({"tls.crt": first.certificate[..200]}), "tls.crt does not consist of whole certificates"),
        (json!({"tls.key": second.key}), "not usable together"),
        (json!({"tls.key": null}), "has no key tls.key"),
    ] {
        let mut damaged = secret(&first, &ca);
        merge(&mut damaged, &damage);
        dev.edit_secret(damaged)?;
        wait_until_ignored(&dev, why)?;
        wait_until_shown(&dev, &third, &next_ca)?;
    }
    dev.wait_to_print("CertificateIgnored")?;
    ping(&mut open)?;
    assert_eq!(dev.wait_ready()?.pids, pids);
    load.verify_unnoticed(dev.node(2))?;

    dev.edit(tls(json!({"secretName": null})))?;
    eventually(|| trusting(&dev)?.connect(&dev.node(0).plain()))?;
    dev.wait_for_condition("CertificatesValid").map(drop)
}

#[test]
fn certificates_of_clients_and_of_nodes_are_good_on_their_own_ports_only() -> Result<()> {
    let ca = UsersCa::new()?;
    let mut spec = tls(json!({"clientCertificates": {"caFrom": {"name": "test", "key": "clients"}}}));
    spec["nodes"] = 1.into();
    let mut dev = Dev::start_with_secret(spec, json!({"clients": ca.pem}))?;
    let (options, port) = (trusting(&dev)?, dev.node(0).plain());
    let connect =
        |own: KeyedCertificate| TlsOptions { identity: Some(own), ..options.clone() }.connect(&port);
    ping(&mut options.connect(&port)?)?;
    ping(&mut connect(ca.issue("default", "app")?)?)?;
    let identity = Some(ca.issue("default", "app")?);
    ping(&mut TlsOptions { identity, record_bytes: Some(32), ..options.clone() }.connect(&port)?)?;
    assert!(connect(UsersCa::new()?.issue("default", "app")?).is_err());

    let (cluster, authority) = (dev.cluster_id()?, dev.authority()?);
    fetch_map(&dev, &authority.issue(Role::Operator)?, &cluster)?;
    for role in [Role::Node, Role::Operator] {
        let KeyedCertificate { certificate, key } = ca.issue("default", role.dns_name())?;
        assert!(fetch_map(&dev, &Issued { ca: options.ca.clone(), certificate, key }, &cluster).is_err());
    }

    // Not even when the cluster's own CA is the one for clients.
    dev.edit_secret(json!({"clients": options.ca}))?;
    wait_for_refusal(|| connect(ca.issue("default", "app")?))?;
    for role in [Role::Node, Role::Operator] {
        let Issued { certificate, key, .. } = authority.issue(role)?;
        assert!(connect(KeyedCertificate { certificate, key }).is_err());
    }
    ping(&mut options.connect(&port)?)
}
