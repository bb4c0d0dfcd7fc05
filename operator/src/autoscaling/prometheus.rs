//! Reads the signals from Prometheus.
//!
//! The URL is a user's, and the operator can reach more than that user may. So no redirect is
//! followed, and nothing of an answer is repeated unless it is an error in Prometheus's own format.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::ByteString;
use prometheus_http_query::Client;
use prometheus_http_query::response::{Data, PromqlResult};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Certificate, Response, StatusCode, redirect};
use serde::Deserialize;
use shoal_autoscaler::{Curve, Hold, Reading, Reason, Signals};
use shoal_crds::{Autoscaling, Login};

use super::queries::{self, Query, Rendered};
use super::{Host, View};

const LARGEST_ANSWER: usize = 64 << 10;
/// Of an error that Prometheus gives, in bytes.
const LONGEST_QUOTE: usize = 300;

/// Keeps its client, and with it a connection, while the URL and the CA stay the same.
#[derive(Default)]
pub struct Reader(Option<(Server, Client)>);

#[derive(PartialEq)]
struct Server {
    url: String,
    ca: Option<Vec<u8>>,
}

impl Reader {
    pub async fn read(
        &mut self,
        host: &impl Host,
        view: &View,
        autoscaling: &Autoscaling,
    ) -> Result<Reading, Hold> {
        let Autoscaling { policy, prometheus } = autoscaling;
        let unreadable = |problem| Hold::new(Reason::SecretUnreadable, problem);
        let credentials = match &prometheus.login {
            Some(login) => Some(Credentials::read(host, login).await.map_err(unreadable)?),
            None => None,
        };
        let ca = match &prometheus.ca {
            Some(key) => Some(host.secret(key).await.map_err(unreadable)?),
            None => None,
        };
        let server = Server { url: prometheus.url.clone(), ca };
        let client = match self.0.take() {
            Some((same, client)) if same == server => client,
            _ => connect(&server)?,
        };
        let client = &self.0.insert((server, client)).1;
        let session = Session { client, credentials, timeout: prometheus.timeout };
        session.read(&queries::render(&prometheus.queries, &view.namespace, &view.name, policy.window)).await
    }
}

fn connect(Server { url, ca }: &Server) -> Result<Client, Hold> {
    // reqwest takes the process's provider. An error means that it has one already.
    let _ = Arc::unwrap_or_clone(shoal_api::tls::provider()).install_default();
    let builder = reqwest::Client::builder().redirect(redirect::Policy::none()).no_proxy();
    let client = match ca {
        Some(pem) => {
            let roots = Certificate::from_pem_bundle(pem).ok().filter(|roots| !roots.is_empty());
            let client = roots.and_then(|roots| builder.tls_certs_only(roots).build().ok());
            client
                .ok_or_else(|| Hold::new(Reason::SecretUnreadable, "caFrom does not name PEM certificates"))?
        }
        None => {
            // Plain HTTP must work where the system has no certificates to load.
            let builder = if url.starts_with("https") { builder } else { builder.tls_certs_only([]) };
            let failed = |error| {
                format!("Cannot use the system's certificates, so set caFrom: {}", root_cause(&error))
            };
            builder.build().map_err(|error| Hold::new(Reason::QueryFailed, failed(error)))?
        }
    };
    Client::from(client, url.trim_end_matches('/')).map_err(|error| {
        Hold::new(Reason::QueryFailed, format!("The url is not valid: {}", root_cause(&error)))
    })
}

struct Credentials {
    header: HeaderValue,
    /// As it is in the Secret, and as it is sent.
    spellings: [String; 2],
}

impl Credentials {
    async fn read(host: &impl Host, login: &Login) -> Result<Self, String> {
        let (Login::Basic { password: key, .. } | Login::Bearer(key)) = login;
        let unfit = || format!("key {} of Secret {} must hold one line of text", key.key, key.name);
        let text = String::from_utf8(host.secret(key).await?).map_err(|_| unfit())?;
        // What `echo` and editors add.
        let secret = text.trim_end_matches(['\r', '\n']).to_owned();
        if secret.is_empty() || secret.contains(char::is_control) {
            return Err(unfit());
        }
        let (scheme, sent) = match login {
            Login::Basic { username, .. } => {
                let base64 = serde_json::json!(ByteString(format!("{username}:{secret}").into_bytes()));
                ("Basic", base64.as_str().unwrap_or_default().to_owned())
            }
            Login::Bearer(_) => ("Bearer", secret.clone()),
        };
        let mut header = HeaderValue::from_str(&format!("{scheme} {sent}")).map_err(|_| unfit())?;
        header.set_sensitive(true);
        Ok(Self { header, spellings: [sent, secret] })
    }
}

struct Session<'a> {
    client: &'a Client,
    credentials: Option<Credentials>,
    timeout: Duration,
}

/// The library's own type for this takes an answer of any size, and drops the warnings.
#[derive(Deserialize)]
struct Answer {
    data: Option<PromqlResult>,
    #[serde(rename = "errorType")]
    error_type: Option<String>,
    error: Option<String>,
    warnings: Option<Vec<String>>,
}

