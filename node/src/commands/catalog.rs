//! `COMMAND`: the command table as Redis describes its own. Cluster clients route by it.

use shoal_resp::{Args, Reply};

use super::table::all;
use super::topics::topic_of;
use super::{Command, Error, Flags, Handler, find, is, resolve};
use crate::client::Session;
use crate::glob;
use crate::routing::Merge;

pub const COMMANDS: &[Command] = &[
    Command::session("command", -1, Flags::CONTAINER, |session, args, reply| {
        if args.len() == 1 { info(session, args, reply) } else { super::table::help(session, args, reply) }
    }),
    Command::session("command|count", 2, Flags::SCRIPTABLE, |_, _, reply| {
        reply.count(top_level().count());
        Ok(())
    }),
    Command::session("command|info", -2, Flags::SCRIPTABLE, info),
    Command::session("command|docs", -2, Flags::SCRIPTABLE, docs),
    Command::session("command|list", -2, Flags::SCRIPTABLE, list),
    Command::session("command|getkeys", -3, Flags::SCRIPTABLE, |_, args, reply| get_keys(args, false, reply)),
    Command::session("command|getkeysandflags", -3, Flags::SCRIPTABLE, |_, args, reply| {
        get_keys(args, true, reply)
    }),
];

/// Every name is a command's, so more than this many in one request are repeats.
const MAX_NAMES: usize = 1024;

pub fn public() -> impl Iterator<Item = &'static Command> {
    all().filter(|command| is_public(command))
}

fn is_public(command: &Command) -> bool {
    !command.flags.has(Flags::INTERNAL) && !matches!(command.name, "post" | "host:")
}

fn top_level() -> impl Iterator<Item = &'static Command> {
    public().filter(|command| !command.name.contains('|'))
}

