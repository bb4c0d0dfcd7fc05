//! Reads from the API server through `kubectl proxy`. Starting kubectl for every poll would take
//! more CPU than the clusters under test.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use shoal_e2e::PATIENCE;
use tempfile::TempDir;

use super::tools::{Process, kubectl};

pub struct Api {
    _proxy: Process,
    directory: TempDir,
}

impl Api {
    pub fn start() -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let socket = directory.path().join("api");
        let (proxy, _) = Process::start(kubectl("default", &["proxy", "--unix-socket"]).arg(socket))?;
        Ok(Self { _proxy: proxy, directory })
    }

    /// The status code and the body.
    pub fn request(&self, path: &str) -> Result<(u16, String)> {
        self.exchange(&format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n"))
    }

    /// The page that a pod serves to Prometheus.
    pub fn metrics(&self, namespace: &str, pod: &str, port: u16) -> Result<String> {
        self.body(&format!("/api/v1/namespaces/{namespace}/pods/{pod}:{port}/proxy/metrics"))
    }

    fn body(&self, path: &str) -> Result<String> {
        let (code, body) = self.request(path)?;
        ensure!(code == 200, "GET {path} answered {code}: {body}");
        Ok(body)
    }

    pub fn patch(&self, path: &str, patch: &Value) -> Result<()> {
        let patch = patch.to_string();
        let headers =
            format!("Content-Type: application/merge-patch+json\r\nContent-Length: {}", patch.len());
        let (code, body) =
            self.exchange(&format!("PATCH {path} HTTP/1.0\r\nHost: localhost\r\n{headers}\r\n\r\n{patch}"))?;
        ensure!(code == 200, "PATCH {path} answered {code}: {body}");
        Ok(())
    }

    fn exchange(&self, request: &str) -> Result<(u16, String)> {
        let mut stream = UnixStream::connect(self.directory.path().join("api"))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(request.as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").context("the response is cut short")?;
        Ok((head.split(' ').nth(1).context("the response has no status")?.parse()?, body.to_owned()))
    }

    /// `path` is a resource, and then a name or a query: `pods/demo-0`.
    pub fn get(&self, namespace: &str, path: &str) -> Result<Value> {
        let group = match path.split(['/', '?']).next() {
            Some("cacheclusters") => "apis/shoalcache.io/v1alpha1",
            Some("statefulsets") => "apis/apps/v1",
            Some("poddisruptionbudgets") => "apis/policy/v1",
            Some("networkpolicies") => "apis/networking.k8s.io/v1",
            Some("leases") => "apis/coordination.k8s.io/v1",
            _ => "api/v1",
        };
        Ok(serde_json::from_str(&self.body(&format!("/{group}/namespaces/{namespace}/{path}"))?)?)
    }
}

/// Empty for anything but a string.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Empty for anything but an array.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
