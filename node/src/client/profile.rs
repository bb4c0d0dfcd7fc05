//! What other connections can see of a client. Its own task copies it from the session.

use std::time::Duration;

use shoal_resp::Protocol;

use super::{Client, Session};
use crate::clock;
use crate::messaging::{Kind, Mode};

#[derive(Debug, Default)]
pub struct Profile {
    pub address: String,
    pub local_address: String,
    /// In Unix time.
    pub connected_at: Duration,
    pub library_name: String,
    pub library_version: String,
    pub no_evict: bool,
    /// It has begun to speak, and not in TLS.
    pub plaintext: bool,
    /// The common name of the certificate that it has shown.
    pub certified: Option<String>,
    name: Option<String>,
    db: u8,
    protocol: Protocol,
    /// By [`Kind`].
    subscriptions: [usize; 3],
    queued: Option<usize>,
    /// Where invalidations go, with zero for the client itself.
    pub tracking: Option<u64>,
    broadcast: bool,
    monitoring: bool,
}

impl Profile {
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}

impl Session {
    pub fn update_profile(&mut self) {
        self.profile_outdated = false;
        let profile = &mut *self.client.profile.lock();
        profile.name.clone_from(&self.name);
        (profile.db, profile.protocol, profile.monitoring) = (self.db, self.protocol, self.monitoring);
        profile.subscriptions = Kind::ALL.map(|kind| self.subscriptions(kind).map_or(0, |names| names.len()));
        profile.queued = self.transaction.as_ref().map(|transaction| transaction.queued());
        let options = self.tracking.as_ref().map(|tracking| tracking.options.read());
        profile.tracking = options.as_ref().map(|options| options.redirect.unwrap_or(0));
        profile.broadcast = options.is_some_and(|options| matches!(options.mode, Mode::Broadcast(_)));
    }
}

impl Client {
    pub fn address(&self) -> String {
        self.profile.lock().address.clone()
    }

    /// Its line in `CLIENT LIST`.
    pub fn describe(&self, profile: &Profile) -> String {
        let letters = [
            ('O', profile.monitoring),
            ('P', profile.is_subscribed()),
            ('x', profile.queued.is_some()),
            ('b', self.is_blocked()),
            ('t', profile.tracking.is_some()),
            ('B', profile.broadcast),
            ('c', self.is_closing()),
            ('e', profile.no_evict),
        ];
        let flags: String =
            letters.into_iter().filter_map(|(letter, holds)| holds.then_some(letter)).collect();
        let since = |then: Duration| clock::unix_time().saturating_sub(then).as_secs();
        let (active_at, command) = self.last_activity();
        let [channels, patterns, shards] = profile.subscriptions;
        format!(
            "id={} addr={} laddr={} name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} ssub={shards} \
             multi={} cmd={} user={} redir={} resp={} lib-name={} lib-ver={}\n",
            self.id,
            profile.address,
            profile.local_address,
            profile.name.as_deref().unwrap_or_default(),
            since(profile.connected_at),
            since(active_at.max(profile.connected_at)),
            if flags.is_empty() { "N" } else { &flags },
            profile.db,
            profile.queued.map_or(-1, |count| count as i64),
            command.map_or("NULL", |command| command.name),
            self.login.name(),
            profile.tracking.map_or(-1, |id| id as i64),
            if profile.protocol == Protocol::Resp3 { 3 } else { 2 },
            profile.library_name,
            profile.library_version,
        )
    }
}
