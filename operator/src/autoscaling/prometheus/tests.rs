//! Answers that a real Prometheus does not give, from a stand-in on loopback.

use serde_json::json;
use shoal_autoscaler::Event;
use shoal_crds::{SecretKey, read_manifest};
use tokio::io::{AsyncBufReadExt as _, AsyncWriteExt as _, BufReader};
use tokio::net::TcpListener;

use super::*;
use crate::autoscaling::Report;
use crate::supervisor::{StoreError, Version};

struct Token(&'static str);

impl Host for Token {
    fn view(&self) -> Option<View> {
        None
    }

    async fn secret(&self, _: &SecretKey) -> Result<Vec<u8>, String> {
        Ok(self.0.into())
    }

    async fn store(&self, _: Option<&Report>, _: &Version) -> Result<(), StoreError> {
        Ok(())
    }

    async fn announce(&self, _: &Event) {}
}

async fn read(port: u16, token: &'static str, timeout: &str) -> Hold {
    let prometheus = json!({
        "url": format!("http://127.0.0.1:{port}/behind/"),
        "tokenFrom": {"name": "a", "key": "b"},
        "timeout": timeout,
    });
    let manifest = json!({
        "apiVersion": "shoalcache.io/v1alpha1",
        "kind": "CacheCluster",
        "metadata": {"name": "demo"},
        "spec": {"autoscaling": {"prometheus": prometheus}},
    });
    let (_, spec) = read_manifest(manifest.to_string().as_bytes()).unwrap();
    let (namespace, name, version) = ("shop".into(), "demo".into(), Version(String::new()));
    let view = View { namespace, name, spec, generation: 1, report: None, running: 0, version };
    Reader::default().read(&Token(token), &view, view.spec.autoscaling.as_ref().unwrap()).await.unwrap_err()
}

async fn listen() -> (u16, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (listener.local_addr().unwrap().port(), listener)
}

/// Answers one request, and returns its head.
async fn answer(listener: TcpListener, status: &str, body: &str) -> String {
    let (mut stream, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
    while stream.read_line(&mut head).await.unwrap() > 2 {}
    let response = format!("HTTP/1.1 {status}\r\nlocation: /moved\r\nconnection: close\r\n\r\n{body}");
    // The client hangs up on an answer that is too long.
    let _ = stream.write_all(response.as_bytes()).await;
    head
}

#[tokio::test]
async fn a_bad_answer_is_named_without_its_body_or_the_token() {
    let data = json!({"resultType": "scalar", "result": [1, "1"]});
    let warned = json!({"status": "success", "data": data, "warnings": ["a store is down"]}).to_string();
    let echo = json!({"status": "error", "errorType": "denied", "error": "who is hush?"}).to_string();
    let cases = [
        ("200 OK", &*warned, Reason::PartialData, "warning: a store is down"),
        ("403 Forbidden", &echo, Reason::QueryFailed, "who is ***?"),
        ("401 Unauthorized", "hush", Reason::QueryFailed, "check the credentials"),
        ("302 Found", "", Reason::QueryFailed, "redirects are not followed"),
        ("200 OK", r#"{"error": "private"}"#, Reason::QueryFailed, "not as Prometheus does"),
        ("200 OK", &" ".repeat(LARGEST_ANSWER + 1), Reason::QueryFailed, "over 64 KiB"),
    ];
    for (status, body, reason, says) in cases {
        let (port, listener) = listen().await;
        let (hold, head) = tokio::join!(read(port, "hush\n", "1m"), answer(listener, status, body));
        assert!(hold.reason == reason && hold.message.contains(says), "{hold:?}");
        assert!(!hold.message.contains("hush") && !hold.message.contains("private"), "{hold:?}");
        assert!(head.starts_with("GET /behind/api/v1/query?"), "{head}");
        assert!(head.contains("authorization: Bearer hush\r\n"), "{head}");
    }
}

#[tokio::test]
async fn silence_ends_at_the_timeout() {
    let (port, _listener) = listen().await;
    assert!(read(port, "hush", "100ms").await.message.ends_with("no answer within 100ms"));
}

#[tokio::test]
async fn a_token_of_two_lines_is_refused() {
    let (port, _listener) = listen().await;
    let hold = read(port, "hush\nhush", "100ms").await;
    assert_eq!(hold, Hold::new(Reason::SecretUnreadable, "key b of Secret a must hold one line of text"));
}
