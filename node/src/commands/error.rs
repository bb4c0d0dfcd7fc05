//! Why a command failed, in the words that Redis clients expect.

use std::borrow::Cow;

use shoal_resp::{Args, Reply, Value};

/// A client's own text is quoted only this far.
const QUOTED_BYTES: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// Begins with a code, such as `ERR`.
    Text(Cow<'static, str>),
    /// The reply needs this many bytes of the client's lease. The command is run again later.
    NoRoom(usize),
}

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_AN_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const INVALID_CURSOR: Self = Self::fixed("ERR invalid cursor");
    pub const CROSS_SLOT: Self = Self::fixed("CROSSSLOT Keys in request don't hash to the same slot");
    pub const OUT_OF_MEMORY: Self = Self::fixed("OOM command not allowed when used memory > 'maxmemory'.");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");

    pub const fn fixed(text: &'static str) -> Self {
        Self::Text(Cow::Borrowed(text))
    }

    pub fn new(text: String) -> Self {
        Self::Text(Cow::Owned(text))
    }

    /// Passes a reply on, unless it is an error.
    pub fn check(reply: Value) -> Result<Value, Self> {
        if let Value::Error(text) = reply { Err(Self::new(text)) } else { Ok(reply) }
    }

    /// Whether the write that failed may have been applied all the same.
    pub fn is_uncertain(&self) -> bool {
        matches!(self, Self::Text(text) if text.starts_with("UNCERTAIN"))
    }

    #[cold]
    pub fn arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }

    /// For what [`super::resolve`] did not find.
    #[cold]
    pub fn unknown(args: Args<'_>) -> Self {
        let container =
            super::find(&args[0]).is_some_and(|command| command.flags.has(super::Flags::CONTAINER));
        if container { Self::unknown_subcommand(args) } else { Self::unknown_command(args) }
    }

    #[cold]
    pub fn while_subscribed(command: &str) -> Self {
        Self::new(format!(
            "ERR Can't execute '{command}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
             allowed in this context"
        ))
    }

    /// For a known subcommand with the wrong arguments.
    #[cold]
    pub fn subcommand_syntax(args: Args<'_>) -> Self {
        let (command, subcommand) = (quote(&args[0]).to_uppercase(), quote(&args[1]));
        Self::new(format!(
            "ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {command} HELP."
        ))
    }

    #[cold]
    pub fn unknown_command(args: Args<'_>) -> Self {
        let mut quoted = String::new();
        for argument in args.from(1) {
            let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else { break };
            quoted += &format!("'{}' ", quote(&argument[..argument.len().min(room)]));
        }
        Self::new(format!("ERR unknown command '{}', with args beginning with: {quoted}", quote(&args[0])))
    }

    #[cold]
    fn unknown_subcommand(args: Args<'_>) -> Self {
        let command = quote(&args[0]).to_uppercase();
        Self::new(format!("ERR unknown subcommand '{}'. Try {command} HELP.", quote(&args[1])))
    }

    #[cold]
    pub fn write(&self, reply: &mut Reply<'_>) {
        match self {
            Self::Text(text) => reply.error(text),
            Self::NoRoom(bytes) => {
                reply.error(&format!("OOM clients' buffers have no room for {bytes} bytes"))
            }
        }
    }
}

/// The start of a client's text, for an error message.
pub fn quote(text: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&text[..text.len().min(QUOTED_BYTES)])
}
