//! The `redis` library.

use std::fmt;

use mlua::{Error, IntoLua, Lua, LuaString, MultiValue, Result, Table, Value};
use shoal_resp::{Args, Protocol, Span};

use crate::context::{Context, define, number};
use crate::{Sha, reply};

const MAX_LOG_BYTES: usize = 1024;

/// An error that has its code already, such as a command's.
#[derive(Debug)]
pub struct CallError(pub String);

impl fmt::Display for CallError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for CallError {}

fn refuse<T>(text: &str) -> Result<T> {
    Err(Error::external(CallError(text.to_owned())))
}

pub fn library(lua: &Lua) -> Result<Table> {
    #[rustfmt::skip]
    let library = lua.create_table_from([
        ("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3),
        ("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3),
        ("REDIS_VERSION_NUM", 0x07_02_00),
    ])?;
    library.raw_set("REDIS_VERSION", "7.2.0")?;
    define(lua, &library, "pcall", |lua, context, words| {
        reply::read(lua, &mut &call(context, words)?[..], context.protocol.get())
    })?;
    define(lua, &library, "call", |lua, context, words| match &call(context, words)?[..] {
        [b'-', text @ ..] => refuse(&String::from_utf8_lossy(text.trim_ascii_end())),
        mut bytes => reply::read(lua, &mut bytes, context.protocol.get()),
    })?;
    define(lua, &library, "error_reply", |lua, _, words| {
        let Some(text) = only_string(words) else { return bad_arguments(lua) };
        let text = text.as_bytes();
        let text = text.strip_prefix(b"-").unwrap_or(&text).trim_ascii_end();
        let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
        reply::tagged(lua, "err", lua.create_string([code, text].concat())?)
    })?;
    define(lua, &library, "status_reply", |lua, _, words| {
        only_string(words).map_or_else(|| bad_arguments(lua), |text| reply::tagged(lua, "ok", text))
    })?;
    define(lua, &library, "sha1hex", |lua, _, words: MultiValue| {
        if words.len() != 1 {
            return refuse("ERR wrong number of arguments");
        }
        let text = lua.coerce_string(words[0].clone())?;
        lua.create_string(text.map_or_else(|| Sha::of(b""), |text| Sha::of(&text.as_bytes())).as_bytes())
    })?;
    define(lua, &library, "log", log)?;
    define(lua, &library, "setresp", |_, context, version: Option<f64>| {
        context.protocol.set(match version {
            Some(2.0) => Protocol::Resp2,
            Some(3.0) => Protocol::Resp3,
            Some(_) => return refuse("ERR RESP version must be 2 or 3."),
            None => return refuse("ERR redis.setresp() requires one argument."),
        });
        Ok(())
    })?;
    define(lua, &library, "replicate_commands", |_, _, ()| Ok(true))?;
    define(lua, &library, "set_repl", |_, _, flags: Option<f64>| match flags {
        Some(2.0 | 3.0) => Ok(()),
        _ => refuse("ERR every write is replicated: set_repl takes only REPL_ALL or REPL_REPLICA"),
    })?;
    Ok(library)
}

fn only_string(mut words: MultiValue) -> Option<LuaString> {
    match words.pop_front() {
        Some(Value::String(text)) if words.is_empty() => Some(text),
        _ => None,
    }
}

fn bad_arguments(lua: &Lua) -> Result<Value> {
    reply::tagged(lua, "err", "ERR wrong number or type of arguments".into_lua(lua)?)
}

/// Returns the encoded reply.
fn call(context: &Context, words: MultiValue) -> Result<Vec<u8>> {
    if words.is_empty() {
        return Ok(b"-ERR Please specify at least one argument for this redis lib call\r\n".into());
    }
    let (mut buffer, mut spans) = (Vec::new(), Vec::with_capacity(words.len()));
    for word in words {
        let start = buffer.len();
        match (&word, number(&word)) {
            (Value::String(text), _) => buffer.extend_from_slice(&text.as_bytes()),
            (_, Some(number)) => buffer.extend_from_slice(reply::shortest(number).as_bytes()),
            _ => return Ok(b"-ERR Lua redis lib command arguments must be strings or integers\r\n".into()),
        }
        context.allow(buffer.len())?;
        spans.push(Span::new(start..buffer.len()));
    }
    let reply = context.host()?.call(Args { buffer: &buffer, spans: &spans }, context.protocol.get());
    context.allow(reply.len())?;
    Ok(reply)
}

fn log(lua: &Lua, context: &Context, (level, words): (Value, MultiValue)) -> Result<()> {
    let level = match number(&level) {
        _ if words.is_empty() => return refuse("ERR redis.log() requires two arguments or more."),
        Some(level @ 0.0..=3.0) => level as u8,
        Some(_) => return refuse("ERR Invalid debug level."),
        None => return refuse("ERR First argument must be a number"),
    };
    let mut line = Vec::new();
    for word in words {
        if let Some(text) = lua.coerce_string(word)? {
            let room = MAX_LOG_BYTES.saturating_sub(line.len());
            line.extend(text.as_bytes().iter().chain(b" ").take(room));
        }
    }
    context.host()?.log(level, &String::from_utf8_lossy(line.trim_ascii_end()));
    Ok(())
}
