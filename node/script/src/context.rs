//! What the native functions of one sandbox share, and how they report mistakes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use mlua::{Error, FromLuaMulti, IntoLuaMulti, Lua, Result, Table, Value};
use shoal_resp::{Args, Protocol};

pub const CHUNK_NAME: &str = "@user_script";
/// Tables nested deeper than this are not converted to anything.
pub const MAX_DEPTH: usize = 1000;
/// Lua's stack holds no more values.
pub const MAX_RESULTS: usize = 8000;
/// Frames of the sandbox's own functions that may lie above the script's.
const SEARCHED_FRAMES: usize = 8;

/// The server around a running script.
pub trait Host {
    /// Runs a command and returns its encoded reply. Anything will do once the script is cancelled.
    fn call(&self, args: Args<'_>, protocol: Protocol) -> Vec<u8>;
    /// Asked every few hundred instructions. From the first `true` the script can only end.
    fn is_cancelled(&self) -> bool;
    /// `level` is 0 for debug up to 3 for a warning.
    fn log(&self, level: u8, message: &str);
}

pub struct Context {
    /// Bounds Lua's heap, and each buffer that is built from it.
    pub memory_bytes: usize,
    pub host: RefCell<Option<Rc<dyn Host>>>,
    /// As `redis.setresp` chose.
    pub protocol: Cell<Protocol>,
    /// Where the error that ended the script was raised.
    pub failed_line: Cell<Option<usize>>,
}

impl Context {
    pub fn host(&self) -> Result<Rc<dyn Host>> {
        let host = self.host.borrow().clone().filter(|host| !host.is_cancelled());
        host.ok_or_else(|| Error::runtime("the script was stopped"))
    }

    pub fn check(&self) -> Result<()> {
        self.host().map(drop)
    }

    /// A table can refer to one string many times, so what is made of it may be far larger than
    /// the heap, and take as long as the script likes.
    pub fn allow(&self, bytes: usize) -> Result<()> {
        if bytes > self.memory_bytes {
            return Err(Error::MemoryError(String::new()));
        }
        self.check()
    }
}

/// Adds a native function to a library. Its errors name the script's line, as Lua's own do.
pub fn define<A: FromLuaMulti, R: IntoLuaMulti>(
    lua: &Lua,
    library: &Table,
    name: &str,
    function: impl Fn(&Lua, &Context, A) -> Result<R> + 'static,
) -> Result<()> {
    let context = Rc::clone(&lua.app_data_ref::<Rc<Context>>().expect("the sandbox has set it"));
    let located = move |lua: &Lua, arguments| {
        function(lua, &context, arguments).map_err(|error| match (error, current_line(lua)) {
            (Error::RuntimeError(text), Some(line)) => Error::runtime(format!("user_script:{line}: {text}")),
            (error, _) => error,
        })
    };
    library.raw_set(name, lua.create_function(located)?)
}

pub fn current_line(lua: &Lua) -> Option<usize> {
    (0..SEARCHED_FRAMES).find_map(|level| {
        lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().source.as_deref() == Some(CHUNK_NAME))
        })?
    })
}

pub fn fail<T>(message: impl std::fmt::Display) -> Result<T> {
    Err(Error::runtime(message))
}

/// Lua 5.1 has one kind of number, which mlua splits in two.
pub fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(integer) => Some(*integer as f64),
        Value::Number(number) => Some(*number),
        _ => None,
    }
}

/// The highest index and the number of entries, if every key is a positive whole number.
pub fn array_shape(table: &Table) -> Result<Option<(usize, usize)>> {
    let (mut highest, mut count) = (0, 0);
    for pair in table.pairs::<Value, Value>() {
        match pair?.0 {
            Value::Integer(index @ 1..) => (highest, count) = (highest.max(index as usize), count + 1),
            _ => return Ok(None),
        }
    }
    Ok(Some((highest, count)))
}

pub fn count_entries(table: &Table) -> Result<usize> {
    table.pairs::<Value, Value>().try_fold(0, |count, pair| pair.map(|_| count + 1))
}
