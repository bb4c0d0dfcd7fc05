//! An HTTP server, over HTTP/1.1. Redirects are not followed.

mod template;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST, HeaderMap, HeaderValue, USER_AGENT,
};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;

use self::template::Template;
use crate::FailureKind::{Failed, Lost, Refused, Unreachable};
use crate::net::{Endpoint, Trust};
use crate::{Failure, Found, Write, driver};

/// A body that is of no interest is read this far, to keep the connection.
const DISCARDED_BYTES: usize = 64 << 10;

pub struct Driver {
    endpoint: Endpoint,
    site: Arc<Site>,
}

struct Site {
    template: Template,
    headers: HeaderMap,
    max_value_bytes: usize,
}

impl Driver {
    pub fn new(
        url: &str,
        authorization: Option<&str>,
        trust: &Trust,
        max_value_bytes: usize,
    ) -> Result<Self, Failure> {
        let template = Template::parse(url)?;
        let default_port = if template.uses_tls { 443 } else { 80 };
        let endpoint = Endpoint::parse(&template.address, default_port, template.uses_tls, trust)?;
        let mut headers = HeaderMap::new();
        let fields = [
            (HOST, Some(template.address.as_str())),
            (USER_AGENT, Some(concat!("shoal/", env!("CARGO_PKG_VERSION")))),
            (ACCEPT_ENCODING, Some("identity")),
            (AUTHORIZATION, authorization),
        ];
        for (name, text) in fields {
            let invalid = |_| Unreachable.because(format!("the {name} header must be one line of text"));
            if let Some(value) = text.map(HeaderValue::from_str).transpose().map_err(invalid)? {
                headers.insert(name, value);
            }
        }
        Ok(Self { endpoint, site: Arc::new(Site { template, headers, max_value_bytes }) })
    }
}

#[async_trait]
impl driver::Driver for Driver {
    async fn connect(&self) -> Result<Box<dyn driver::Connection>, Failure> {
        let stream = TokioIo::new(self.endpoint.connect().await?);
        let (sender, traffic) = handshake(stream).await.map_err(|error| Unreachable.caused_by(&error))?;
        let mut task = JoinSet::new();
        task.spawn(async { traffic.await.is_ok() });
        Ok(Box::new(Connection { sender, site: self.site.clone(), in_step: true, _task: task }))
    }
}

struct Connection {
    sender: SendRequest<Full<Bytes>>,
    site: Arc<Site>,
    /// Every response so far was read to its end.
    in_step: bool,
    _task: JoinSet<bool>,
}

impl Connection {
    async fn send(&mut self, method: Method, key: &[u8], body: Bytes) -> Result<Response<Incoming>, Failure> {
        let (body_bytes, mut request) = (body.len(), Request::new(Full::new(body)));
        *request.uri_mut() = self.site.template.target(key)?;
        *request.headers_mut() = self.site.headers.clone();
        if method == Method::PUT {
            request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
            request.headers_mut().insert(CONTENT_LENGTH, body_bytes.into());
        }
        *request.method_mut() = method;
        self.in_step = false;
        self.sender.ready().await.map_err(|error| Lost.caused_by(&error))?;
        self.sender.send_request(request).await.map_err(|error| Lost.caused_by(&error))
    }

    async fn receive(&mut self, response: Response<Incoming>, max_bytes: usize) -> Result<Vec<u8>, Failure> {
        let (mut body, mut bytes) = (response.into_body(), Vec::new());
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|error| Lost.caused_by(&error))?.into_data().unwrap_or_default();
            if bytes.len() + data.len() > max_bytes {
                return Err(Failure::too_large(max_bytes));
            }
            bytes.extend_from_slice(&data);
        }
        self.in_step = true;
        Ok(bytes)
    }

    async fn status_of(&mut self, response: Response<Incoming>) -> StatusCode {
        let status = response.status();
        let _only_the_connection_is_at_stake = self.receive(response, DISCARDED_BYTES).await;
        status
    }
}

#[async_trait]
impl driver::Connection for Connection {
    async fn read(&mut self, key: &[u8]) -> Result<Option<Found>, Failure> {
        let response = self.send(Method::GET, key, Bytes::new()).await?;
        if matches!(response.status(), StatusCode::OK | StatusCode::NO_CONTENT) {
            let value = self.receive(response, self.site.max_value_bytes).await?;
            return Ok(Some(Found { value, expires_in: None }));
        }
        match self.status_of(response).await {
            StatusCode::NOT_FOUND | StatusCode::GONE => Ok(None),
            status => Err(failure(status)),
        }
    }

    async fn write(&mut self, writes: &[Write<'_>]) -> Result<(), Failure> {
        for Write { key, value, .. } in writes {
            let method = if value.is_some() { Method::PUT } else { Method::DELETE };
            let response = self.send(method, key, Bytes::copy_from_slice(value.unwrap_or_default())).await?;
            match self.status_of(response).await {
                StatusCode::NOT_FOUND | StatusCode::GONE if value.is_none() => {}
                status if status.is_success() => {}
                status => return Err(failure(status)),
            }
        }
        Ok(())
    }

    fn is_open(&self) -> bool {
        self.in_step && !self.sender.is_closed()
    }
}

fn failure(status: StatusCode) -> Failure {
    let (kind, note) = match status.as_u16() {
        401 | 407 | 408 | 429 | 503 => (Unreachable, ""),
        502 | 504 => (Lost, ""),
        300..400 => (Refused, ", and redirects are not followed"),
        400..500 => (Refused, ""),
        _ => (Failed, ""),
    };
    kind.because(format!("the server answered {status}{note}"))
}
