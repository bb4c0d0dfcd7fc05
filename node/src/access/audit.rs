//! The log lines about admin commands and refused access. What a client sent appears only quoted and
//! escaped, and only where it cannot be a password or a value.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use shoal_resp::Args;

use super::pace::Pace;
use super::refusals::Refusal;
use crate::client::{Client, Session};
use crate::clock;
use crate::commands::Command;
use crate::messaging::Parameter;

/// For each kind of line and each user, so that a flood of one hides no other.
const LINES: Pace = Pace { burst: 100, interval: Duration::from_millis(100) };
const SHOWN_WORDS: usize = 8;
const SHOWN_WORD_BYTES: usize = 128;
const NOBODY: &str = "(none)";

#[derive(Default)]
pub struct Audit(Mutex<BTreeMap<(&'static str, String), Budget>>);

#[derive(Default)]
struct Budget {
    paid_at: Duration,
    omitted: u64,
}

impl Audit {
    pub(super) fn admin_command(&self, session: &Session, command: &Command, args: Args<'_>) {
        let user = session.client.login.name();
        if self.has_room(command.name, &user) {
            let (client, db, name) = (session.client.address(), session.db, command.name);
            let arguments = quote(&harmless_words(command, args).join(&b' '), usize::MAX);
            tracing::info!(%client, %user, db, command = %name, %arguments, "audit: admin command");
        }
    }

    pub(super) fn refusal(&self, client: &Client, refusal: &Refusal, command: &str) {
        let Refusal { reason, object, user, .. } = refusal;
        if self.has_room(reason, user) {
            let (client, object) = (client.address(), quote(object, usize::MAX));
            tracing::warn!(%client, %user, %reason, %command, %object, "audit: refused");
        }
    }

    /// A command from a client that has not logged in.
    pub(super) fn stranger(&self, client: &Client, command: &str) {
        if self.has_room("noauth", NOBODY) {
            let client = client.address();
            tracing::warn!(%client, user = %NOBODY, reason = %"noauth", %command, "audit: refused");
        }
    }

    /// A call on the peer port that is the operator's alone.
    pub fn impostor(&self, call: &str, why: &str) {
        if self.has_room("peer", NOBODY) {
            let why = quote(why.as_bytes(), SHOWN_WORD_BYTES);
            tracing::warn!(reason = %"peer", %call, %why, "audit: refused");
        }
    }

    pub fn bad_certificate(&self, client: Option<SocketAddr>, why: &str) {
        if self.has_room("certificate", NOBODY) {
            let client = client.map(|address| address.to_string()).unwrap_or_default();
            let why = quote(why.as_bytes(), SHOWN_WORD_BYTES);
            tracing::warn!(%client, reason = %"certificate", %why, "audit: refused");
        }
    }

    fn has_room(&self, kind: &'static str, user: &str) -> bool {
        let (mut budgets, now) = (self.0.lock(), clock::uptime());
        let budget = budgets.entry((kind, user.to_owned())).or_default();
        let has_room = LINES.wait(budget.paid_at, now).is_zero();
        if has_room {
            LINES.spend(&mut budget.paid_at, now);
        } else {
            budget.omitted += 1;
        }
        has_room
    }

    /// Says how many lines were left out, and forgets the budgets that are whole again.
    pub(super) fn settle(&self) {
        let now = clock::uptime();
        self.0.lock().retain(|(kind, user), budget| {
            let lines = std::mem::take(&mut budget.omitted);
            if lines > 0 {
                tracing::warn!(%user, %kind, lines, "audit: left out");
            }
            budget.paid_at > now
        });
    }
}

/// The start of a client's text, fit for a log line.
pub fn quote(text: &[u8], max_bytes: usize) -> String {
    format!("\"{}\"", text[..text.len().min(max_bytes)].escape_ascii())
}

/// None of a command that is not listed here.
fn harmless_words<'a>(command: &Command, args: Args<'a>) -> Vec<&'a [u8]> {
    let words = args.from(1 + usize::from(command.name.contains('|'))).take(SHOWN_WORDS);
    let words: Vec<&[u8]> = words.map(|word| &word[..word.len().min(SHOWN_WORD_BYTES)]).collect();
    let is_parameter =
        |name: &[u8]| Parameter::ALL.iter().any(|known| name.eq_ignore_ascii_case(known.name().as_bytes()));
    match command.name {
        "config|set" => words.chunks(2).filter(|pair| is_parameter(pair[0])).flatten().copied().collect(),
        "config|get" | "swapdb" | "client|kill" | "client|unblock" | "acl|log" => words,
        name if name.starts_with("shoal.invalidate|") || name.starts_with("shoal.deadletters|") => words,
        _ => Vec::new(),
    }
}
