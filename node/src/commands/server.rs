//! Commands that span vnodes: the whole cluster on the plain port, and this node's primaries on
//! the cluster port. Also `WAIT` and `TIME`.

use std::time::Duration;

use shoal_map::{Epoch, Offset, Position, Vnode};
use shoal_resp::{Args, Reply, parse_integer};
use tokio::time::Instant;

use super::{Command, Error, Flags, database, integer, is};
use crate::client::{Caller, Port, Words};
use crate::clock;
use crate::data::{Change, Slot};
use crate::limits::DATABASES;
use crate::node::all_vnodes;
use crate::routing::{self, Merge};

const FLUSH: Flags = Flags::WRITE.and(Flags::EVERY_KEY);
pub const SURVEY: Flags = Flags::READ.and(Flags::IGNORES_HOLD);

pub const COMMANDS: &[Command] = &[
    Command::task("dbsize", 1, Flags::READ, |caller, _, reply| {
        Box::pin(everywhere(caller, &[b"vnode.size"], Merge::Sum, reply))
    }),
    Command::task("flushdb", -1, FLUSH, |caller, args, reply| Box::pin(flush(caller, args, b"db", reply))),
    Command::task("flushall", -1, FLUSH, |caller, args, reply| Box::pin(flush(caller, args, b"all", reply))),
    Command::task("swapdb", 3, FLUSH, |caller, args, reply| Box::pin(swapdb(caller, args, reply))),
    Command::task("wait", 3, Flags::BLOCKS, |caller, args, reply| Box::pin(wait(caller, args, reply))),
    Command::session("time", 1, Flags::SCRIPTABLE, |_, _, reply| time(reply)),
    Command::internal("vnode.size", 1, SURVEY, vnode_size),
    Command::internal("vnode.flush", 2, Flags::WRITE, vnode_flush),
    Command::internal("vnode.swap", 2, Flags::WRITE, vnode_swap),
    Command::internal("vnode.replicas", 3, SURVEY.and(Flags::PRIMARY), vnode_replicas),
];

/// Vnodes are asked this many at a time, with other clients served in between.
pub const VNODES_AT_ONCE: usize = 1024;
const WAIT_INTERVAL: Duration = Duration::from_millis(1);
const MAX_WAIT_INTERVAL: Duration = Duration::from_millis(50);

pub fn in_scope(caller: &Caller, vnode: Vnode) -> bool {
    let session = &caller.session;
    session.port == Port::Plain || session.node.cluster.as_ref().is_none_or(|cluster| cluster.leads(vnode))
}

async fn everywhere(
    caller: &mut Caller,
    words: &[&[u8]],
    merge: Merge,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let vnodes: Vec<Vnode> = all_vnodes().filter(|vnode| in_scope(caller, *vnode)).collect();
    let mut parts = vec![if merge == Merge::Sum { b":0\r\n".to_vec() } else { b"+OK\r\n".to_vec() }];
    let words = &Words::new(words);
    for some in vnodes.chunks(VNODES_AT_ONCE) {
        let part = caller.on_vnodes(some.iter().map(|vnode| (*vnode, words)), merge).await;
        if part.starts_with(b"-") {
            reply.raw(&part);
            return Ok(());
        }
        parts.push(part);
        tokio::task::yield_now().await;
    }
    let mut merged = Vec::new();
    merge.write(parts.iter().map(Vec::as_slice), &mut merged);
    reply.raw(&merged);
    Ok(())
}

fn vnode_size(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.count(slot.table.len_in(slot.key.db) as usize);
    Ok(())
}

async fn flush(
    caller: &mut Caller,
    args: Args<'_>,
    scope: &[u8],
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    if args.len() > 2 || args.get(1).is_some_and(|mode| !is(mode, "sync") && !is(mode, "async")) {
        return Err(Error::SYNTAX);
    }
    let vnodes = all_vnodes().filter(|vnode| in_scope(caller, *vnode)).collect();
    caller.lock_vnodes(vnodes).await?;
    let outcome = everywhere(caller, &[b"vnode.flush", scope], Merge::First, reply).await;
    routing::inform_nodes(caller.session.node, &[b"node.flushed"]).await;
    outcome
}

