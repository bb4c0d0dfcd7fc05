//! A cluster's certificates, the same on both platforms: the operator's own, which it renews, and
//! those that the user supplies. No I/O and no clock: a platform stores and hands out what this decides.

mod keyring;
mod supplied;

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use shoal_api::tls::Serving;
use shoal_crds::{CacheClusterStatus, Tls};

pub use self::keyring::{CA_KEY, Keyring, NEXT_KEY};
pub use self::supplied::Offer;
use self::supplied::Supplied;
use crate::pki::PkiError;
use crate::status::condition;

const CONDITION: &str = "CertificatesValid";
/// The names by which a client reaches a node on its own host, or through a forwarded port.
pub const LOOPBACK_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// PEM text by name, as in a Secret or a folder.
pub type Files = BTreeMap<&'static str, String>;

#[derive(Clone)]
pub struct Certificates {
    pub keyring: Keyring,
    supplied: Supplied,
}

/// The condition `CertificatesValid`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub holds: bool,
    pub reason: &'static str,
    pub message: String,
}

/// What [`Certificates::tend`] found, and the reason and message of an Event for what it did.
pub struct Tended {
    pub verdict: Verdict,
    pub renewed: Option<(&'static str, String)>,
}

impl Certificates {
    /// `stored` gives back what [`Self::files`] gave.
    pub fn new(keyring: Keyring, stored: impl Fn(&str) -> Option<String>) -> Self {
        Self { keyring, supplied: Supplied::restore(stored) }
    }

    /// Takes what is usable of the `offer`, and at most one step of renewal. `trust` is the
    /// fingerprint of the CAs that all running nodes have loaded, if they agree.
    pub fn tend(
        &mut self,
        spec: &Tls,
        offer: &Offer,
        trust: Option<u64>,
        now: Duration,
    ) -> Result<Tended, PkiError> {
        let renewed = self.keyring.renew(&spec.renewal, trust, now)?;
        let problem = self.supplied.take(offer, now);
        let shown = match self.supplied.certificate() {
            Some(own) => format!("a supplied certificate that is valid until {}", date(own.pair.not_after)),
            None => {
                format!("the operator's certificate, valid until {}", date(self.keyring.serving().not_after))
            }
        };
        let (holds, reason, message) = if let Some(problem) = problem {
            (false, "CertificateIgnored", format!("{problem}; clients are still shown {shown}"))
        } else if self.keyring.is_held(&spec.renewal, now) {
            let advice = "restart any that are of an older release, or whose Secret is not refreshed";
            (
                false,
                "RenewalHeld",
                format!("the CA's renewal waits for nodes that have not loaded ca.crt: {advice}"),
            )
        } else {
            (true, "InForce", format!("clients are shown {shown}"))
        };
        Ok(Tended { verdict: Verdict { holds, reason, message }, renewed })
    }

    pub fn serving(&self) -> Serving {
        let pair = self.supplied.certificate().map_or(self.keyring.serving(), |own| &own.pair);
        let client_ca = self.supplied.client_ca().map(str::to_owned);
        Serving { certificate: pair.certificate.clone(), key: pair.key.clone(), client_ca }
    }

    /// What clients verify nodes with. `None` for a supplied certificate that came without its CA.
    pub fn ca_for_clients(&self) -> Option<String> {
        self.supplied.certificate().map_or_else(|| Some(self.keyring.bundle()), |own| own.ca.clone())
    }

    /// What the next operator needs to go on from here, apart from the nodes' certificate.
    pub fn files(&self) -> Files {
        self.keyring.files().into_iter().chain(self.supplied.files()).collect()
    }
}

impl Verdict {
    pub fn add_to(&self, status: &mut CacheClusterStatus) {
        status.conditions.retain(|condition| condition.type_ != CONDITION);
        let generation = status.observed_generation;
        status.conditions.push(condition(CONDITION, self.holds, self.reason, &self.message, generation));
    }
}

fn date(time: Duration) -> Timestamp {
    Timestamp::from_second(time.as_secs() as i64).unwrap_or(Timestamp::MAX)
}
