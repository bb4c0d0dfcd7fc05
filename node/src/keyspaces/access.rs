//! What a keyspace adds to a request: a verdict before the handler runs, and upkeep after it.

use std::sync::Arc;

use shoal_format::Keyring;
use shoal_map::Writes;
use shoal_resp::{Args, Reply};
use shoal_source::Source;
use shoal_store::{Attributes, Entry, Key};

use super::keyspace::Count;
use super::loads::{self, Purpose, Stage};
use super::through::Through;
use super::writes::{self, Route};
use super::{ABSENT, Keyspace, PENDING, STALE, Site};
use crate::commands::{Error, Flags, VnodeFn};
use crate::data::{self, Change, Slot};
use crate::encryption::NO_KEY;
use crate::routing::Request;
use crate::stats::Tally;

pub enum Verdict {
    Run,
    /// Run, and pass what it writes on to the source.
    Pass(Route),
    /// Run this handler instead.
    Substitute(VnodeFn),
    /// Run on the value that has expired.
    Stale,
    /// Until the key's load, or its write to the source, has ended.
    Wait,
    /// Not on this copy, or not until there is room.
    Decline,
    Refuse(Error),
}

/// Comes before [`admit`], and has a verdict only on a request that needs a key which this node lacks.
#[inline]
pub fn check_keys(
    keyspace: &Keyspace,
    can_seal: bool,
    site: &Site<'_, '_>,
    key: Key<'_>,
    request: &Request<'_>,
) -> Option<Verdict> {
    if !keyspace.rule.encrypted {
        return None;
    }
    let encryption = &site.node.encryption;
    if !site.is_primary() {
        // A new key may have reached the primary first.
        let needed = site.live(key, 0).filter(|entry| entry.kind() == data::SEALED);
        let needed = needed.and_then(|entry| Keyring::sealed_by(&entry.value()))?;
        return (!encryption.has(needed)).then_some(Verdict::Decline);
    }
    let stores =
        request.command.flags.has(Flags::GROWS) || (keyspace.source.is_some() && uses_value(request));
    let verdict = || if encryption.awaits_keys() { Verdict::Decline } else { Verdict::Refuse(NO_KEY) };
    (stores && !can_seal).then(verdict)
}

pub fn admit(
    keyspace: &Arc<Keyspace>,
    site: &mut Site<'_, '_>,
    key: Key<'_>,
    request: &Request<'_>,
    tally: &mut Tally,
) -> Verdict {
    if request.command.flags.has(Flags::GROWS)
        && keyspace.rule.max_entry_bytes.is_some()
        && let Err(error) = keyspace.check_size(bytes_after(request, site.live(key, 0)))
    {
        return Verdict::Refuse(error);
    }
    let Some(source) = &keyspace.source else { return Verdict::Run };
    if site.is_primary() {
        if let Some(Stage::Writing { .. }) = site.state.loads.stage(key.bytes) {
            return Verdict::Wait;
        }
        site.expire(key);
    } else if keyspace.rule.writes == Writes::Through && site.live(key, PENDING).is_some() {
        // The primary may yet undo it.
        return Verdict::Decline;
    }
    if request.command.flags.has(Flags::READ) {
        keyspace.learner.read();
    }
    let verdict = if !uses_value(request) {
        Verdict::Run
    } else if site.live(key, 0).or_else(|| site.live(key, ABSENT)).is_some() {
        hit(keyspace, source, site, key, request)
    } else if site.is_primary() {
        miss(keyspace, source, site, key, request, tally)
    } else {
        Verdict::Decline
    };
    match verdict {
        Verdict::Run if request.command.flags.has(Flags::WRITE) => {
            writes::admit(keyspace, site, key, request)
        }
        other => other,
    }
}

fn hit(
    keyspace: &Arc<Keyspace>,
    source: &Arc<Source>,
    site: &mut Site<'_, '_>,
    key: Key<'_>,
    request: &Request<'_>,
) -> Verdict {
    match site.state.loads.stage(key.bytes) {
        Some(Stage::Landed) if matches!(request.command.name, "get" | "mget") => {
            return Verdict::Substitute(collect);
        }
        Some(_) => {}
        None => {
            site.node.warmer.found(site.node, key);
            let is_due = |entry: Entry<'_>| is_due_for_refresh(keyspace, source, &entry, site.now_ms);
            if site.live(key, 0).is_some_and(is_due)
                && site.live(key, PENDING).is_none()
                && site.is_primary()
                && source.check().is_ok()
            {
                loads::start(keyspace, source, site, key, Purpose::Refresh);
            }
        }
    }
    Verdict::Run
}