fn vnode_flush(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    slot.flush(&args[1] == b"all");
    reply.ok();
    Ok(())
}

async fn swapdb(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if caller.session.port == Port::Cluster {
        return Err(Error::fixed("ERR SWAPDB is not allowed in cluster mode"));
    }
    let index = |at: usize, place: &str| {
        let number = parse_integer(&args[at]).and_then(|number| i32::try_from(number).ok());
        number.ok_or_else(|| Error::new(format!("ERR invalid {place} DB index")))
    };
    let (first, second) = (index(1, "first")?, index(2, "second")?);
    let (first, second) = (database(first)?, database(second)?);
    caller.lock_vnodes(all_vnodes().collect()).await?;
    let outcome = everywhere(caller, &[b"vnode.swap", &[first, second]], Merge::First, reply).await;
    routing::inform_nodes(caller.session.node, &[b"node.flushed"]).await;
    outcome
}

fn vnode_swap(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let &[first @ ..DATABASES, second @ ..DATABASES] = &args[1] else { return Err(Error::SYNTAX) };
    if first != second {
        slot.change(Change::SwapDatabases { pair: [first, second] });
        if first == 0 || second == 0 {
            slot.forget_sources();
            slot.node.encryption.recount();
        }
    }
    reply.ok();
    Ok(())
}

/// Answers with the least number of replicas that hold the connection's writes to any one vnode.
async fn wait(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let wanted = integer(&args[1])?;
    let timeout_ms =
        parse_integer(&args[2]).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?;
    let timeout = Duration::from_millis(
        u64::try_from(timeout_ms).map_err(|_| Error::fixed("ERR timeout is negative"))?,
    );

    let node = caller.session.node;
    let vnodes: Vec<Vnode> = caller.batch.written.iter().flat_map(|written| written.iter()).collect();
    let mut writes: Vec<(Vnode, Position)> =
        vnodes.into_iter().map(|vnode| (vnode, node.store.lock(vnode).parts().1.written)).collect();
    if writes.is_empty() {
        writes.push((Vnode(0), Position::default()));
    }
    let start = Instant::now();
    loop {
        let replicas = replicas_holding(caller, &writes).await;
        if replicas >= wanted
            || caller.nested
            || caller.session.client.is_interrupted()
            || (!timeout.is_zero() && start.elapsed() >= timeout)
        {
            reply.integer(replicas);
            return Ok(());
        }
        tokio::time::sleep((start.elapsed() / 4).clamp(WAIT_INTERVAL, MAX_WAIT_INTERVAL)).await;
    }
}

pub async fn replicas_holding(caller: &mut Caller, writes: &[(Vnode, Position)]) -> i64 {
    let mut least = i64::MAX;
    for some in writes.chunks(VNODES_AT_ONCE) {
        let words = |at: &Position| {
            Words::new(&[b"vnode.replicas", &at.term.0.to_le_bytes(), &at.offset.0.to_le_bytes()])
        };
        let requests: Vec<(Vnode, Words)> = some.iter().map(|(vnode, at)| (*vnode, words(at))).collect();
        least = least.min(Merge::integer(&caller.on_each_vnode(&requests, Merge::Least).await).unwrap_or(0));
    }
    least
}

fn vnode_replicas(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (term, offset) = (routing::number(&args[1])?, routing::number(&args[2])?);
    reply.count(
        slot.copy.replicas_holding(Position { term: Epoch(term), offset: Offset(offset) }).unwrap_or(0),
    );
    Ok(())
}

fn time(reply: &mut Reply<'_>) -> Result<(), Error> {
    let now = clock::unix_time();
    reply.array(2);
    reply.text(&now.as_secs().to_string());
    reply.text(&now.subsec_micros().to_string());
    Ok(())
}
