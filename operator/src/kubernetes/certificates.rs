//! Keeps one cluster's certificates in its Secrets, and hands them to its supervisor. Running nodes
//! depend on them, so a Secret that is deleted or damaged is put back for as long as they are known.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use shoal_api::tls::{CA_FILE, CERTIFICATE_FILE, KEY_FILE};
use shoal_crds::{SecretKey, Tls};
use tokio::time::Instant;

use super::apply::{Child, Failure};
use super::cluster::{Cluster, value_of};
use super::objects::{self, Owner};
use super::secrets::{data, not_generated, text, warn_if_in_use};
use crate::certificates::{Certificates, Keyring, LOOPBACK_NAMES, Offer, Tended};
use crate::channel;
use crate::clock::unix_time;
use crate::pki::Issued;

/// How often the user's Secrets are read. They lack the label that the watches select.
const READ_INTERVAL: Duration = Duration::from_secs(10);
/// How often a step of renewal looks whether the nodes are ready for it.
const SHORTEST_REST: Duration = Duration::from_secs(2);
/// A timer stands still while its host is suspended, and certificates do not.
const LONGEST_REST: Duration = Duration::from_secs(60 * 60);
const DEFAULT_DOMAIN: &str = "cluster.local";

pub struct Keeper {
    cluster: Arc<Cluster>,
    /// Only the operator reads this one.
    ca: Child<Secret>,
    node: Child<Secret>,
    /// Set once they are known to be stored.
    known: Option<Certificates>,
    /// With the spec that it was read for, and when.
    offer: Option<(Tls, Instant, Offer)>,
}

impl Keeper {
    pub fn new(cluster: &Arc<Cluster>) -> Self {
        let child = |name| Child::new(cluster, &cluster.context.caches.secrets, name);
        let (ca, node) = (child(cluster.owner.ca_secret()), child(cluster.owner.node_secret()));
        Self { cluster: cluster.clone(), ca, node, known: None, offer: None }
    }

    pub fn known(&self) -> Option<&Certificates> {
        self.known.as_ref()
    }

    /// How long [`Self::apply`] can wait if nothing changes.
    pub fn rest(&self) -> Duration {
        let Some(((spec, ..), known)) = self.offer.as_ref().zip(self.known()) else { return LONGEST_REST };
        let supplies = spec.secret_name.is_some() || spec.client_ca.is_some();
        let longest = if supplies { READ_INTERVAL } else { LONGEST_REST };
        known.keyring.due(&spec.renewal).saturating_sub(unix_time()).clamp(SHORTEST_REST, longest)
    }

    /// Without a `spec`, what there is stays as it is.
    pub async fn apply(&mut self, spec: Option<&Tls>) -> Result<(), Failure> {
        let found = self.ca.read().await?;
        // Failover needs the CA, and must not wait for an apply.
        if let (None, Some(secret)) = (&self.known, &found) {
            let restored = self.restore(secret).await?;
            self.adopt(restored);
        }
        let mut next = match (self.known.clone(), spec) {
            (Some(known), _) => known,
            (None, Some(spec)) => {
                let keyring =
                    Keyring::generate(self.names(), &spec.renewal, unix_time()).map_err(not_generated)?;
                Certificates::new(keyring, |_| None)
            }
            (None, None) => return Ok(()),
        };
        let mut tended = None;
        if let Some(spec) = spec {
            let offer = self.read_offer(spec).await;
            let trust = self.cluster.supervised.borrow().as_ref().and_then(|status| status.trust);
            tended = Some(next.tend(spec, &offer, trust, unix_time()).map_err(not_generated)?);
        }

        let cluster = self.cluster.clone();
        self.ca
            .write(found.as_deref(), objects::secret(&cluster.owner, self.ca.name(), &data(next.files())))
            .await?;
        if self.known.is_none() {
            warn_if_in_use(
                &cluster,
                self.ca.name(),
                "Nodes take the new CA within minutes; clients need it too",
            )
            .await;
        }
        let for_nodes = objects::secret(&cluster.owner, self.node.name(), &data(next.keyring.node().files()));
        self.adopt(next);
        if let Some(tended) = tended {
            self.announce(tended).await;
        }
        self.node.apply(for_nodes).await
    }

    async fn restore(&self, secret: &Secret) -> Result<Certificates, Failure> {
        let mut keyring = Keyring::restore(|name| text(secret, name), self.names(), unix_time())
            .map_err(|error| Failure::obstacle("BadSecret", format!("Secret {}: {error}", self.ca.name())))?;
        if let Ok(Some(nodes)) = self.node.read().await {
            let [ca, certificate, key] =
                [CA_FILE, CERTIFICATE_FILE, KEY_FILE].map(|name| text(&nodes, name).unwrap_or_default());
            keyring.keep_node(Issued { ca, certificate, key });
        }
        Ok(Certificates::new(keyring, |name| text(secret, name)))
    }

