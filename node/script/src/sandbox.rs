//! One Lua state, used for one script after another. No script can leave a trace in it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use mlua::chunk::ChunkMode;
use mlua::{Error, Function, HookTriggers, Lua, LuaOptions, Result, StdLib, Table, Value, VmState};
use shoal_resp::{Args, Protocol, Reply};

use crate::context::{CHUNK_NAME, Context, Host, current_line, define};
use crate::redis::CallError;
use crate::{Script, Sha, bit, json, msgpack, pattern, redis, reply, structs};

/// What the thread of a sandbox needs for the deepest nesting that is allowed, unoptimised.
pub const STACK_BYTES: usize = 16 << 20;
/// How the error of a script that is no Lua begins.
pub const COMPILE_ERROR: &str = "ERR Error compiling script";
/// One instruction can copy the whole heap, so there must not be many between two looks.
const INSTRUCTIONS_PER_CHECK: u32 = 200;
/// Each holds one of the few thousand references that Lua 5.1 allows native code.
const MAX_COMPILED: usize = 128;
const MAX_ERROR_BYTES: usize = 4 << 10;

pub struct Sandbox {
    context: Rc<Context>,
    /// `None` until it is needed, and after it ran out of memory.
    state: Option<State>,
}

struct State {
    lua: Lua,
    environment: Table,
    /// Calls a script with its keys and arguments, and returns as `pcall` does.
    enter: Function,
    compiled: HashMap<Sha, Function>,
}

impl Sandbox {
    pub fn new(memory_bytes: usize) -> Self {
        let context = Context {
            memory_bytes,
            host: RefCell::default(),
            protocol: Cell::default(),
            failed_line: Cell::default(),
        };
        Self { context: Rc::new(context), state: None }
    }

    /// Only compiles. The error is a reply's text.
    pub fn compile(&mut self, script: &Script, host: Rc<dyn Host>) -> std::result::Result<(), String> {
        self.with_state(script, host, |state, _| state.compile(script).map(drop))
    }

    /// The first `key_count` of `args` are keys. Returns the encoded reply, or an error's text.
    pub fn run(
        &mut self,
        script: &Script,
        (args, key_count): (Args<'_>, usize),
        protocol: Protocol,
        host: Rc<dyn Host>,
    ) -> std::result::Result<Vec<u8>, String> {
        self.with_state(script, host, |state, context| {
            let (function, lua) = (state.compile(script)?, &state.lua);
            let list = |words: &mut dyn Iterator<Item = &[u8]>| {
                let table = lua.create_table()?;
                for (index, word) in (1..).zip(words) {
                    table.raw_seti(index, lua.create_string(word)?)?;
                }
                Ok::<_, Error>(table)
            };
            let (keys, rest) = (list(&mut args.from(0).take(key_count))?, list(&mut args.from(key_count))?);
            let (succeeded, value): (bool, Value) = state.enter.call((function, keys, rest))?;
            if !succeeded {
                return Err(raised(lua, value)?);
            }
            let mut out = Vec::new();
            reply::write(context, &value, &mut Reply::new(&mut out, protocol), 0)?;
            Ok(out)
        })
    }

    fn with_state<T>(
        &mut self,
        script: &Script,
        host: Rc<dyn Host>,
        work: impl FnOnce(&mut State, &Context) -> Result<T>,
    ) -> std::result::Result<T, String> {
        let context = &self.context;
        context.host.replace(Some(host));
        context.protocol.set(Protocol::Resp2);
        context.failed_line.set(None);
        let outcome = match &mut self.state {
            Some(state) => work(state, context),
            none => State::new(context).and_then(|state| work(none.insert(state), context)),
        };
        context.host.replace(None);
        // Lua 5.1 does not collect when an allocation fails, so each script starts with room.
        let is_full = |state: &State| state.lua.used_memory() > context.memory_bytes / 4;
        self.state.take_if(|state| is_full(state) && (state.lua.gc_collect().is_err() || is_full(state)));
        outcome.map_err(|error| explain(context, script, &error))
    }
}

impl State {
    fn new(context: &Rc<Context>) -> Result<Self> {
        let lua = Lua::new_with(StdLib::STRING | StdLib::TABLE | StdLib::MATH, LuaOptions::new())?;
        lua.set_app_data(context.clone());
        let native = lua.create_table()?;
        support(&lua, &native)?;
        pattern::define_all(&lua, &native)?;
        let json_settings = lua.create_table()?;
        native.raw_set("cjson", json::library(&lua, &json_settings)?)?;
        native.raw_set("json_settings", json_settings)?;
        native.raw_set("redis", redis::library(&lua)?)?;
        native.raw_set("cmsgpack", msgpack::library(&lua)?)?;
        native.raw_set("struct", structs::library(&lua)?)?;
        native.raw_set("bit", bit::library(&lua)?)?;
        lua.load(include_str!("strings.lua")).set_name("=string").call::<()>(&native)?;
        let (environment, enter) = lua.load(include_str!("globals.lua")).set_name("=sandbox").call(native)?;

        let checked = context.clone();
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK);
        lua.set_global_hook(triggers, move |_, _| checked.check().map(|()| VmState::Continue))?;
        lua.gc_collect()?;
        lua.set_memory_limit(context.memory_bytes)?;
        Ok(Self { lua, environment, enter, compiled: HashMap::new() })
    }

