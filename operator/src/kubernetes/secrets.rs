//! A cluster's generated Secrets. Running nodes and clients depend on what is in them, so a Secret
//! that is deleted or damaged is put back with the same contents for as long as those are known.

use std::sync::Arc;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use shoal_api::tls::{CA_FILE, CERTIFICATE_FILE, KEY_FILE};

use super::apply::{Child, Failure};
use super::cluster::Cluster;
use super::objects::{self, Owner, PASSWORD_KEY, PLAIN_PORT, SecretData};
use crate::pki::{self, Authority, Issued, PkiError, Role};

const CA_KEY: &str = "ca.key";
const USERNAME: &str = "default";

/// The CA, which only the operator reads, and the certificate that the nodes share.
pub struct Certificates {
    cluster: Arc<Cluster>,
    ca: Child<Secret>,
    node: Child<Secret>,
    /// Each is set once it is known to be stored.
    authority: Option<Arc<Authority>>,
    issued: Option<Issued>,
}

impl Certificates {
    pub fn new(cluster: &Arc<Cluster>) -> Self {
        let child = |name| Child::new(cluster, &cluster.context.caches.secrets, name);
        let (ca, node) = (child(cluster.owner.ca_secret()), child(cluster.owner.node_secret()));
        Self { cluster: cluster.clone(), ca, node, authority: None, issued: None }
    }

    pub async fn apply(&mut self) -> Result<(), Failure> {
        let authority = self.apply_authority().await?;
        let found = self.node.read().await?;
        let stored = || found.as_deref().and_then(|secret| read_issued(secret, &authority));
        let issued = match self.issued.clone().or_else(stored) {
            Some(issued) => issued,
            None => authority.issue(Role::Node).map_err(not_generated)?,
        };
        let wanted = objects::secret(&self.cluster.owner, self.node.name(), &data(issued.files()));
        self.node.write(found.as_deref(), wanted).await?;
        self.issued = Some(issued);
        Ok(())
    }

    async fn apply_authority(&mut self) -> Result<Arc<Authority>, Failure> {
        let found = self.ca.read().await?;
        let authority = match (&self.authority, &found) {
            (Some(known), _) => known.clone(),
            // Failover needs the CA, and must not wait for an apply.
            (None, Some(secret)) => self.adopt(Arc::new(read_authority(secret, self.ca.name())?))?,
            (None, None) => Arc::new(Authority::generate().map_err(not_generated)?),
        };
        let contents = data([(CA_FILE, authority.certificate_pem()), (CA_KEY, &authority.key_pem())]);
        self.ca
            .write(found.as_deref(), objects::secret(&self.cluster.owner, self.ca.name(), &contents))
            .await?;
        if self.authority.is_none() {
            self.adopt(authority.clone())?;
            warn_if_in_use(&self.cluster, self.ca.name(), "Delete all pods, which loses their data").await;
        }
        Ok(authority)
    }

    fn adopt(&mut self, authority: Arc<Authority>) -> Result<Arc<Authority>, Failure> {
        let issued = authority.issue(Role::Operator).map_err(not_generated)?;
        let credentials =
            issued.credentials().map_err(|error| Failure::obstacle("BadSecret", error.to_string()))?;
        self.cluster.credentials.send_replace(Some(credentials));
        Ok(self.authority.insert(authority).clone())
    }
}

/// What an application needs to connect.
pub struct AppSecret {
    cluster: Arc<Cluster>,
    secret: Child<Secret>,
    password: Option<String>,
}

impl AppSecret {
    pub fn new(cluster: &Arc<Cluster>) -> Self {
        let secret = Child::new(cluster, &cluster.context.caches.secrets, cluster.owner.app_secret());
        Self { cluster: cluster.clone(), secret, password: None }
    }

