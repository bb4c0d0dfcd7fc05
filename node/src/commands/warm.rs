//! `SHOAL.WARM`: warming on demand. Every node is told, and queues the keys that it is the primary of.

use std::time::Duration;

use shoal_map::{NodeId, vnode_of};
use shoal_resp::{Args, Reply};
use shoal_warming::Reason;

use super::{Command, Error, Flags, is};
use crate::client::Caller;
use crate::node::Node;
use crate::{clock, routing};

pub const COMMANDS: &[Command] = &[
    Command::task("shoal.warm", -1, Flags::ADMIN_NO_MULTI, |caller, args, reply| {
        Box::pin(warm(caller, args, reply))
    }),
    Command::on_node("node.warm", -1, node_warm),
];

const REQUEST_BYTES: usize = 64 << 10;
/// How long patterns are acted on after they were asked for.
const PATTERNS_FOR: Duration = Duration::from_secs(60);

const NOT_CONFIGURED: Error =
    Error::fixed("ERR this cluster does not warm: add spec.warming to its CacheCluster");
const BUSY: Error = Error::fixed("BUSY too many keys are waiting to be warmed; try again shortly");

async fn warm(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let node = caller.session.node;
    check(node, args)?;
    let words: Vec<&[u8]> = std::iter::once(&b"node.warm"[..]).chain(args.from(1)).collect();
    let mut queued = 0;
    for answer in routing::ask_nodes_within(node, &words, routing::PROMPT).await {
        queued += Error::check(answer)?.integer().unwrap_or(0);
    }
    reply.integer(queued);
    Ok(())
}

fn names_keys(args: Args<'_>) -> bool {
    args.len() > 2 && is(&args[1], "keys")
}

fn check(node: &Node, args: Args<'_>) -> Result<(), Error> {
    let rule = node.warmer.rule().ok_or(NOT_CONFIGURED)?;
    if args.from(1).map(|word| 1 + word.len()).sum::<usize>() > REQUEST_BYTES {
        return Err(Error::new(format!(
            "ERR the keys of one SHOAL.WARM may have {REQUEST_BYTES} bytes in all"
        )));
    }
    if names_keys(args) {
        return args.from(2).position(|key| !node.keyspaces.has_source(key)).map_or(Ok(()), |index| {
            Err(Error::new(format!("ERR key number {} is in no keyspace with a source", index + 1)))
        });
    }
    let strategies =
        [("historical", rule.historical), ("predictive", rule.predictive), ("patterns", rule.patterns)];
    args.from(1).try_for_each(|word| match strategies.iter().find(|(name, _)| is(word, name)) {
        Some((_, true)) => Ok(()),
        Some((name, false)) => Err(Error::new(format!("ERR {name} is not among spec.warming.strategies"))),
        None => Err(Error::SYNTAX),
    })
}

fn node_warm(node: &'static Node, _: NodeId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (cluster, rule) = node.cluster.as_ref().zip(node.warmer.rule()).ok_or(NOT_CONFIGURED)?;
    let (is_own, mut queue) = (|key: &[u8]| cluster.leads(vnode_of(key)), node.warmer.queue.lock());
    let queued = if names_keys(args) {
        let mut own = args.from(2).filter(|key| is_own(key));
        own.try_fold(0, |count, key| queue.request(key).then_some(count + 1))
    } else {
        let is_named = |name: &str| args.len() == 1 || args.from(1).any(|word| is(word, name));
        if rule.patterns && is_named("patterns") {
            queue.demanded_until = clock::uptime() + PATTERNS_FOR;
        }
        let lists = [(rule.historical, Reason::Historical), (rule.predictive, Reason::Predictive)];
        let wanted = lists.into_iter().filter(|(is_on, reason)| *is_on && is_named(reason.name()));
        Some(queue.list(&Vec::from_iter(wanted.map(|(_, reason)| reason)), true, is_own))
    };
    node.warmer.wake();
    reply.count(queued.ok_or(BUSY)?);
    Ok(())
}
