//! Reads the Secrets that one cluster's settings name, and again now and then, so that a changed
//! password reaches the nodes. It is a loop of its own, since a failover must not wait for it.

use std::collections::BTreeSet;
use std::time::Duration;

use shoal_crds::Resolved;
use shoal_map::SecretRef;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

use super::CALL_TIMEOUT;
use super::cluster::Cluster;
use crate::channel;
use crate::named_secrets::{check_key, keep, key_of, named_secrets};
use crate::status::Obstacle;
use crate::supervisor::Platform as _;

const INTERVAL: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_secs(2);

#[derive(Clone, Default, PartialEq)]
struct Names {
    all: BTreeSet<SecretRef>,
    passwords: BTreeSet<SecretRef>,
    encryption_keys: Vec<SecretRef>,
}

pub async fn follow(cluster: &Cluster, mut changes: watch::Receiver<()>) {
    let (mut names, mut due) = (Names::default(), Instant::now());
    loop {
        changes.mark_unchanged();
        let wanted = wanted(cluster).await.unwrap_or_else(|| names.clone());
        if wanted != names || due <= Instant::now() {
            names = wanted;
            let obstacle = read(cluster, &names).await;
            due = Instant::now() + if obstacle.is_some() { RETRY } else { INTERVAL };
            channel::set(&cluster.unread, obstacle);
        }
        tokio::select! {
            Ok(()) = changes.changed() => {}
            () = sleep_until(due) => {}
        }
    }
}

/// `None` while the spec is invalid.
async fn wanted(cluster: &Cluster) -> Option<Names> {
    let spec = spec_in_force(cluster).await?;
    Some(Names {
        all: named_secrets(&spec),
        passwords: spec.settings.passwords().cloned().collect(),
        encryption_keys: spec.settings.encryption_keys.to_vec(),
    })
}

/// During a pause the nodes go by the settings of the stored map, whatever the spec has come to say.
async fn spec_in_force(cluster: &Cluster) -> Option<Resolved> {
    let mut spec = cluster.context.caches.cluster(&cluster.owner)?.0.as_ref().ok()?.resolve().ok()?;
    if spec.paused
        && let Some((record, _)) = timeout(CALL_TIMEOUT, cluster.load()).await.ok()?.ok()?
    {
        spec.settings = shoal_api::decode_map(&record.map).ok()?.settings;
    }
    Some(spec)
}

/// One that cannot be read keeps the value that it had, except a password that is known to be gone.
async fn read(cluster: &Cluster, names: &Names) -> Option<Obstacle> {
    let (mut values, mut problem) = (cluster.secrets.borrow().clone(), None);
    values.0.retain(|name, _| names.all.contains(name));
    for name in &names.all {
        let found = cluster.find_secret(&key_of(name)).await;
        if matches!(found, Ok(Err(_))) && names.passwords.contains(name) {
            // A node keeps what is left out of a push, and takes no empty password.
            values.0.insert(name.clone(), Vec::new());
        }
        let read = found.and_then(|value| check_key(&names.encryption_keys, name, value?));
        problem = problem.or(keep(&mut values, name, read).err());
    }
    channel::set(&cluster.secrets, values);
    problem.map(|message| Obstacle { reason: "SecretUnreadable", message })
}
