//! Faults, made on the containers that stand for kind's hosts.

use anyhow::{Context, Result};
use serde_json::Value;

use super::api::text;
use super::tools::docker;

/// Ends a fault when it is dropped, so that a failing test leaves the cluster fit for the next.
#[must_use]
pub struct Undo<F: FnMut() -> Result<()>>(pub F);

impl<F: FnMut() -> Result<()>> Drop for Undo<F> {
    fn drop(&mut self) {
        if let Err(error) = self.0() {
            println!("a fault could not be undone: {error:#}");
        }
    }
}

/// Signals the process of a pod behind the kubelet's back.
pub fn signal(pod: &Value, signal: &str) -> Result<()> {
    let container = text(&pod["status"]["containerStatuses"][0]["containerID"]);
    let container = container.strip_prefix("containerd://").context("the pod has no container")?;
    let host = text(&pod["spec"]["nodeName"]);
    docker(&["exec", host, "ctr", "--namespace", "k8s.io", "tasks", "kill", "--signal", signal, container])
        .map(drop)
}

/// Stops every process of a host. Its kernel still accepts packets.
pub fn freeze(host: &str) -> Result<Undo<impl FnMut() -> Result<()>>> {
    docker(&["pause", host])?;
    Ok(Undo(move || docker(&["unpause", host]).map(drop)))
}

/// Silently drops the packets between `pod` and each of `others`.
pub fn cut(pod: &Value, others: &[Value]) -> Result<Undo<impl FnMut() -> Result<()> + use<>>> {
    let address = |pod: &Value| text(&pod["status"]["podIP"]).to_owned();
    let (host, one) = (text(&pod["spec"]["nodeName"]).to_owned(), address(pod));
    let others = others.iter().map(address).collect::<Vec<_>>().join(",");
    let iptables = move |verb| {
        [(&one, &others), (&others, &one)].into_iter().try_for_each(|(from, to)| {
            docker(&["exec", &host, "iptables", verb, "FORWARD", "-s", from, "-d", to, "-j", "DROP"])
                .map(drop)
        })
    };
    iptables("--insert")?;
    Ok(Undo(move || iptables("--delete")))
}