    pub async fn apply(&mut self) -> Result<(), Failure> {
        let found = self.secret.read().await?;
        // A password that the user has put there stays.
        let stored = found.as_deref().and_then(|secret| text(secret, PASSWORD_KEY));
        let known = stored.filter(|password| !password.trim().is_empty()).or_else(|| self.password.clone());
        let password = known.clone().map_or_else(pki::password, Ok).map_err(not_generated)?;
        let owner = &self.cluster.owner;
        let wanted = objects::secret(owner, self.secret.name(), &app_data(owner, &password));
        self.secret.write(found.as_deref(), wanted).await?;
        self.password = Some(password);
        if known.is_none() {
            warn_if_in_use(&self.cluster, self.secret.name(), "Clients need the new password").await;
        }
        Ok(())
    }
}

async fn warn_if_in_use(cluster: &Cluster, secret: &str, advice: &str) {
    if !cluster.context.caches.pods(&cluster.owner).is_empty() {
        let message = format!("Secret {secret} was lost and has new contents. {advice}");
        cluster.warn("SecretReplaced", &message).await;
    }
}

fn app_data(owner: &Owner, password: &str) -> SecretData {
    // Like a node, and for the same reason: `echo` leaves a line end behind.
    let password = password.trim_end_matches(['\r', '\n']);
    let (host, port) = (owner.dns_name(&owner.name), PLAIN_PORT.to_string());
    let url = format!("redis://{USERNAME}:{}@{host}:{port}", percent_encode(password));
    data([("host", &host), ("port", &port), ("username", USERNAME), (PASSWORD_KEY, password), ("url", &url)])
}

fn percent_encode(text: &str) -> String {
    let encode = |byte: u8| match byte {
        b'-' | b'.' | b'_' | b'~' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}

fn read_authority(secret: &Secret, name: &str) -> Result<Authority, Failure> {
    let part = |key| text(secret, key).unwrap_or_default();
    Authority::from_pem(&part(CA_FILE), &part(CA_KEY))
        .map_err(|error| Failure::obstacle("BadSecret", format!("Secret {name}: {error}")))
}

/// `None` when it is damaged or comes from another CA.
fn read_issued(secret: &Secret, authority: &Authority) -> Option<Issued> {
    let part = |key| text(secret, key);
    let issued = Issued { ca: part(CA_FILE)?, certificate: part(CERTIFICATE_FILE)?, key: part(KEY_FILE)? };
    (issued.ca == authority.certificate_pem() && issued.credentials().is_ok()).then_some(issued)
}

fn text(secret: &Secret, key: &str) -> Option<String> {
    String::from_utf8(secret.data.as_ref()?.get(key)?.0.clone()).ok()
}

fn data<const N: usize>(entries: [(&str, &str); N]) -> SecretData {
    entries.into_iter().map(|(key, value)| (key.to_owned(), ByteString(value.into()))).collect()
}

fn not_generated(error: PkiError) -> Failure {
    Failure::obstacle("BadSecret", error.to_string())
}

#[cfg(test)]
mod tests {
    use super::super::objects::tests::owner;
    use super::*;

    fn holding(data: SecretData) -> Secret {
        Secret { data: Some(data), ..Secret::default() }
    }

    #[test]
    fn a_chosen_password_stays_text_in_the_url() {
        let secret = holding(app_data(&owner(), "p@ss/é:#\n"));
        assert_eq!(text(&secret, "url").unwrap(), "redis://default:p%40ss%2F%C3%A9%3A%23@demo.shop.svc:6379");
        assert_eq!(text(&secret, PASSWORD_KEY).unwrap(), "p@ss/é:#");
    }

    #[test]
    fn a_node_certificate_is_kept_only_if_it_is_whole_and_from_this_ca() {
        let (authority, other) = (Authority::generate().unwrap(), Authority::generate().unwrap());
        let issued = authority.issue(Role::Node).unwrap();
        let secret = holding(data(issued.files()));
        assert_eq!(read_issued(&secret, &authority).unwrap().key, issued.key);
        assert!(read_issued(&secret, &other).is_none());
        let damaged = Issued { key: "damaged".into(), ..issued };
        assert!(read_issued(&holding(data(damaged.files())), &authority).is_none());
    }
}