    fn compile(&mut self, script: &Script) -> Result<Function> {
        if let Some(function) = self.compiled.get(&script.sha) {
            return Ok(function.clone());
        }
        let chunk = self.lua.load(script.code()).set_name(CHUNK_NAME).set_mode(ChunkMode::Text);
        let function = chunk.set_environment(self.environment.clone()).into_function()?;
        if self.compiled.len() >= MAX_COMPILED {
            self.compiled.clear();
        }
        self.compiled.insert(script.sha, function.clone());
        Ok(function)
    }
}

/// What the Lua files are built on.
fn support(lua: &Lua, native: &Table) -> Result<()> {
    define(lua, native, "check", |_, context, ()| context.check())?;
    define(lua, native, "locate", |lua, context, error: Value| {
        context.failed_line.set(current_line(lua));
        Ok(error)
    })?;
    // A native function's error is an opaque object, where scripts expect text.
    define(lua, native, "describe", |lua, _, error: Value| match &error {
        Value::Error(error) => {
            let from_call = root(error).downcast_ref::<CallError>().is_some();
            Ok((Value::String(lua.create_string(message(error))?), from_call))
        }
        _ => Ok((error, false)),
    })?;
    define(lua, native, "rep", |lua, context, (text, count): (mlua::LuaString, f64)| {
        let (text, count) = (text.as_bytes(), count as usize);
        context.allow(text.len().saturating_mul(count))?;
        lua.create_string(if text.is_empty() { Vec::new() } else { text.repeat(count) })
    })?;
    // C's generator is one for the whole process, so a seed would not give one sequence.
    let generator = Rc::new(RefCell::new(fastrand::Rng::new()));
    let seeded = generator.clone();
    define(lua, native, "random", move |_, _, ()| Ok(generator.borrow_mut().f64()))?;
    define(lua, native, "seed", move |_, _, seed: Option<f64>| {
        seeded.borrow_mut().seed(seed.map_or_else(|| fastrand::u64(..), f64::to_bits));
        Ok(())
    })
}

fn root(error: &Error) -> &Error {
    if let Error::CallbackError { cause, .. } = error { root(cause) } else { error }
}

fn message(error: &Error) -> String {
    match root(error) {
        Error::RuntimeError(text) => text.clone(),
        Error::MemoryError(_) => "not enough memory".to_owned(),
        Error::StackError => "stack overflow".to_owned(),
        other => other.to_string(),
    }
}

/// Of the value that a script threw.
fn raised(lua: &Lua, value: Value) -> Result<Error> {
    let text = |value| -> Result<Option<String>> {
        Ok(lua.coerce_string(value)?.map(|text| {
            let bytes = text.as_bytes();
            String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_ERROR_BYTES)]).into_owned()
        }))
    };
    Ok(match value {
        Value::Error(error) => *error,
        Value::Table(table) => {
            Error::external(CallError(text(table.raw_get("err")?)?.unwrap_or("ERR unknown error".into())))
        }
        Value::Boolean(boolean) => Error::runtime(boolean),
        other => Error::runtime(text(other.clone())?.unwrap_or(other.type_name().into())),
    })
}

fn explain(context: &Context, script: &Script, error: &Error) -> String {
    let text = match (root(error), message(error)) {
        (Error::SyntaxError { message, .. }, _) => {
            let message = &message[..message.floor_char_boundary(MAX_ERROR_BYTES)];
            return format!("{COMPILE_ERROR} (new function): {message}");
        }
        (_, text) if text == "not enough memory" => {
            format!("OOM the script went over its limit of {} bytes of memory", context.memory_bytes)
        }
        (root, text) if root.downcast_ref::<CallError>().is_some() => text,
        (_, text) => format!("ERR {text}"),
    };
    match context.failed_line.get() {
        Some(line) => format!("{text} script: {}, on {CHUNK_NAME}:{line}.", script.sha),
        None => text,
    }
}
