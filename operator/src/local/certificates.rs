//! `dev` as the keeper of a cluster's certificates, with the data directory in place of Secrets.

use anyhow::Context;
use shoal_api::tls::{CA_FILE, Credentials, Serving};
use shoal_crds::{Secrets, Tls};
use tokio::sync::watch;

use super::console;
use super::directory::Directory;
use super::manifest::Manifest;
use super::platform::Local;
use crate::certificates::{CA_KEY, Certificates, Keyring, LOOPBACK_NAMES, Offer};
use crate::channel;
use crate::clock::unix_time;

pub struct Keeper {
    certificates: Certificates,
    /// What the offer was read from.
    source: Option<(Tls, Secrets)>,
    offer: Offer,
    pub credentials: Credentials,
    pub serving: watch::Sender<Option<Serving>>,
    /// So that a directory which cannot be written is reported once.
    failing: bool,
}

impl Keeper {
    /// Goes on with the CA of any earlier run.
    pub fn open(directory: &Directory, spec: &Tls) -> anyhow::Result<Self> {
        let (stored, names) = (directory.load_keyring()?, LOOPBACK_NAMES.map(String::from).into());
        let keyring = if stored.contains_key(CA_FILE) && stored.contains_key(CA_KEY) {
            Keyring::restore(|name| stored.get(name).cloned(), names, unix_time())
                .with_context(|| format!("delete {CA_FILE} and {CA_KEY} from {directory} to get a new CA"))?
        } else {
            Keyring::generate(names, &spec.renewal, unix_time())?
        };
        directory.store_keyring(&keyring)?;
        let (credentials, certificates) = (keyring.operator(), Certificates::new(keyring, |_| None));
        let (source, offer, serving, failing) = Default::default();
        Ok(Self { certificates, source, offer, credentials, serving, failing })
    }

    pub fn tend(&mut self, manifest: &Manifest, platform: &Local) {
        let (spec, secrets) = (&manifest.spec().tls, manifest.secrets());
        if self.source.as_ref().is_none_or(|source| (&source.0, &source.1) != (spec, secrets)) {
            self.offer = Offer::read(spec, |key| secrets.get(key));
            self.source = Some((spec.clone(), secrets.clone()));
        }
        let outcome = self.renew(spec, platform);
        if let (false, Err(error)) = (self.failing, &outcome) {
            console::warn("RenewalFailed", format!("{error:#}"));
        }
        self.failing = outcome.is_err();
    }

    fn renew(&mut self, spec: &Tls, platform: &Local) -> anyhow::Result<()> {
        let trust = platform.supervised.borrow().as_ref().and_then(|status| status.trust);
        let mut next = self.certificates.clone();
        let tended = next.tend(spec, &self.offer, trust, unix_time())?;
        if let Some((reason, message)) = tended.renewed {
            platform.store_keyring(&next.keyring)?;
            self.credentials.replace(&next.keyring.operator());
            console::note(reason, message);
        }
        channel::set(&self.serving, Some(next.serving()));
        self.certificates = next;
        platform.set_verdict(tended.verdict);
        Ok(())
    }
}
