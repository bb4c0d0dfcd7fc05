//! `SLOWLOG`, `LATENCY`, `MONITOR`, and what `MEMORY` says of a node as a whole.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use shoal_map::NodeId;
use shoal_resp::{Args, Reply, Value, parse_integer};

use super::survey::{allowance, survey, total};
use super::{Command, Error, Flags};
use crate::client::{Caller, Session};
use crate::diagnostics::slowlog::{MAX_SPIKES, Spikes};
use crate::diagnostics::{monitor, vitals};
use crate::messaging::{self, Parameter};
use crate::node::Node;
use crate::routing::number;

pub const COMMANDS: &[Command] = &[
    Command::container("slowlog"),
    Command::task("slowlog|get", -2, Flags::ADMIN, |caller, args, reply| {
        Box::pin(slowlog(caller, args, reply))
    }),
    Command::task("slowlog|len", 2, Flags::ADMIN, |caller, _, reply| {
        Box::pin(
            async move { total(&caller.session, &[b"node.slowlog_len"]).await.map(|sum| reply.integer(sum)) },
        )
    }),
    Command::task("slowlog|reset", 2, Flags::ADMIN, |caller, _, reply| {
        Box::pin(async move { survey(&caller.session, &[b"node.slowlog_reset"]).await.map(|_| reply.ok()) })
    }),
    Command::container("latency"),
    Command::task("latency|latest", 2, Flags::ADMIN, |caller, _, reply| {
        Box::pin(latest(&caller.session, reply))
    }),
    Command::task("latency|history", 3, Flags::ADMIN, |caller, args, reply| {
        Box::pin(history(&caller.session, args, reply))
    }),
    Command::task("latency|reset", -2, Flags::ADMIN, |caller, args, reply| {
        Box::pin(reset_latency(&caller.session, args, reply))
    }),
    Command::task("latency|doctor", 2, Flags::ADMIN, |caller, _, reply| {
        Box::pin(latency_doctor(&caller.session, reply))
    }),
    Command::task("monitor", 1, Flags::ADMIN_NO_MULTI, |caller, _, reply| {
        Box::pin(start_monitor(&mut caller.session, reply))
    }),
    Command::container("memory"),
    Command::session("memory|stats", 2, Flags::SCRIPTABLE, memory_stats),
    Command::session("memory|doctor", 2, Flags::SCRIPTABLE, memory_doctor),
    Command::on_node("node.slowlog", 2, node_slowlog),
    Command::on_node("node.slowlog_len", 1, |node, _, _, reply| {
        reply.count(node.diagnostics.slowlog.entries.lock().list.len());
        Ok(())
    }),
    Command::on_node("node.slowlog_reset", 1, |node, _, _, reply| {
        node.diagnostics.slowlog.entries.lock().trim(0, 0);
        reply.ok();
        Ok(())
    }),
    Command::on_node("node.spikes", 1, node_spikes),
    Command::on_node("node.spikes_reset", 1, |node, _, _, reply| {
        reply.count(std::mem::take(&mut *node.diagnostics.slowlog.spikes.lock()).list.len());
        Ok(())
    }),
    Command::on_node("node.monitored", 2, |node, _, args, _| {
        monitor::deliver(node, args[1].to_vec(), false);
        Ok(())
    }),
];

/// The one event that `LATENCY` knows.
const EVENT: &str = "command";

async fn slowlog(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let count = match args.get(2).map_or(Some(10), parse_integer) {
        _ if args.len() > 3 => return Err(Error::subcommand_syntax(args)),
        Some(count @ -1..) => count as u64,
        _ => return Err(Error::fixed("ERR count should be greater than or equal to -1")),
    };
    let lists = survey(&caller.session, &[b"node.slowlog", &count.to_le_bytes()]).await?;
    let values: Vec<Value> = lists.into_iter().flat_map(Value::into_elements).collect();
    let mut entries: Vec<(i64, &[u8])> =
        values.as_chunks().0.iter().filter_map(|[time, entry]| time.integer().zip(entry.bytes())).collect();
    entries.sort_by_key(|(time, _)| Reverse(*time));
    entries.truncate(count as usize);
    caller.executor.lease.reserve(entries.iter().map(|(_, entry)| entry.len()).sum())?;
    reply.array(entries.len());
    entries.iter().for_each(|(_, entry)| reply.raw(entry));
    Ok(())
}

fn node_slowlog(node: &'static Node, _: NodeId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (limit, mut bytes, entries) = (allowance(node), 0, node.diagnostics.slowlog.entries.lock());
    let wanted = entries.list.iter().take(number(&args[1])? as usize).take_while(|(_, entry)| {
        bytes += entry.len();
        bytes <= limit
    });
    let wanted: Vec<_> = wanted.collect();
    reply.array(2 * wanted.len());
    for (time, entry) in wanted {
        reply.integer(*time);
        reply.bulk(entry);
    }
    Ok(())
}

