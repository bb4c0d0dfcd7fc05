//! Leader election on a Lease. Every write is a compare-and-swap, and every wait is measured on
//! the local monotonic clock, so the replicas' clocks need not agree.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease as LeaseObject, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{OPERATOR, call, cause};

/// A candidate takes over once the Lease has stayed unchanged for this long.
const DURATION: Duration = Duration::from_secs(10);
/// A leader stops this long after the start of its last renewal, which is before anyone takes over.
const DEADLINE: Duration = Duration::from_secs(8);
const RENEW_INTERVAL: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Lease {
    api: Api<LeaseObject>,
    identity: String,
}

/// The Lease as its holder last wrote it.
pub struct Term {
    object: LeaseObject,
    deadline: Instant,
}

impl Lease {
    pub fn new(client: Client, namespace: &str, identity: String) -> Self {
        Self { api: Api::namespaced(client, namespace), identity }
    }

    pub fn identity(&self) -> &str {
        &self.identity
    }

    pub async fn acquire(&self) -> Term {
        let mut sighting = None;
        loop {
            match self.try_acquire(&mut sighting).await {
                Ok(Some(term)) => return term,
                Ok(None) => {}
                // Another replica was quicker.
                Err(kube::Error::Api(status)) if status.code == 409 => {}
                Err(error) => tracing::warn!(error = cause(&error), "cannot take the Lease"),
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Renews the Lease for as long as it can, and then says why it could not.
    pub async fn keep(&self, mut term: Term) -> &'static str {
        loop {
            match timeout_at(term.deadline, self.renew(term.object)).await {
                Ok(Some(renewed)) => term = renewed,
                Ok(None) => return "another replica holds the Lease",
                Err(_) => return "the Lease could not be renewed in time",
            }
        }
    }

    /// Asks the API server. After a yes, a write that is conditional on a version read before the
    /// question cannot undo a later leader's, however long this process is frozen in between.
    pub async fn is_held(&self) -> kube::Result<bool> {
        Ok(self.read().await?.is_some_and(|object| self.holds(&object)))
    }

    /// Lets another replica take over at once.
    pub async fn release(&self) {
        let release = async {
            if let Some(mut object) = self.read().await?.filter(|object| self.holds(object)) {
                object.spec.get_or_insert_default().holder_identity = None;
                self.api.replace(OPERATOR, &PostParams::default(), &object).await?;
            }
            kube::Result::<()>::Ok(())
        };
        if !matches!(timeout(RELEASE_TIMEOUT, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot release the Lease, so it will have to run out");
        }
    }

    async fn try_acquire(&self, sighting: &mut Option<Sighting>) -> kube::Result<Option<Term>> {
        let object = self.read().await?.unwrap_or_default();
        let spec = object.spec.clone().unwrap_or_default();
        if may_take(&spec, &self.identity, sighting, Instant::now()) {
            return self.write(object).await.map(Some);
        }
        Ok(None)
    }

    async fn renew(&self, mut object: LeaseObject) -> Option<Term> {
        sleep(RENEW_INTERVAL).await;
        loop {
            match self.write(object.clone()).await {
                Ok(term) => return Some(term),
                Err(error) => tracing::warn!(error = cause(&error), "cannot renew the Lease"),
            }
            // The write may have happened all the same, or someone may only have annotated the Lease.
            if let Ok(current) = self.read().await {
                object = current.filter(|object| self.holds(object))?;
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn read(&self) -> kube::Result<Option<LeaseObject>> {
        call(self.api.get_opt(OPERATOR)).await
    }

    async fn write(&self, mut object: LeaseObject) -> kube::Result<Term> {
        let deadline = Instant::now() + DEADLINE;
        object.metadata.name = Some(OPERATOR.to_owned());
        claim(object.spec.get_or_insert_default(), &self.identity);
        let params = PostParams::default();
        let object = match object.metadata.resource_version {
            Some(_) => call(self.api.replace(OPERATOR, &params, &object)).await?,
            None => call(self.api.create(&params, &object)).await?,
        };
        Ok(Term { object, deadline })
    }

    fn holds(&self, object: &LeaseObject) -> bool {
        object.spec.as_ref().and_then(|spec| spec.holder_identity.as_ref()) == Some(&self.identity)
    }
}

/// Another replica's claim, and when it was first seen.
struct Sighting {
    spec: LeaseSpec,
    since: Instant,
}

fn may_take(spec: &LeaseSpec, identity: &str, sighting: &mut Option<Sighting>, now: Instant) -> bool {
    if spec.holder_identity.as_deref().is_none_or(|holder| holder.is_empty() || holder == identity) {
        return true;
    }
    sighting.take_if(|seen| seen.spec != *spec);
    now - sighting.get_or_insert_with(|| Sighting { spec: spec.clone(), since: now }).since >= DURATION
}

fn claim(spec: &mut LeaseSpec, identity: &str) {
    let now = Some(MicroTime(Timestamp::now()));
    if spec.holder_identity.as_deref() != Some(identity) {
        spec.holder_identity = Some(identity.to_owned());
        spec.acquire_time = now.clone();
        spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
    }
    spec.lease_duration_seconds = Some(DURATION.as_secs() as i32);
    spec.renew_time = now;
}

#[cfg(test)]
mod tests {
    use super::*;

    fn renewed(holder: &str, second: i64) -> LeaseSpec {
        let renew_time = Some(MicroTime(Timestamp::from_second(second).unwrap()));
        LeaseSpec { holder_identity: Some(holder.into()), renew_time, ..LeaseSpec::default() }
    }

    #[test]
    fn a_released_lease_and_ones_own_are_taken_at_once() {
        for spec in [LeaseSpec::default(), renewed("", 1), renewed("me", 1)] {
            assert!(may_take(&spec, "me", &mut None, Instant::now()));
        }
    }

    #[test]
    fn a_held_lease_is_taken_only_after_it_stood_still_however_old_its_timestamp() {
        let (start, mut sighting) = (Instant::now(), None);
        assert!(!may_take(&renewed("other", 1), "me", &mut sighting, start));
        assert!(!may_take(&renewed("other", 2), "me", &mut sighting, start + DURATION));
        assert!(!may_take(&renewed("other", 2), "me", &mut sighting, start + DURATION + DEADLINE));
        assert!(may_take(&renewed("other", 2), "me", &mut sighting, start + DURATION * 2));
    }
}