fn miss(
    keyspace: &Arc<Keyspace>,
    source: &Arc<Source>,
    site: &mut Site<'_, '_>,
    key: Key<'_>,
    request: &Request<'_>,
    tally: &mut Tally,
) -> Verdict {
    if writes::restore(keyspace, source, site, key) {
        return Verdict::Run;
    }
    let reads = !request.command.flags.has(Flags::WRITE);
    let error = match site.state.loads.stage(key.bytes) {
        Some(Stage::Running) => {
            // A load that warming began has been nobody's miss yet.
            if site.node.warmer.overtaken(site.node, key) && reads {
                site.table.read(key, site.now_ms);
                tally.misses += 1;
            }
            return Verdict::Wait;
        }
        Some(Stage::Writing { .. }) => return Verdict::Wait,
        Some(Stage::Aside(wanted)) => {
            wanted.notify_one();
            return Verdict::Wait;
        }
        Some(Stage::Failed { error, allows_stale: false }) => return Verdict::Refuse(error.clone()),
        Some(Stage::Failed { error, .. }) => error.clone(),
        Some(Stage::Landed) | None => match source.check() {
            Err(failure) => keyspace.load_error(&failure),
            Ok(()) => {
                if !loads::start(keyspace, source, site, key, Purpose::Miss) {
                    return Verdict::Decline;
                }
                site.node.warmer.missed(site.node, key);
                if reads {
                    site.table.read(key, site.now_ms);
                    tally.misses += 1;
                }
                return Verdict::Wait;
            }
        },
    };
    if reads && site.live(key, STALE).is_some() {
        keyspace.count(Count::StaleReads);
        return Verdict::Stale;
    }
    Verdict::Refuse(error)
}

/// The chance rises from none to all over the last part of the TTL, so that a key which is read
/// often never expires, and keys that were loaded together are not refreshed together.
fn is_due_for_refresh(keyspace: &Keyspace, source: &Source, entry: &Entry<'_>, now_ms: u64) -> bool {
    // Only a value that was loaded has a cost, unless a client gave it one.
    let (Some(ttl), Some(at_ms), Some(_)) = (keyspace.ttl(), entry.expires_at_ms(), entry.cost_ms()) else {
        return false;
    };
    let (left_ms, window_ms) =
        ((at_ms - now_ms) as f64, 1000.0 * ttl.as_secs_f64() * source.rule.early_refresh);
    left_ms < window_ms && left_ms < window_ms * fastrand::f64()
}

/// `GET` for the client whose miss set off the load. It was counted then, and a second use would
/// make eviction take a key that was read once for one that is read often.
fn collect(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    slot.reply_peeked(reply)?;
    slot.loads.forget(slot.key.bytes);
    Ok(())
}

/// After a write has run, and as a part of it. Returns what is left to do if it goes through.
pub fn conclude(
    keyspace: &Arc<Keyspace>,
    slot: &mut Slot<'_>,
    request: &Request<'_>,
    route: Option<Route>,
) -> Option<Box<Through>> {
    if keyspace.source.is_some() && (slot.changed || removes(request)) {
        // What the source said before this write must not be stored, or served, after it.
        slot.loads.forget(slot.key.bytes);
        keyspace.learner.written(slot.key.hash);
        for db in [STALE, ABSENT] {
            if slot.table.get(Key { db, ..slot.key }).is_some() {
                slot.change_in(db, Change::Remove);
            }
        }
    }
    if keyspace.source.is_some() && route.is_none() && slot.changed {
        forget_cost(slot, request);
    }
    // Before the default TTL, which is the cache's own.
    let through = route.and_then(|route| writes::record(keyspace, slot, request, route));
    if slot.changed
        && !matches!(request.command.name, "persist" | "getex" | "key.import")
        && let Some(at_ms) = keyspace.deadline(slot.now_ms)
        && slot.peek().is_some_and(|entry| entry.expires_at_ms().is_none())
    {
        slot.set_expiry(Some(at_ms));
    }
    through
}

/// A value that only the cache has must not be refreshed, and its cost would mark it as loaded.
fn forget_cost(slot: &mut Slot<'_>, request: &Request<'_>) {
    let modifies = request.command.flags.has(Flags::LOADS) && request.command.name != "getex";
    if let Some(entry) =
        slot.peek().filter(|entry| modifies && data::is_string(entry) && entry.cost_ms().is_some())
    {
        let (value, attributes) =
            (entry.value().into_owned(), Attributes { cost_ms: None, ..entry.attributes() });
        slot.change(Change::Put { value: &value, attributes });
    }
}

fn uses_value(request: &Request<'_>) -> bool {
    let is_conditional = |word: &[u8]| {
        ["nx", "xx", "get", "ifeq"].iter().any(|option| word.eq_ignore_ascii_case(option.as_bytes()))
    };
    request.command.flags.has(Flags::LOADS)
        || (request.command.name == "set" && request.args.from(3).any(is_conditional))
}

/// These count even when the cache does not have the key.
fn removes(request: &Request<'_>) -> bool {
    matches!(
        request.command.name,
        "del" | "unlink" | "key.clear" | "key.drop" | "key.invalidate" | "key.evict"
    )
}

/// At most how large a write makes its value. Handlers that lengthen a string check for themselves.
fn bytes_after(request: &Request<'_>, entry: Option<Entry<'_>>) -> usize {
    match request.command.name {
        "set" | "mset" | "setnx" | "getset" => request.args[2].len(),
        "setex" | "psetex" => request.args[3].len(),
        "key.import" | "key.merge" => 0,
        _ if request.command.flags.has(Flags::LOADS) => 0,
        _ => {
            let held = entry.filter(|entry| !data::is_string(entry)).map_or(0, |entry| entry.bytes());
            held as usize + request.args.from(2).map(<[u8]>::len).sum::<usize>()
        }
    }
}