fn node_spikes(node: &'static Node, _: NodeId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let spikes = node.diagnostics.slowlog.spikes.lock();
    reply.array(1 + 2 * spikes.list.len());
    reply.integer(spikes.worst_ms);
    spikes.list.iter().flat_map(|(second, ms)| [second, ms]).for_each(|number| reply.integer(*number));
    Ok(())
}

async fn spikes(session: &Session) -> Result<Spikes, Error> {
    let (mut worst_ms, mut by_second) = (0, BTreeMap::new());
    for answer in survey(session, &[b"node.spikes"]).await? {
        let numbers: Vec<i64> = answer.into_elements().iter().filter_map(Value::integer).collect();
        let Some((worst, samples)) = numbers.split_first() else { continue };
        worst_ms = worst_ms.max(*worst);
        for [second, ms] in samples.as_chunks().0 {
            let known = by_second.entry(*second).or_insert(0);
            *known = *ms.max(known);
        }
    }
    let too_old = by_second.len().saturating_sub(MAX_SPIKES);
    Ok(Spikes { worst_ms, list: by_second.into_iter().skip(too_old).collect() })
}

async fn latest(session: &Session, reply: &mut Reply<'_>) -> Result<(), Error> {
    let spikes = spikes(session).await?;
    reply.array(spikes.list.len().min(1));
    if let Some(&(second, ms)) = spikes.list.back() {
        reply.array(4);
        reply.text(EVENT);
        [second, ms, spikes.worst_ms].into_iter().for_each(|number| reply.integer(number));
    }
    Ok(())
}

async fn history(session: &Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let spikes = if &args[2] == EVENT.as_bytes() { spikes(session).await? } else { Spikes::default() };
    reply.array(spikes.list.len());
    for (second, ms) in spikes.list {
        reply.array(2);
        reply.integer(second);
        reply.integer(ms);
    }
    Ok(())
}

async fn reset_latency(session: &Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let meant = args.len() == 2 || args.from(2).any(|event| event == EVENT.as_bytes());
    reply.integer((meant && total(session, &[b"node.spikes_reset"]).await? > 0).into());
    Ok(())
}

async fn latency_doctor(session: &Session, reply: &mut Reply<'_>) -> Result<(), Error> {
    let Spikes { list, worst_ms } = spikes(session).await?;
    reply.verbatim(&match (list.len(), session.node.messaging.parameters.get(Parameter::LatencyMilliseconds)) {
        (0, 0) => "Latency is not monitored. Start with CONFIG SET latency-monitor-threshold <milliseconds>.\n".into(),
        (0, threshold) => format!("No command has taken {threshold} ms.\n"),
        (seconds, _) => {
            format!("Commands were slow in {seconds} seconds, at worst {worst_ms} ms. SLOWLOG GET says which.\n")
        }
    });
    Ok(())
}

async fn start_monitor(session: &mut Session, reply: &mut Reply<'_>) -> Result<(), Error> {
    session.monitoring = true;
    session.node.diagnostics.monitors.add(session);
    messaging::announce(session.node).await;
    reply.ok();
    Ok(())
}

fn memory_stats(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (node, usage) = (session.node, session.node.store.usage());
    let figures = [
        ("peak.allocated", node.diagnostics.vitals.peak_bytes(usage.used_bytes)),
        ("total.allocated", usage.used_bytes),
        ("clients.normal", node.pool.used_bytes() as u64),
        ("lua.caches", node.scripts.cache.usage().1 as u64),
        ("keys.count", usage.keys),
        ("keys.bytes-per-key", usage.used_bytes.checked_div(usage.keys).unwrap_or(0)),
        ("dataset.bytes", usage.used_bytes),
        ("allocator.resident", usage.resident_bytes),
    ];
    reply.map(figures.len());
    for (name, figure) in figures {
        reply.text(name);
        reply.integer(figure as i64);
    }
    Ok(())
}

fn memory_doctor(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (node, usage) = (session.node, session.node.store.usage());
    let entries = usage.used_bytes * 100 / usage.budget_bytes;
    let buffers = node.pool.used_bytes() * 100 / node.limits.pool_bytes;
    let mut report = format!(
        "Entries take {entries}% of this node's budget, and clients' buffers {buffers}% of theirs.\n"
    );
    if let Some(bytes) = vitals::resident_bytes() {
        report += &format!("The process has {} MiB resident.\n", bytes >> 20);
    }
    if let Some([.., (factor, rate)]) = node.store.miss_ratio_curve() {
        report += &format!("With {factor} times the memory, {:.0}% of reads would hit.\n", rate * 100.0);
    }
    reply.verbatim(&report);
    Ok(())
}