    fn adopt(&mut self, certificates: Certificates) {
        let operator = certificates.keyring.operator();
        self.cluster.credentials.send_if_modified(|shared| {
            let is_first = shared.is_none();
            shared.get_or_insert_with(|| operator.clone()).replace(&operator);
            is_first
        });
        channel::set(&self.cluster.serving, Some(certificates.serving()));
        self.known = Some(certificates);
    }

    async fn read_offer(&mut self, spec: &Tls) -> Offer {
        let is_fresh =
            |(read_for, at, _): &&(Tls, Instant, Offer)| read_for == spec && at.elapsed() < READ_INTERVAL;
        if let Some((.., offer)) = self.offer.as_ref().filter(is_fresh) {
            return offer.clone();
        }
        // Each at once, or a certificate could be read beside its predecessor's key.
        let mut secrets = BTreeMap::new();
        let own = spec.secret_name.clone().map(|name| SecretKey { name, key: CERTIFICATE_FILE.into() });
        for reference in own.iter().chain(&spec.client_ca) {
            secrets.insert(&reference.name, self.cluster.fetch_secret(reference).await);
        }
        let offer = Offer::read(spec, |key| value_of(secrets[&key.name].clone()?.as_ref(), key));
        self.offer = Some((spec.clone(), Instant::now(), offer.clone()));
        offer
    }

    async fn announce(&self, Tended { verdict, renewed }: Tended) {
        let is_new = self.cluster.verdict.borrow().as_ref() != Some(&verdict);
        channel::set(&self.cluster.verdict, Some(verdict.clone()));
        if let Some((reason, message)) = renewed {
            self.cluster.try_event(reason, false, &message).await;
        }
        if is_new && !verdict.holds {
            self.cluster.warn(verdict.reason, &verdict.message).await;
        }
    }

    fn names(&self) -> Vec<String> {
        names(&self.cluster.owner, &self.cluster.context.domain)
    }
}

/// Both Services and every pod, however much of the name a client leaves to its search path.
fn names(owner: &Owner, domain: &str) -> Vec<String> {
    let (namespace, nodes) = (&owner.namespace, owner.nodes_service());
    let mut names = vec![owner.name.clone(), nodes.clone()];
    for host in [&owner.name, &nodes, &format!("*.{nodes}")] {
        let service = owner.dns_name(host);
        names.extend([format!("{host}.{namespace}"), format!("{service}.{domain}"), service]);
    }
    names.extend(LOOPBACK_NAMES.map(String::from));
    names
}

/// The DNS domain of the Kubernetes cluster, which the kubelet puts into a pod's search path.
pub fn find_domain(resolv_conf: &str) -> &str {
    let searched =
        resolv_conf.lines().filter_map(|line| line.strip_prefix("search")).flat_map(str::split_whitespace);
    // The shortest, since the first is svc.svc.DOMAIN in a namespace named svc.
    let found =
        searched.filter_map(|suffix| suffix.strip_prefix("svc.")).take(2).min_by_key(|domain| domain.len());
    found.map_or(DEFAULT_DOMAIN, |domain| domain.trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use rustls::client::verify_server_name;
    use rustls::pki_types::CertificateDer;
    use rustls::pki_types::pem::PemObject;
    use rustls::server::ParsedCertificate;

    use super::super::objects::tests::owner;
    use super::*;

    #[test]
    fn the_certificate_has_the_names_of_the_services_and_pods_under_the_domain_that_was_found() {
        assert_eq!(find_domain("nameserver 192.0.2.1\nsearch example.com\n"), "cluster.local");
        assert_eq!(find_domain("search svc.svc.k8s.test svc.k8s.test k8s.test"), "k8s.test");
        let domain =
            find_domain("search shoal-system.svc.k8s.test. svc.k8s.test. k8s.test.\noptions ndots:5\n");
        let keyring =
            Keyring::generate(names(&owner(), domain), &Tls::default().renewal, unix_time()).unwrap();
        let pem = Certificates::new(keyring, |_| None).serving().certificate;
        let der = CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
        let parsed = ParsedCertificate::try_from(&der).unwrap();
        let covers = |name: &str| verify_server_name(&parsed, &name.try_into().unwrap()).is_ok();
        for name in
            ["demo", "demo.shop", "demo.shop.svc", "demo.shop.svc.k8s.test", "localhost", "127.0.0.1", "::1"]
        {
            assert!(covers(name), "{name}");
        }
        for name in
            ["demo-7.demo-nodes.shop.svc", "demo-7.demo-nodes.shop.svc.k8s.test", "demo-nodes.shop.svc"]
        {
            assert!(covers(name), "{name}");
        }
        for name in ["other.shop.svc", "demo.other.svc", "node.shoal.internal"] {
            assert!(!covers(name), "{name}");
        }
    }
}
