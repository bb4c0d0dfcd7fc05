//! A real Prometheus on loopback.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::process::{Child, Command};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shoal_crds::yaml;
use shoal_e2e::eventually;
use tempfile::TempDir;

use super::nodes::print_logs;
use super::{Ports, http_get};

#[derive(Debug)]
pub struct Series {
    pub labels: BTreeMap<String, String>,
    pub value: f64,
}

/// Stops when dropped.
pub struct Prometheus {
    process: Child,
    folder: TempDir,
    ports: Ports,
    scheme: &'static str,
}

impl Prometheus {
    pub const USER: &str = "shoal";
    pub const PASSWORD: &str = "open sesame";
    const PASSWORD_BCRYPT: &str = "$2b$04$pS7O7nr4Ah2VVNnTuPzo7.i7K0YnIRmbkfEhIeqSwzc8jdVeZeNw2";

    /// Scrapes these loopback ports each second, whether or not anything listens there yet, and
    /// adds no labels but `job` and `instance`. The first scrapes come about five seconds later.
    pub fn start(scraped_ports: &[u16]) -> Result<Self> {
        let prometheus = Self::spawn(scraped_ports, "http", &json!({}), &[])?;
        eventually(|| prometheus.query("1"))?;
        Ok(prometheus)
    }

    /// Asks for TLS and for [`Self::PASSWORD`], so [`Self::query`] does not work. Returns at once, with
    /// the certificate to trust.
    pub fn start_guarded(scraped_ports: &[u16]) -> Result<(Self, String)> {
        let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
        let web = json!({
            "tls_server_config": {"cert_file": "tls.crt", "key_file": "tls.key"},
            "basic_auth_users": {Self::USER: Self::PASSWORD_BCRYPT},
        });
        let files = [("tls.crt", issued.cert.pem()), ("tls.key", issued.signing_key.serialize_pem())];
        Ok((Self::spawn(scraped_ports, "https", &web, &files)?, issued.cert.pem()))
    }

    fn spawn(
        scraped_ports: &[u16],
        scheme: &'static str,
        web: &Value,
        files: &[(&str, String)],
    ) -> Result<Self> {
        let (folder, ports) = (TempDir::with_prefix("shoal-prometheus-")?, Ports::claim()?);
        let targets: Vec<_> = scraped_ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        let config = json!({
            "global": {"scrape_interval": "1s"},
            "scrape_configs": [{"job_name": "test", "static_configs": [{"targets": targets}]}],
        });
        let configs = [("prometheus.yml", yaml::write(&config)), ("web.yml", yaml::write(web))];
        configs.iter().chain(files).try_for_each(|(name, text)| fs::write(folder.path().join(name), text))?;
        let log = File::create(folder.path().join("prometheus.log"))?;
        let mut command = Command::new("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"]);
        command
            .arg("--web.config.file=web.yml")
            .arg(format!("--web.listen-address=127.0.0.1:{}", ports.base));
        command.current_dir(&folder).stdout(log.try_clone()?).stderr(log);
        let process = command.spawn().context("cannot run prometheus: install the package of that name")?;
        Ok(Self { process, folder, ports, scheme })
    }

    pub fn url(&self) -> String {
        format!("{}://127.0.0.1:{}", self.scheme, self.ports.base)
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// The present value of each series. A scalar is one series without labels.
    pub fn query(&self, expression: &str) -> Result<Vec<Series>> {
        let encoded: String = expression.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let response = http_get(self.ports.base, &format!("/api/v1/query?query={encoded}"))?;
        let body = response.split_once("\r\n\r\n").unwrap_or_default().1;
        let answer: Value = serde_json::from_str(body).unwrap_or_default();
        ensure!(answer["status"] == "success", "{} answered {expression} with {response}", self.url());
        let data = &answer["data"];
        let scalar = json!([{"metric": {}, "value": data["result"]}]);
        let all = if data["resultType"] == "scalar" { &scalar } else { &data["result"] };
        let read = |series: &Value| {
            let value = series["value"][1].as_str().context("a series has no value")?.parse()?;
            Ok(Series { labels: serde_json::from_value(series["metric"].clone())?, value })
        };
        all.as_array().into_iter().flatten().map(read).collect()
    }

    /// Its port stays claimed, so that whoever has its URL finds nothing there.
    pub fn stop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        self.stop();
        print_logs(self.folder.path());
    }
}
