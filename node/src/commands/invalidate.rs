//! `SHOAL.INVALIDATE`: drops what the cache knows of keys, and leaves their source alone.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::{NodeSet, Position, Vnode, vnode_of};
use shoal_resp::{Args, Reply};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::server::replicas_holding;
use super::sweep::{self, Sweep, check_pattern, count_each};
use super::{Command, Error, Flags, is};
use crate::access::quote;
use crate::client::{Caller, Port, Session};
use crate::data::Slot;
use crate::keyspaces::{ABSENT, STALE};
use crate::regions::{self, Invalidation};
use crate::{glob, hot, routing};

pub const COMMANDS: &[Command] = &[
    Command::container("shoal.invalidate"),
    Command::task("shoal.invalidate|key", -3, Flags::WRITE, |caller, args, reply| {
        Box::pin(by_key(caller, args, reply))
    })
    .keys_at(2, 2, 1),
    Command::task("shoal.invalidate|pattern", -3, Flags::ADMIN_NO_MULTI, |caller, args, reply| {
        Box::pin(by_pattern(caller, args, reply))
    }),
    Command::on_key("key.invalidate", 2, Flags::INTERNAL.and(Flags::WRITE), key_invalidate),
    // The same, but other regions do not hear of it.
    Command::on_key("key.evict", 2, Flags::INTERNAL.and(Flags::WRITE), key_invalidate),
    Command::internal("vnode.doomed", 3, Flags::PRIMARY_READ, vnode_doomed),
];

const REASON_BYTES: usize = 1024;
/// A longer key is cut short in the log.
const LOGGED_BYTES: usize = 1024;
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Patterns that this node works on in the background.
static BACKGROUND: Semaphore = Semaphore::const_new(8);

const BUSY: Error = Error::fixed("BUSY this node is working on too many patterns; try again, or use SYNC");
const UNCONFIRMED: Error =
    Error::fixed("UNCERTAIN the primaries have dropped the keys, but a replica has not confirmed it");

/// What a client asked for.
struct Order {
    client: String,
    user: String,
    db: u8,
    /// `key` or `pattern`.
    by: &'static str,
    target: Vec<u8>,
    waits: bool,
    reason: Vec<u8>,
}

impl Order {
    fn parse(session: &Session, by: &'static str, args: Args<'_>) -> Result<Self, Error> {
        let (mut waits, mut reason, mut words) = (true, &b""[..], args.from(3));
        while let Some(word) = words.next() {
            if is(word, "sync") || is(word, "async") {
                waits = is(word, "sync");
            } else {
                reason = words.next().filter(|_| is(word, "reason")).ok_or(Error::SYNTAX)?;
            }
        }
        if reason.len() > REASON_BYTES {
            return Err(Error::new(format!("ERR a reason may have at most {REASON_BYTES} bytes")));
        }
        let client = session.client.address();
        let user = session.client.login.name();
        Ok(Self {
            client,
            user,
            db: session.db,
            by,
            target: args[2].to_vec(),
            waits,
            reason: reason.to_vec(),
        })
    }

    fn audit(&self, outcome: &Result<usize, Error>) {
        let (target, reason) = (quote(&self.target, LOGGED_BYTES), quote(&self.reason, LOGGED_BYTES));
        let (client, user, db, by) = (&self.client, &self.user, self.db, self.by);
        match outcome {
            Ok(keys) => tracing::info!(%client, %user, db, %by, %target, %reason, keys, "audit: invalidated"),
            Err(error) => {
                tracing::warn!(%client, %user, db, %by, %target, %reason, ?error, "audit: not invalidated")
            }
        }
    }

    /// A transaction does not wait for other regions, since it keeps its vnodes locked.
    async fn pass_on(&self, caller: &mut Caller, outcome: Result<usize, Error>) -> Result<usize, Error> {
        let what = Invalidation { db: self.db, by_pattern: self.by == "pattern", target: &self.target };
        let waits = self.waits && !caller.nested;
        let passed = regions::invalidate(caller, what, waits).await;
        outcome.and_then(|count| passed.map(|()| count))
    }

    fn answer(&self, outcome: Result<usize, Error>, reply: &mut Reply<'_>) -> Result<(), Error> {
        self.audit(&outcome);
        outcome.map(|count| if self.waits { reply.count(count) } else { reply.ok() })
    }
}

async fn by_key(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let order = Order::parse(&caller.session, "key", args)?;
    let outcome = drop_key(caller, "key.invalidate", &order.target, order.waits).await;
    order.answer(order.pass_on(caller, outcome).await, reply)
}