impl Session<'_> {
    /// One query at a time, so that a name server which hangs ties up one thread, not ten.
    async fn read(&self, queries: &Rendered) -> Result<Reading, Hold> {
        Ok(Reading {
            age_seconds: self.number(&queries.sample_age).await?,
            nodes: self.number(&queries.nodes).await?,
            signals: Signals {
                hit_rate: self.number(&queries.hit_rate).await?,
                p99_seconds: self.number(&queries.p99_latency).await?,
                cpu: self.number(&queries.cpu).await?,
                memory: self.number(&queries.memory).await?,
                commands_per_second: self.number(&queries.commands).await?,
                reads_per_second: self.number(&queries.reads).await?,
                evictions_per_second: self.number(&queries.evictions).await?,
                curve: self.curve(&queries.projected_hit_rate).await?,
            },
        })
    }

    async fn number(&self, query: &Query) -> Result<f64, Hold> {
        match self.ask(query).await? {
            Data::Scalar(sample) => Ok(sample.value()),
            Data::Vector(series) if series.len() == 1 => Ok(series[0].sample().value()),
            Data::Vector(series) if series.is_empty() => {
                Err(hold(Reason::NoData, query, "gave nothing: check that Prometheus scrapes the nodes"))
            }
            _ => Err(hold(Reason::InvalidData, query, "must give one number, not several series or a range")),
        }
    }

    async fn curve(&self, query: &Query) -> Result<Option<Curve>, Hold> {
        let series = self.ask(query).await?.into_vector().ok();
        if series.as_ref().is_some_and(Vec::is_empty) {
            return Ok(None);
        }
        let series = series.filter(|series| series.len() == Curve::FACTORS.len()).unwrap_or_default();
        let mut curve = Curve([0.0; _]);
        for (rate, factor) in curve.0.iter_mut().zip(Curve::FACTORS) {
            let is_factor = |label: &String| label.parse() == Ok(factor);
            let point =
                series.iter().find(|point| point.metric().get("memory_factor").is_some_and(is_factor));
            let problem = "must give one series for each memory_factor of 0.5, 0.75, 1, 1.5 and 2";
            *rate = point.ok_or_else(|| hold(Reason::PartialData, query, problem))?.sample().value();
        }
        Ok(Some(curve))
    }

    async fn ask(&self, query: &Query) -> Result<Data, Hold> {
        let failed = |problem: String| hold(Reason::QueryFailed, query, &format!("failed: {problem}"));
        let fetched = tokio::time::timeout(self.timeout, self.fetch(query)).await;
        let (code, body) = fetched
            .unwrap_or_else(|_| Err(format!("no answer within {:?}", self.timeout)))
            .map_err(failed)?;
        match serde_json::from_slice(&body) {
            Ok(Answer { error_type: Some(_), error: Some(error), .. }) => Err(failed(self.quote(error))),
            Ok(Answer { data: Some(result), warnings, .. }) if code.is_success() => {
                // Thanos and others tell in this way of a store that did not answer.
                match warnings.into_iter().flatten().next().map(|warning| self.quote(warning)) {
                    Some(warning) => {
                        Err(hold(Reason::PartialData, query, &format!("came with a warning: {warning}")))
                    }
                    None => Ok(result.into_inner().0),
                }
            }
            _ => Err(failed(format!("the server answered {code}{}", advice(code)))),
        }
    }

    async fn fetch(&self, query: &Query) -> Result<(StatusCode, Vec<u8>), String> {
        let mut request = self.client.query(&query.text).timeout(self.timeout.as_millis() as i64);
        if let Some(credentials) = &self.credentials {
            request = request.header(AUTHORIZATION, credentials.header.clone());
        }
        let response = request.get_raw().await.map_err(|error| root_cause(&error))?;
        Ok((response.status(), body(response).await?))
    }

    /// A proxy may repeat the credentials that it refuses.
    fn quote(&self, text: String) -> String {
        let secrets = self.credentials.iter().flat_map(|credentials| &credentials.spellings);
        let text = secrets.fold(text, |text, secret| text.replace(secret, "***"));
        text[..text.floor_char_boundary(LONGEST_QUOTE)].replace(char::is_control, " ")
    }
}

async fn body(mut response: Response) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| root_cause(&error))? {
        if body.len() + chunk.len() > LARGEST_ANSWER {
            return Err(format!("the answer is over {} KiB", LARGEST_ANSWER >> 10));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

fn advice(code: StatusCode) -> &'static str {
    match code.as_u16() {
        401 | 403 => ": check the credentials",
        300..=399 => ", and redirects are not followed: check the url",
        200..=299 | 404 => ", but not as Prometheus does: check the url",
        _ => "",
    }
}

fn hold(reason: Reason, query: &Query, problem: &str) -> Hold {
    Hold::new(reason, format!("The query {} {problem}", query.name))
}

/// The outer errors say only that a request failed, and repeat the whole query.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    let root =
        std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error).to_string();
    root[..root.floor_char_boundary(LONGEST_QUOTE)].to_owned()
}

#[cfg(test)]
mod tests;