/// The commands that `args` names, or all.
fn named(args: Args<'_>) -> Result<Vec<Option<&'static Command>>, Error> {
    match args.len().saturating_sub(2) {
        0 => Ok(top_level().map(Some).collect()),
        1..=MAX_NAMES => Ok(args.from(2).map(|name| find(name).filter(|found| is_public(found))).collect()),
        _ => Err(Error::new(format!("ERR ask for at most {MAX_NAMES} commands at a time"))),
    }
}

fn info(_: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let commands = named(args)?;
    reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => describe(command, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn describe(command: &'static Command, reply: &mut Reply<'_>) {
    reply.array(10);
    reply.text(command.name);
    reply.integer(command.arity as i64);
    statuses(&flags(command), reply);
    reply.count(command.keys.first);
    reply.integer(command.keys.last as i64);
    reply.count(if command.keys.first == 0 { 0 } else { command.keys.step });
    statuses(&categories(command).iter().map(|name| format!("@{name}")).collect::<Vec<_>>(), reply);
    let tips = tips(command);
    reply.set(tips.len());
    tips.iter().for_each(|tip| reply.text(tip));
    key_specifications(command, reply);
    let subcommands = subcommands(command);
    reply.array(subcommands.len());
    subcommands.into_iter().for_each(|subcommand| describe(subcommand, reply));
}

fn subcommands(command: &Command) -> Vec<&'static Command> {
    if command.flags.has(Flags::CONTAINER) { command.subcommands().collect() } else { Vec::new() }
}

fn statuses(words: &[impl AsRef<str>], reply: &mut Reply<'_>) {
    reply.set(words.len());
    words.iter().for_each(|word| reply.status(word.as_ref()));
}

fn those(candidates: &[(&'static str, bool)]) -> Vec<&'static str> {
    candidates.iter().filter_map(|(name, holds)| holds.then_some(*name)).collect()
}

fn only_reads(command: &Command) -> bool {
    (command.flags.has(Flags::READ) && !command.flags.has(Flags::WRITE)) || command.name.ends_with("_ro")
}

pub fn flags(command: &Command) -> Vec<&'static str> {
    let has = |flag| command.flags.has(flag);
    those(&[
        ("write", has(Flags::WRITE)),
        ("readonly", only_reads(command)),
        ("denyoom", has(Flags::GROWS)),
        ("admin", has(Flags::ADMIN)),
        ("pubsub", topic_of(command) == "pubsub"),
        ("noscript", !command.is_scriptable() && !has(Flags::CONTAINER)),
        ("blocking", has(Flags::BLOCKS)),
        ("no_auth", has(Flags::NO_AUTH)),
        ("no_multi", has(Flags::NO_MULTI)),
        ("movablekeys", command.keys.counted_at > 0),
    ])
}

fn categories(command: &Command) -> Vec<&'static str> {
    let (has, topic) = (|flag| command.flags.has(flag), topic_of(command));
    let own = match topic {
        "generic" => "keyspace",
        "sorted-set" => "sortedset",
        "transactions" => "transaction",
        other => other,
    };
    those(&[
        ("read", has(Flags::READ) && !has(Flags::WRITE)),
        ("write", has(Flags::WRITE)),
        (own, !matches!(topic, "server" | "cluster")),
        ("admin", has(Flags::ADMIN)),
        ("blocking", has(Flags::BLOCKS)),
        ("dangerous", has(Flags::ADMIN.and(Flags::EVERY_KEY))),
    ])
}

/// Where a cluster client should send a command that has no one slot, and how it joins the replies.
fn tips(command: &Command) -> Vec<String> {
    let (request, response) = match (command.name, command.handler) {
        (_, Handler::EachKey(_, Merge::Sum)) => ("multi_shard", "agg_sum"),
        (_, Handler::EachKey(_, Merge::First)) => ("multi_shard", "all_succeeded"),
        (_, Handler::EachKey(..)) => ("multi_shard", ""),
        ("dbsize", _) => ("all_shards", "agg_sum"),
        ("flushall" | "flushdb" | "ping", _) => ("all_shards", "all_succeeded"),
        ("keys", _) => ("all_shards", ""),
        ("info" | "randomkey", _) => ("all_shards", "special"),
        ("scan", _) => ("special", "special"),
        ("wait", _) => ("all_shards", "agg_min"),
        _ => ("", ""),
    };
    let policies = [("request", request), ("response", response)];
    policies
        .iter()
        .filter(|(_, how)| !how.is_empty())
        .map(|(what, how)| format!("{what}_policy:{how}"))
        .collect()
}

fn key_flags(command: &Command) -> &'static [&'static str] {
    match topic_of(command) {
        "pubsub" => &["not_key"],
        _ if only_reads(command) || command.name == "watch" => &["RO", "access"],
        _ => &["RW", "access", "update"],
    }
}

fn key_specifications(command: &Command, reply: &mut Reply<'_>) {
    let keys = command.keys;
    let last = if keys.last < 0 { keys.last as i64 } else { keys.last as i64 - keys.first as i64 };
    let range = (keys.first, "range", [("lastkey", last), ("keystep", keys.step as i64), ("limit", 0)]);
    let counted = (keys.counted_at, "keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]);
    let specifications: Vec<_> = [range, counted].into_iter().filter(|(index, ..)| *index > 0).collect();
    let step = |reply: &mut Reply<'_>, name, kind, fields: &[(&str, i64)]| {
        reply.text(name);
        reply.map(2);
        ["type", kind, "spec"].into_iter().for_each(|word| reply.text(word));
        reply.map(fields.len());
        for (field, value) in fields {
            reply.text(field);
            reply.integer(*value);
        }
    };
    reply.set(specifications.len());
    for (index, kind, fields) in specifications {
        reply.map(3);
        reply.text("flags");
        statuses(key_flags(command), reply);
        step(reply, "begin_search", "index", &[("index", index as i64)]);
        step(reply, "find_keys", kind, &fields);
    }
}

fn docs(_: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    document(&named(args)?.into_iter().flatten().collect::<Vec<_>>(), reply);
    Ok(())
}

fn document(commands: &[&'static Command], reply: &mut Reply<'_>) {
    reply.map(commands.len());
    for command in commands {
        let (subcommands, topic) = (subcommands(command), topic_of(command));
        reply.text(command.name);
        reply.map(2 + usize::from(!subcommands.is_empty()));
        let summary =
            format!("A {topic} command. Shoal's docs/commands.md says where it differs from Redis.");
        ["summary", &summary, "group", topic].into_iter().for_each(|word| reply.text(word));
        if !subcommands.is_empty() {
            reply.text("subcommands");
            document(&subcommands, reply);
        }
    }
}

fn list(_: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let filter = |kind| args.len() == 5 && is(&args[2], "filterby") && is(&args[3], kind);
    let commands: Vec<&Command> = if args.len() == 2 {
        public().collect()
    } else if filter("pattern") {
        let pattern = args[4].to_ascii_lowercase();
        public().filter(|command| glob::matches(&pattern, command.name.as_bytes())).collect()
    } else if filter("aclcat") {
        public().filter(|command| categories(command).iter().any(|name| is(&args[4], name))).collect()
    } else if filter("module") {
        Vec::new()
    } else {
        return Err(Error::SYNTAX);
    };
    reply.array(commands.len());
    commands.iter().for_each(|command| reply.text(command.name));
    Ok(())
}

fn get_keys(args: Args<'_>, with_flags: bool, reply: &mut Reply<'_>) -> Result<(), Error> {
    let args = Args { spans: &args.spans[2..], ..args };
    let command = resolve(args).ok_or(Error::fixed("ERR Invalid command specified"))?;
    if (command.keys.first == 0 && command.keys.counted_at == 0) || topic_of(command) == "pubsub" {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !command.accepts(args.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let count = command.keys(args).count();
    if count == 0 && topic_of(command) != "scripting" {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    reply.array(count);
    let flags = key_flags(command);
    for key in command.keys(args) {
        if with_flags {
            reply.array(2);
        }
        reply.bulk(key);
        if with_flags {
            statuses(flags, reply);
        }
    }
    Ok(())
}
