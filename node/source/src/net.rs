//! TCP connections to a source, and TLS over them. A certificate is always verified.

use std::sync::Arc;

use hyper::http::uri::Authority;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::Failure;
use crate::FailureKind::Unreachable;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Duplex for S {}

pub type Stream = Box<dyn Duplex>;

pub struct Trust {
    config: Arc<ClientConfig>,
    /// The user has named a CA, and so expects TLS.
    pub is_private: bool,
}

impl Trust {
    /// The public CAs are built in, since the image has none.
    pub fn new(pem: Option<&[u8]>) -> Result<Self, Failure> {
        let mut roots = RootCertStore::empty();
        match pem {
            Some(pem) => _ = roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem).flatten()),
            None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
        }
        if roots.is_empty() {
            return Err(Unreachable.because("the Secret in caFrom holds no PEM certificate"));
        }
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the peer port uses it too")]
        let provider = rustls::crypto::ring::default_provider();
        let config = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| Unreachable.because(error))?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { config: Arc::new(config), is_private: pem.is_some() })
    }
}

pub struct Endpoint {
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
}

impl Endpoint {
    pub fn new(host: &str, port: u16, uses_tls: bool, trust: &Trust) -> Result<Self, Failure> {
        if trust.is_private && !uses_tls {
            return Err(Unreachable.because("caFrom is set, but the URL does not use TLS"));
        }
        let tls = uses_tls.then(|| TlsConnector::from(trust.config.clone()));
        Ok(Self { host: host.trim_matches(['[', ']']).to_owned(), port, tls })
    }

    /// From the `host:port` of a URL.
    pub fn parse(address: &str, default_port: u16, uses_tls: bool, trust: &Trust) -> Result<Self, Failure> {
        let parsed = address.parse::<Authority>().ok().filter(|authority| !authority.host().is_empty());
        let endpoint = parsed.as_ref().and_then(|authority| {
            let port = if authority.host() == address { default_port } else { authority.port_u16()? };
            Some((authority.host(), port))
        });
        let (host, port) =
            endpoint.ok_or_else(|| Unreachable.because("the URL has no valid host and port"))?;
        Self::new(host, port, uses_tls, trust)
    }

    pub fn uses_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub async fn connect(&self) -> Result<Stream, Failure> {
        self.secure(self.dial().await?).await
    }

    pub async fn dial(&self) -> Result<TcpStream, Failure> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await;
        let stream = stream.and_then(|stream| stream.set_nodelay(true).map(|()| stream));
        stream.map_err(|error| Unreachable.because(format!("cannot connect: {error}")))
    }

    /// Adds TLS, if this endpoint uses it.
    pub async fn secure(&self, stream: TcpStream) -> Result<Stream, Failure> {
        let Some(tls) = &self.tls else { return Ok(Box::new(stream)) };
        let name = ServerName::try_from(self.host.clone()).map_err(|error| Unreachable.because(error))?;
        let stream = tls.connect(name, stream).await;
        Ok(Box::new(stream.map_err(|error| Unreachable.because(format!("TLS failed: {error}")))?))
    }
}
