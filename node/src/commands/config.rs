//! `CONFIG`. What the spec owns can only be read; the rest is set for the whole cluster.

use shoal_resp::{Args, Reply, parse_integer};

use super::error::quote;
use super::info::{keeps_log, redis_policy};
use super::survey::survey;
use super::{Command, Error, Flags, is};
use crate::client::{Port, Session};
use crate::glob;
use crate::limits::{DATABASES, KEEPALIVE, SCRIPT_TIMEOUT};
use crate::messaging::{self, Classes, Parameter};
use crate::node::Node;

pub const COMMANDS: &[Command] = &[
    Command::container("config"),
    Command::session("config|get", -3, Flags::ADMIN, get),
    Command::task("config|set", -4, Flags::ADMIN, |caller, args, reply| {
        Box::pin(set(caller.session.node, args, reply))
    }),
    Command::task("config|resetstat", 2, Flags::ADMIN, |caller, _, reply| {
        Box::pin(async move { survey(&caller.session, &[b"node.reset_stats"]).await.map(|_| reply.ok()) })
    }),
    Command::session("config|rewrite", 2, Flags::ADMIN, |_, _, _| {
        Err(Error::fixed("ERR The server is running without a config file"))
    }),
    Command::on_node("node.reset_stats", 1, |node, _, _, reply| {
        node.diagnostics.vitals.reset(node);
        reply.ok();
        Ok(())
    }),
];

const BY_MEMORY: &str = "it follows from spec.memory (--memory for a node alone)";
const FIXED: &str = "it is fixed";
const BY_PERSISTENCE: &str = "it follows from spec.persistence (a node alone keeps nothing on disk)";

/// A name, how to read it where it may be shown, and why it cannot be set.
type Setting = (&'static str, Option<fn(&Session) -> String>, &'static str);

#[rustfmt::skip]
const READ_ONLY: &[Setting] = &[
    ("maxmemory", Some(|session| session.node.limits.budget_bytes.to_string()), BY_MEMORY),
    ("maxmemory-policy", Some(|session| redis_policy(session.node.settings().eviction).into()),
        "it follows from spec.eviction.policy and spec.eviction.onlyWithTtl (--eviction-policy for a node alone)"),
    ("maxclients", Some(|session| session.node.limits.connections.to_string()), BY_MEMORY),
    ("proto-max-bulk-len", Some(|session| session.node.limits.value_bytes().to_string()), BY_MEMORY),
    ("client-output-buffer-limit", None, BY_MEMORY),
    ("io-threads", Some(|_| tokio::runtime::Handle::current().metrics().num_workers().to_string()),
        "it follows from spec.cpu (--threads for a node alone)"),
    ("min-replicas-to-write", None, "it follows from spec.replication.writeQuorum"),
    ("cluster-node-timeout", Some(|session| session.node.settings().failure_timeout.as_millis().to_string()),
        "it follows from spec.replication.failureTimeout"),
    ("requirepass", None, "the password is in the cluster's Secret (--password-file for a node alone)"),
    ("cluster-enabled", Some(|session| if session.port == Port::Cluster { "yes" } else { "no" }.into()), "it depends on the port"),
    ("cluster-require-full-coverage", Some(|_| "no".into()), FIXED),
    ("port", Some(|session| session.local_port().to_string()), FIXED),
    ("databases", Some(|session| if session.port == Port::Cluster { 1 } else { DATABASES }.to_string()), FIXED),
    ("timeout", Some(|_| "0".into()), FIXED),
    ("tcp-keepalive", Some(|_| KEEPALIVE.as_secs().to_string()), FIXED),
    ("lua-time-limit", Some(|_| SCRIPT_TIMEOUT.as_millis().to_string()), FIXED),
    ("busy-reply-threshold", Some(|_| SCRIPT_TIMEOUT.as_millis().to_string()), FIXED),
    ("save", Some(|_| String::new()), BY_PERSISTENCE),
    ("appendonly", Some(|session| if keeps_log(session.node) { "yes" } else { "no" }.into()), BY_PERSISTENCE),
];

fn get(session: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let patterns: Vec<Vec<u8>> = args.from(2).map(<[u8]>::to_ascii_lowercase).collect();
    let wanted = |name: &str| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes()));
    let read_only = READ_ONLY.iter().filter(|(name, ..)| wanted(name));
    let mut found: Vec<_> =
        read_only.filter_map(|(name, read, _)| Some((*name, (*read)?(session)))).collect();
    for parameter in Parameter::ALL.into_iter().filter(|parameter| wanted(parameter.name())) {
        let value = session.node.messaging.parameters.get(parameter);
        let is_letters = parameter == Parameter::NotifyKeyspaceEvents;
        found.push((parameter.name(), if is_letters { Classes(value).letters() } else { value.to_string() }));
    }
    reply.map(found.len());
    for (name, value) in found {
        reply.text(name);
        reply.text(&value);
    }
    Ok(())
}

/// All or nothing.
async fn set(node: &'static Node, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let mut changes: Vec<(Parameter, i64)> = Vec::new();
    for (name, value) in args.from(2).step_by(2).zip(args.from(3).step_by(2)) {
        let failed = |why: &str| {
            Error::new(format!(
                "ERR CONFIG SET failed (possibly related to argument '{}') - {why}",
                quote(name)
            ))
        };
        if let Some((.., why)) = READ_ONLY.iter().find(|(known, ..)| is(name, known)) {
            return Err(failed(&format!("can't set immutable config: {why}")));
        }
        let Some(parameter) = Parameter::ALL.into_iter().find(|parameter| is(name, parameter.name())) else {
            let name = quote(name);
            return Err(Error::new(format!(
                "ERR Unknown option or number of arguments for CONFIG SET - '{name}'"
            )));
        };
        if changes.iter().any(|(earlier, _)| *earlier == parameter) {
            return Err(failed("duplicate parameter"));
        }
        changes.push((parameter, parse(parameter, value).map_err(|why| failed(&why))?));
    }
    changes.into_iter().for_each(|(parameter, value)| node.messaging.parameters.set(parameter, value));
    messaging::announce(node).await;
    reply.ok();
    Ok(())
}

fn parse(parameter: Parameter, text: &[u8]) -> Result<i64, String> {
    let least = match parameter {
        Parameter::NotifyKeyspaceEvents => {
            let classes =
                Classes::parse(text).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
            return Ok(classes.0);
        }
        Parameter::SlowlogMicroseconds => -1,
        Parameter::SlowlogLength | Parameter::LatencyMilliseconds => 0,
    };
    match parse_integer(text).ok_or("argument couldn't be parsed into an integer")? {
        value if value < least => Err(format!("argument must be between {least} and {} inclusive", i64::MAX)),
        value => Ok(value),
    }
}
