//! `EVAL` and `SCRIPT`. A script that any node knows can be run on every node.

use std::sync::Arc;

use shoal_map::NodeId;
use shoal_resp::{Args, Reply, Value};
use shoal_script::{COMPILE_ERROR, Script, Sha};

use super::{Command, Error, Flags, integer, is};
use crate::client::{Caller, Port};
use crate::node::Node;
use crate::routing::{PROMPT, ask_nodes_within};
use crate::scripts::{self, Invocation, Kill, Origin};

pub const COMMANDS: &[Command] = &[
    evaluating("eval"),
    evaluating("eval_ro"),
    evaluating("evalsha"),
    evaluating("evalsha_ro"),
    Command::container("script"),
    Command::task("script|load", 3, Flags::NONE, |caller, args, reply| {
        Box::pin(load(caller.session.node, args, reply))
    }),
    Command::task("script|exists", -3, Flags::NONE, |caller, args, reply| {
        Box::pin(exists(caller.session.node, args, reply))
    }),
    Command::task("script|flush", -2, Flags::NONE, |caller, args, reply| {
        Box::pin(flush(caller.session.node, args, reply))
    }),
    Command::task("script|kill", 2, Flags::NONE, |caller, _, reply| {
        Box::pin(kill(caller.session.node, reply))
    }),
    Command::on_node("node.script_load", 2, node_load),
    Command::on_node("node.script_text", 2, node_text),
    Command::on_node("node.script_exists", -2, node_exists),
    Command::on_node("node.script_flush", 1, |node, _, _, reply| {
        node.scripts.cache.clear();
        reply.ok();
        Ok(())
    }),
    Command::on_node("node.script_kill", 1, |node, _, _, reply| {
        reply.integer(node.scripts.running.kill() as i64);
        Ok(())
    }),
];

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

const fn evaluating(name: &'static str) -> Command {
    Command::isolated(name, -3, Flags::NONE, |caller, args, reply| Box::pin(eval(caller, args, reply)))
        .keys_counted_at(2)
}

async fn eval(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (node, name) = (caller.session.node, args[0].to_ascii_lowercase());
    let by_name = name.starts_with(b"evalsha");
    if by_name && args[1].len() != 40 {
        return Err(NO_SCRIPT);
    }
    let key_count = match usize::try_from(integer(&args[2])?) {
        Ok(count) if count <= args.len() - 3 => count,
        Ok(_) => return Err(Error::fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => return Err(Error::fixed("ERR Number of keys can't be negative")),
    };
    let limit = node.limits.script_bytes;
    if args.from(1).map(<[u8]>::len).sum::<usize>() > limit {
        return Err(Error::new(format!(
            "OOM the script and its arguments are over the limit of {limit} bytes"
        )));
    }
    let script = if by_name { find(node, &args[1]).await? } else { parse(&args[1])? };
    let read_only = is_read_only(&script, name.ends_with(b"_ro"), caller.session.port)?;
    let args = Args { spans: &args.spans[3..], ..args };
    let outcome =
        scripts::run(caller, Invocation { script: script.clone(), args, key_count, read_only }).await;
    if !by_name && !matches!(&outcome, Err(Error::Text(text)) if text.starts_with(COMPILE_ERROR)) {
        node.scripts.cache.insert(script, Origin::Evaluated);
    }
    let encoded = outcome?;
    caller.executor.lease.reserve(encoded.len())?;
    reply.raw(&encoded);
    Ok(())
}

fn is_read_only(script: &Script, by_command: bool, port: Port) -> Result<bool, Error> {
    match script.options {
        Some(options) if options.no_cluster && port == Port::Cluster => {
            Err(Error::fixed("ERR Can not run script on cluster, 'no-cluster' flag is set."))
        }
        Some(options) if by_command && !options.no_writes => {
            Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."))
        }
        Some(options) => Ok(options.no_writes),
        None => Ok(by_command),
    }
}

fn parse(text: &[u8]) -> Result<Arc<Script>, Error> {
    Script::new(text).map(Arc::new).map_err(Error::new)
}

/// This node may have joined after the script was loaded, or dropped it.
async fn find(node: &'static Node, name: &[u8]) -> Result<Arc<Script>, Error> {
    let sha = Sha::parse(name).ok_or(NO_SCRIPT)?;
    if let Some((script, _)) = node.scripts.cache.get(sha) {
        return Ok(script);
    }
    let answers = ask_nodes_within(node, &[b"node.script_text", name], PROMPT).await;
    let found = answers.into_iter().find_map(|answer| match &answer.into_elements()[..] {
        [Value::Bulk(text), Value::Integer(loaded)] => Some((parse(text).ok()?, *loaded == 1)),
        _ => None,
    });
    let (script, loaded) = found.ok_or(NO_SCRIPT)?;
    node.scripts.cache.insert(script.clone(), if loaded { Origin::Loaded } else { Origin::Evaluated });
    Ok(script)
}

fn node_text(node: &'static Node, _: NodeId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (script, origin) =
        Sha::parse(&args[1]).and_then(|sha| node.scripts.cache.get(sha)).ok_or(NO_SCRIPT)?;
    reply.array(2);
    reply.bulk(&script.text);
    reply.integer((origin == Origin::Loaded).into());
    Ok(())
}

async fn load(node: &'static Node, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let limit = node.scripts.cache.max_script_bytes();
    if args[2].len() > limit {
        return Err(Error::new(format!("OOM a script of over {limit} bytes cannot be kept")));
    }
    let script = parse(&args[2])?;
    if node.scripts.cache.get(script.sha).is_none() {
        scripts::compile(node, script.clone()).await?;
    }
    ask_nodes_within(node, &[b"node.script_load", &args[2]], PROMPT).await;
    reply.bulk(script.sha.as_bytes());
    Ok(())
}

fn node_load(node: &'static Node, _: NodeId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    node.scripts.cache.insert(parse(&args[1])?, Origin::Loaded);
    reply.ok();
    Ok(())
}

async fn exists(node: &'static Node, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let words: Vec<&[u8]> = [&b"node.script_exists"[..]].into_iter().chain(args.from(2)).collect();
    let by_node = ask_nodes_within(node, &words, PROMPT).await;
    reply.array(args.len() - 2);
    for index in 0..args.len() - 2 {
        reply.integer(
            by_node.iter().any(|known| known.bytes().and_then(|known| known.get(index)) == Some(&1)).into(),
        );
    }
    Ok(())
}

fn node_exists(node: &'static Node, _: NodeId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let is_known = |name| Sha::parse(name).and_then(|sha| node.scripts.cache.get(sha)).is_some();
    reply.bulk(&args.from(1).map(is_known).map(u8::from).collect::<Vec<_>>());
    Ok(())
}

async fn flush(node: &'static Node, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if args.len() > 3 || args.get(2).is_some_and(|mode| !is(mode, "sync") && !is(mode, "async")) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    ask_nodes_within(node, &[b"node.script_flush"], PROMPT).await;
    reply.ok();
    Ok(())
}

async fn kill(node: &'static Node, reply: &mut Reply<'_>) -> Result<(), Error> {
    let outcomes = ask_nodes_within(node, &[b"node.script_kill"], PROMPT).await;
    let any = |outcome: Kill| outcomes.contains(&Value::Integer(outcome as i64));
    if !any(Kill::Killed) {
        return Err(Error::fixed(if any(Kill::Unkillable) {
            "UNKILLABLE Sorry the script already executed write commands against the dataset. It ends at its time limit."
        } else {
            "NOTBUSY No scripts in execution right now."
        }));
    }
    reply.ok();
    Ok(())
}
