//! Mutual TLS 1.3 under a cluster's own CA. A certificate says whether its holder is a node or the
//! operator; which node is for [`crate::Identity`] to say.

mod accept;
mod connect;
mod region;
mod serving;
mod x509;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use ring::digest::{SHA256, digest};
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, VerifierBuilderError, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{CipherSuite, ClientConfig, RootCertStore, ServerConfig};

pub(crate) use accept::incoming;
pub use connect::{ConnectError, connect};
pub use region::{RegionStream, answer_region, call_region};
pub use serving::Serving;
pub use x509::Facts;

/// The files of a TLS directory, named as in a Kubernetes TLS Secret.
pub const CA_FILE: &str = "ca.crt";
pub const CERTIFICATE_FILE: &str = "tls.crt";
pub const KEY_FILE: &str = "tls.key";

/// Whose certificate a caller holds. It is among the extensions of every request that is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Node,
    Operator,
}

impl Role {
    /// The name that a certificate for this role carries.
    pub fn dns_name(self) -> &'static str {
        match self {
            Self::Node => "node.shoal.internal",
            Self::Operator => "operator.shoal.internal",
        }
    }

    fn server_name(self) -> ServerName<'static> {
        ServerName::try_from(self.dns_name()).expect("both names are valid DNS names")
    }

    /// Goes by the names alone, whoever signed them.
    pub fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let parsed = ParsedCertificate::try_from(certificate).ok()?;
        [Self::Node, Self::Operator]
            .into_iter()
            .find(|role| rustls::client::verify_server_name(&parsed, &role.server_name()).is_ok())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error("cannot read {path}: {error}")]
    Read { path: PathBuf, error: io::Error },
    #[error("{file} is not valid PEM: {error}")]
    Pem { file: &'static str, error: pem::Error },
    #[error("{CA_FILE} is not usable: {0}")]
    Authority(VerifierBuilderError),
    #[error("the certificates and the key are not usable together: {0}")]
    Tls(rustls::Error),
}

impl From<rustls::Error> for CredentialsError {
    fn from(error: rustls::Error) -> Self {
        Self::Tls(error)
    }
}

/// The CA to trust, and a certificate to show. Clones share them, also after [`Self::replace`].
#[derive(Clone, Debug)]
pub struct Credentials(Arc<RwLock<Configs>>);

#[derive(Clone, Debug)]
struct Configs {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    trust: u64,
}

impl Credentials {
    /// For new handshakes. Open connections go on as they are.
    pub fn replace(&self, new: &Self) {
        let configs = new.0.read().clone();
        *self.0.write() = configs;
    }

    /// The [`fingerprint`] of the CAs.
    pub fn trust(&self) -> u64 {
        self.0.read().trust
    }

    fn client(&self) -> Arc<ClientConfig> {
        self.0.read().client.clone()
    }

    fn server(&self) -> Arc<ServerConfig> {
        self.0.read().server.clone()
    }

    pub fn load(directory: &Path) -> Result<Self, CredentialsError> {
        let [ca, certificate, key] = read_directory(directory)?;
        Self::from_pem(&ca, &certificate, &key)
    }

    pub fn from_pem(ca: &[u8], certificate: &[u8], key: &[u8]) -> Result<Self, CredentialsError> {
        let (roots, chain, key) =
            (roots(ca)?, certificates(CERTIFICATE_FILE, certificate)?, private_key(key)?);
        let provider = provider();
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(CredentialsError::Authority)?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;

        server.alpn_protocols = vec![b"h2".to_vec()];
        client.alpn_protocols = server.alpn_protocols.clone();
        // All nodes share one server name, so a ticket would mostly be shown to the wrong one.
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        let configs = Configs { client: Arc::new(client), server: Arc::new(server), trust: fingerprint(ca) };
        Ok(Self(Arc::new(RwLock::new(configs))))
    }
}

/// The CAs, the certificate and the key. They are read in that order and written in the reverse, so
/// new CAs never come with an old certificate.
pub fn read_directory(directory: &Path) -> Result<[Vec<u8>; 3], CredentialsError> {
    let read = |file| {
        let path = directory.join(file);
        std::fs::read(&path).map_err(|error| CredentialsError::Read { path, error })
    };
    Ok([read(CA_FILE)?, read(CERTIFICATE_FILE)?, read(KEY_FILE)?])
}

/// Tells one `ca.crt` from another.
pub fn fingerprint(ca: &[u8]) -> u64 {
    let hash = digest(&SHA256, ca);
    u64::from_be_bytes(std::array::from_fn(|index| hash.as_ref()[index]))
}

/// Of the first certificate in PEM text.
pub fn facts(pem: &str) -> Option<Facts> {
    Facts::of(&CertificateDer::from_pem_slice(pem.as_bytes()).ok()?)
}

pub fn roots(ca: &[u8]) -> Result<Arc<RootCertStore>, CredentialsError> {
    let mut roots = RootCertStore::empty();
    certificates(CA_FILE, ca)?.into_iter().try_for_each(|root| roots.add(root))?;
    Ok(Arc::new(roots))
}

fn private_key(key: &[u8]) -> Result<PrivateKeyDer<'static>, CredentialsError> {
    // The parser's own errors quote the line at fault.
    PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| CredentialsError::Pem { file: KEY_FILE, error: pem::Error::NoItemsFound })
}

/// The cryptography behind every TLS connection of a cluster.
pub fn provider() -> Arc<CryptoProvider> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but it is what kube and rcgen use")]
    let mut provider = rustls::crypto::ring::default_provider();
    // Every replicated byte is encrypted, and AES-128 is the cheapest suite where AES is in hardware.
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

fn certificates(file: &'static str, text: &[u8]) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    CertificateDer::pem_slice_iter(text)
        .collect::<Result<Vec<_>, _>>()
        .and_then(|found| if found.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(found) })
        .map_err(|error| CredentialsError::Pem { file, error })
}