/// Carries out what a client of another region asked for.
pub async fn invalidate_for_region(
    caller: &mut Caller,
    region: &str,
    what: Invalidation<'_>,
) -> Result<(), Error> {
    let Invalidation { db, by_pattern, target } = what;
    caller.session.db = db;
    let (by, outcome) = if by_pattern {
        check_pattern(target)?;
        ("pattern", drop_matches(caller, "key.evict", target).await)
    } else {
        ("key", drop_key(caller, "key.evict", target, true).await)
    };
    let (client, user) = (format!("region:{region}"), String::new());
    Order { client, user, db, by, target: target.to_vec(), waits: true, reason: Vec::new() }.audit(&outcome);
    outcome.map(drop)
}

async fn drop_key(caller: &mut Caller, command: &str, key: &[u8], waits: bool) -> Result<usize, Error> {
    let mut outcome = count_each(caller, command, &[key.to_vec()]).await;
    if waits && outcome.is_ok() {
        outcome = reach_replicas(caller, &BTreeSet::from([vnode_of(key)])).await.and(outcome);
        hot::recall(caller.session.node, caller.session.db, Some(key)).await;
    }
    outcome
}

async fn by_pattern(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    check_pattern(&args[2])?;
    let (node, order) = (caller.session.node, Order::parse(&caller.session, "pattern", args)?);
    if order.waits {
        let outcome = drop_matches(caller, "key.invalidate", &order.target).await;
        return order.answer(order.pass_on(caller, outcome).await, reply);
    }
    let turn = BACKGROUND.try_acquire().map_err(|_| BUSY)?;
    // A client of its own, so that it goes on after this one has left.
    let client = node.clients.admit(node).ok_or(BUSY)?;
    let mut session = Session::new(node, client.clone(), Port::Plain);
    (session.db, session.name) = (order.db, Some("shoal.invalidate".to_owned()));
    session.update_profile();
    tokio::spawn(async move {
        let mut caller = Caller::new(session);
        let outcome = drop_matches(&mut caller, "key.invalidate", &order.target).await;
        order.audit(&order.pass_on(&mut caller, outcome).await);
        node.clients.remove(&client);
        drop(turn);
    });
    reply.ok();
    Ok(())
}

/// Returns how many keys had a value.
async fn drop_matches(caller: &mut Caller, command: &str, pattern: &[u8]) -> Result<usize, Error> {
    let (mut sweep, mut count, mut written) = (Sweep::new("vnode.doomed", pattern), 0, BTreeSet::new());
    while let Some(keys) = sweep.next(caller).await? {
        written.extend(keys.iter().map(|key| vnode_of(key)));
        count += count_each(caller, command, &keys).await?;
    }
    hot::recall(caller.session.node, caller.session.db, None).await;
    reach_replicas(caller, &written).await.map(|()| count)
}

/// Returns once this node's writes to `vnodes` are on every replica within reach. One that is out of
/// reach stops answering reads by itself.
async fn reach_replicas(caller: &mut Caller, vnodes: &BTreeSet<Vnode>) -> Result<(), Error> {
    let (node, start) = (caller.session.node, Instant::now());
    let Some(cluster) = &node.cluster else { return Ok(()) };
    let mut writes: Vec<(Vnode, Position)> =
        vnodes.iter().map(|vnode| (*vnode, node.store.lock(*vnode).parts().1.written)).collect();
    loop {
        let (map, within_reach) = (cluster.map(), cluster.peers.reachable() | NodeSet::of(cluster.me()));
        let mut by_replicas = BTreeMap::<usize, Vec<(Vnode, Position)>>::new();
        for (vnode, position) in writes.drain(..) {
            let replicas = map.vnodes.get(vnode.index()).map_or(0, |it| (it.replicas & within_reach).len());
            by_replicas.entry(replicas).or_default().push((vnode, position));
        }
        for (replicas, some) in by_replicas {
            if replicas_holding(caller, &some).await < replicas as i64 {
                writes.extend(some);
            }
        }
        if writes.is_empty() {
            return Ok(());
        }
        if start.elapsed() > node.hold_limit() {
            return Err(UNCONFIRMED);
        }
        tokio::time::sleep((start.elapsed() / 8).max(POLL_INTERVAL)).await;
    }
}

/// A keyspace drops the rest of what it knows of the key, as it does after any write.
fn key_invalidate(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    super::keys::del(slot, args, reply)?;
    // A client may have kept a value, or its absence, for longer than this node has.
    slot.changed = true;
    Ok(())
}

/// It also forgets the loads of keys that match, which may have read what is being invalidated.
fn vnode_doomed(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let db = slot.key.db;
    if routing::number(&args[1])? == 0 && db == 0 {
        slot.loads.forget_where(|key| glob::matches(&args[2], key));
    }
    sweep::answer(slot, args, reply, |entry| {
        entry.db() == db || (db == 0 && matches!(entry.db(), STALE | ABSENT))
    })
}
