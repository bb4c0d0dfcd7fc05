//! Logging a connection in, and refusing what its user may not do.

use std::time::Duration;

use shoal_map::Rights;
use shoal_resp::Args;

use super::needs::{self, Lack, Need, Object};
use super::refusals::Refusal;
use super::user::User;
use crate::client::{Caller, Session};
use crate::commands::{Command, Error, Flags};
use crate::limits::UNAUTHENTICATED;
use crate::stats::Counter;

const NO_AUTH: Error = Error::fixed("NOAUTH Authentication required.");
const WRONG_PASSWORD: Error = Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");
const THROTTLED: Error = Error::fixed("ERR too many logins from this address have failed; try again later");
/// For its turn, after other attempts have failed.
const LOGIN_PATIENCE: Duration = Duration::from_secs(10);
/// Of a key or a channel, in errors and logs.
const SHOWN_BYTES: usize = 128;
/// What is given for a name that no user has may be a password in the wrong place.
const UNKNOWN_USER: &str = "(unknown)";

impl Session {
    /// For a client that has proved in another way who it is. Fails if there is no such user.
    pub fn log_in_as(&mut self, name: &str) -> Result<(), Error> {
        let found = self.node.access.users.log_in_unasked(&self.client, name.as_bytes());
        self.conclude_login(found, UNKNOWN_USER)
    }

    /// A failure leaves the connection the user that it was.
    fn conclude_login(&mut self, succeeded: bool, shown_name: &str) -> Result<(), Error> {
        if succeeded {
            self.authenticated = true;
            return Ok(());
        }
        self.node.stats.add(Counter::FailedLogins, 1);
        let (object, user) = (b"AUTH".to_vec(), shown_name.to_owned());
        self.record(Refusal { reason: "auth", context: "toplevel", object, user }, "auth");
        Err(WRONG_PASSWORD)
    }

    fn record(&self, refusal: Refusal, command: &str) {
        self.node.access.audit.refusal(&self.client, &refusal, command);
        self.node.access.refusals.add(&self.client, refusal);
    }

    #[cold]
    pub fn refuse_stranger(&self, command: &Command) -> Error {
        self.node.stats.add(Counter::RefusedCommands, 1);
        self.node.access.audit.stranger(&self.client, command.name);
        NO_AUTH
    }

    /// For a command that is about to run.
    pub fn audit(&self, command: &Command, args: Args<'_>) {
        if Need::of(command).is_admin() {
            self.node.access.audit.admin_command(self, command, args);
        }
    }
}

impl Caller {
    pub async fn log_in(&mut self, name: &[u8], password: &[u8]) -> Result<(), Error> {
        let (node, client) = (self.session.node, self.session.client.clone());
        let users = &node.access.users;
        let shown_name = str::from_utf8(name).ok().filter(|_| users.exists(name)).unwrap_or(UNKNOWN_USER);
        let address = client.address();
        let source = (address.rsplit_once(':').map(|(host, _)| host), shown_name);
        let attempt = || {
            password.len() <= UNAUTHENTICATED.argument_bytes && users.log_in(node, &client, name, password)
        };
        // A transaction holds locks, and cannot wait.
        let mut patience = if self.nested { Duration::ZERO } else { LOGIN_PATIENCE };
        loop {
            match node.access.throttle.run(source, attempt) {
                Ok(succeeded) => return self.session.conclude_login(succeeded, shown_name),
                Err(wait) if wait > patience || client.is_closing() => {
                    return self.session.conclude_login(false, shown_name).map_err(|_| THROTTLED);
                }
                Err(wait) => {
                    patience -= wait;
                    tokio::time::sleep(wait).await;
                }
            }
        }
    }

    /// Whether the connection's user may run a command, as far as its declaration tells.
    #[inline]
    pub fn permit(&self, command: &'static Command, args: Args<'_>) -> Result<(), Error> {
        if self.session.client.login.is_unrestricted() { Ok(()) } else { self.permit_some(command, args) }
    }

    #[inline(never)]
    fn permit_some(&self, command: &'static Command, args: Args<'_>) -> Result<(), Error> {
        match self.session.client.login.with_user(|user| needs::check(user, command, args)) {
            Some(outcome) => outcome.map_err(|lack| self.refuse(command.name, &lack)),
            None if command.flags.has(Flags::NO_AUTH) => Ok(()),
            None => Err(self.session.refuse_stranger(command)),
        }
    }

    /// For a key that a command does not declare, or for all keys that begin with it.
    pub fn require(&self, command: &str, rights: Rights, key: &[u8]) -> Result<(), Error> {
        let check = |user: &User| needs::check_key(user, rights, key);
        let outcome = self.session.client.login.with_user(check).ok_or(NO_AUTH)?;
        outcome.map_err(|lack| self.refuse(command, &lack))
    }

    #[cold]
    fn refuse(&self, command: &str, lack: &Lack<'_>) -> Error {
        let (session, object) = (&self.session, &lack.name[..lack.name.len().min(SHOWN_BYTES)]);
        let (verb, reason) = match lack.object {
            Object::Command => ("run", "command"),
            Object::Key => ("access", "key"),
            Object::Channel => ("access", "channel"),
        };
        let context = match self.nested || session.transaction.is_some() {
            true if session.node.scripts.running.has(session.client.id) => "lua",
            true => "multi",
            false => "toplevel",
        };
        let (user, name, rights) = (session.client.login.name(), object.escape_ascii(), lack.rights.name());
        let text = format!(
            "NOPERM User {user} has no permissions to {verb} the '{name}' {reason}: it needs {rights}"
        );
        session.node.stats.add(Counter::RefusedCommands, 1);
        session.record(Refusal { reason, context, object: object.to_vec(), user }, command);
        Error::new(text)
    }
}
