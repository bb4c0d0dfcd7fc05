//! Commands about the connection itself.

use shoal_map::{Consistency, User};
use shoal_resp::{Args, Protocol, Reply, parse_integer};

use super::error::quote;
use super::{Command, Error, Flags, database, integer, is};
use crate::client::{Caller, Port, Session};

/// Later than the version that `INFO` gives, because redis-py refuses to cache on the client's side
/// below this one, although it uses nothing that is new in it.
const HELLO_VERSION: &str = "7.4.0";
const ALWAYS: Flags = Flags::NO_AUTH.and(Flags::UNQUEUED).and(Flags::SUBSCRIBED);

pub const COMMANDS: &[Command] = &[
    Command::session("ping", -1, Flags::SUBSCRIBED.and(Flags::SCRIPTABLE), ping),
    Command::session("echo", 2, Flags::SCRIPTABLE, echo),
    Command::task("hello", -1, Flags::NO_AUTH, |caller, args, reply| Box::pin(hello(caller, args, reply))),
    Command::task("auth", -2, Flags::NO_AUTH, |caller, args, reply| Box::pin(auth(caller, args, reply))),
    Command::session("select", 2, Flags::SCRIPTABLE, select),
    Command::container("client"),
    Command::session("client|id", 2, Flags::NONE, client_id),
    Command::session("client|getname", 2, Flags::NONE, getname),
    Command::session("client|setname", 3, Flags::NONE, setname),
    Command::session("quit", -1, ALWAYS, quit),
    Command::session("reset", 1, ALWAYS, reset),
    Command::session("shoal.consistency", -1, Flags::NONE, consistency),
    // A web page can make a browser send a request here, with commands in its body.
    Command::session("post", -1, Flags::NO_AUTH, not_http),
    Command::session("host:", -1, Flags::NO_AUTH, not_http),
];

const MAX_NAME_BYTES: usize = 1024;

fn ping(session: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match args.len() {
        1 | 2 if session.is_subscribed() && session.protocol == Protocol::Resp2 => {
            reply.array(2);
            reply.text("pong");
            reply.bulk(args.get(1).unwrap_or_default());
        }
        1 => reply.raw(b"+PONG\r\n"),
        2 => reply.bulk(&args[1]),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn echo(_: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulk(&args[1]);
    Ok(())
}

async fn hello(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let protocol = match args.get(1).map(parse_integer) {
        None => caller.session.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::fixed("ERR Protocol version is not an integer or out of range")),
    };
    let (mut words, mut credentials, mut name) = (args.from(2), None, None);
    while let Some(word) = words.next() {
        match words.len() {
            2.. if is(word, "auth") => credentials = words.next().zip(words.next()),
            1.. if is(word, "setname") => name = words.next().map(client_name).transpose()?,
            _ => return Err(Error::new(format!("ERR Syntax error in HELLO option '{}'", quote(word)))),
        }
    }
    if let Some((user, password)) = credentials {
        caller.log_in(user, password).await?;
    }
    let session = &mut caller.session;
    if !session.authenticated {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> \
             AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol \
             version at the same time",
        ));
    }
    if let Some(name) = name {
        session.name = name;
    }
    (session.protocol, reply.protocol) = (protocol, protocol);

    reply.map(7);
    ["server", "redis", "version", HELLO_VERSION, "proto"].into_iter().for_each(|word| reply.text(word));
    reply.integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    reply.text("id");
    reply.count(session.client.id as usize);
    ["mode", session.port.mode(), "role", "master", "modules"].into_iter().for_each(|word| reply.text(word));
    reply.array(0);
    Ok(())
}

async fn auth(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let node = caller.session.node;
    match args.len() {
        2 if node.access.users.default_is_open(node) => {
            return Err(Error::fixed(
                "ERR AUTH <password> called without any password configured for the default user. Are you \
                 sure your configuration is correct?",
            ));
        }
        2 => caller.log_in(User::DEFAULT.as_bytes(), &args[1]).await?,
        3 => caller.log_in(&args[1], &args[2]).await?,
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn select(session: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let db = i32::try_from(integer(&args[1])?).map_err(|_| Error::NOT_AN_INTEGER)?;
    if session.port == Port::Cluster && db != 0 {
        return Err(Error::fixed("ERR SELECT is not allowed in cluster mode"));
    }
    session.db = database(db)?;
    reply.ok();
    Ok(())
}

fn client_id(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.count(session.client.id as usize);
    Ok(())
}

fn getname(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match &session.name {
        Some(name) => reply.text(name),
        None => reply.null(),
    }
    Ok(())
}

fn setname(session: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    session.name = client_name(&args[2])?;
    reply.ok();
    Ok(())
}

/// An empty name takes the name away.
fn client_name(name: &[u8]) -> Result<Option<String>, Error> {
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err(Error::fixed("ERR Client names cannot contain spaces, newlines or special characters."));
    }
    if name.len() > MAX_NAME_BYTES {
        return Err(Error::new(format!("ERR a client name may have at most {MAX_NAME_BYTES} bytes")));
    }
    Ok((!name.is_empty()).then(|| String::from_utf8_lossy(name).into_owned()))
}

fn quit(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    session.quit = true;
    reply.ok();
    Ok(())
}

fn reset(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    *session = Session::new(session.node, session.client.clone(), session.port);
    reply.status("RESET");
    Ok(())
}

fn not_http(session: &mut Session, _: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    session.quit = true;
    Err(Error::fixed("ERR this port speaks the Redis protocol, not HTTP"))
}

/// With no argument, says which level is in force.
fn consistency(session: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match args.len() {
        1 => reply.text(session.consistency().name()),
        2 => {
            let level = Consistency::ALL.iter().copied().find(|level| is(&args[1], level.name()));
            if level.is_none() && !is(&args[1], "default") {
                return Err(Error::fixed("ERR the level must be strong, eventual, weak or default"));
            }
            session.consistency = level;
            reply.ok();
        }
        _ => return Err(Error::arity("shoal.consistency")),
    }
    Ok(())
}
