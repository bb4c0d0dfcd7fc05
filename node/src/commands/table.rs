//! What is declared about a command, and finding one by name.

use std::sync::LazyLock;

use futures::future::BoxFuture;
use shoal_map::NodeId;
use shoal_resp::{Args, Reply};

use super::{Error, GROUPS};
use crate::client::{Caller, Session};
use crate::data::Slot;
use crate::node::Node;
use crate::routing::Merge;

pub type VnodeFn = fn(&mut Slot<'_>, Args<'_>, &mut Reply<'_>) -> Result<(), Error>;
pub type SessionFn = fn(&mut Session, Args<'_>, &mut Reply<'_>) -> Result<(), Error>;
pub type NodeFn = fn(&'static Node, NodeId, Args<'_>, &mut Reply<'_>) -> Result<(), Error>;
pub type TaskFn = for<'a> fn(&'a mut Caller, Args<'a>, &'a mut Reply<'_>) -> BoxFuture<'a, Result<(), Error>>;

#[derive(Clone, Copy)]
pub enum Handler {
    /// Runs where its one key lives, with that vnode locked.
    Vnode(VnodeFn),
    /// The same, once for each key, as though the command had named only that one. No other
    /// client sees it half done.
    EachKey(VnodeFn, Merge),
    /// Runs at once on the client's node, and touches no key.
    Session(SessionFn),
    /// Runs on the client's node after all earlier commands have finished, and may wait.
    Task(TaskFn),
    /// A task that starts with its keys locked.
    Isolated(TaskFn),
    /// What one node asks of another, or of itself. The id is the asker's.
    Node(NodeFn),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(u32);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(1 << 1);
    /// May need more memory, and is refused when none can be freed.
    pub const GROWS: Self = Self(1 << 2);
    /// Allowed before authentication.
    pub const NO_AUTH: Self = Self(1 << 3);
    /// May wait for ever, so it is told when the client hangs up.
    pub const BLOCKS: Self = Self(1 << 4);
    /// A part of another command. Clients cannot name it.
    pub const INTERNAL: Self = Self(1 << 5);
    /// Its first argument is a subcommand, declared as `name|subcommand`.
    pub const CONTAINER: Self = Self(1 << 6);
    /// Runs at once even after `MULTI`.
    pub const UNQUEUED: Self = Self(1 << 7);
    pub const NO_MULTI: Self = Self(1 << 8);
    /// Allowed on a RESP2 connection that has subscriptions.
    pub const SUBSCRIBED: Self = Self(1 << 9);
    /// Scripts may call it, although it neither reads nor writes keys.
    pub const SCRIPTABLE: Self = Self(1 << 10);
    /// Changes keys that it does not name, so a transaction with it locks every vnode.
    pub const EVERY_KEY: Self = Self(1 << 11);
    /// Never answered by a follower, although it is no write.
    pub const PRIMARY: Self = Self(1 << 12);
    /// Runs even while a transaction has the vnode locked.
    pub const IGNORES_HOLD: Self = Self(1 << 13);
    /// Uses the string that its key holds, so a keyspace with a source loads that first.
    pub const LOADS: Self = Self(1 << 14);
    /// For operators. Monitors are not shown it.
    pub const ADMIN: Self = Self(1 << 15);

    pub const GROWING_WRITE: Self = Self::WRITE.and(Self::GROWS);
    pub const PRIMARY_READ: Self = Self::READ.and(Self::PRIMARY);
    pub const ADMIN_NO_MULTI: Self = Self::ADMIN.and(Self::NO_MULTI);

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether it has any one of `other`.
    #[inline]
    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// Which arguments are keys, as Redis's `COMMAND` says it.
#[derive(Clone, Copy, Debug)]
pub struct Keys {
    /// Zero for none.
    pub first: usize,
    /// Counted from the end when negative.
    pub last: isize,
    pub step: usize,
    /// The argument that counts further keys, which follow it. Zero for none.
    pub counted_at: usize,
}

impl Keys {
    const NONE: Self = Self { first: 0, last: 0, step: 1, counted_at: 0 };
}

pub struct Command {
    /// In lower case.
    pub name: &'static str,
    /// The number of arguments with the name, or minus the least number.
    pub arity: isize,
    pub flags: Flags,
    pub keys: Keys,
    pub handler: Handler,
}

impl Command {
    /// A command whose one key is its first argument.
    pub const fn on_key(name: &'static str, arity: isize, flags: Flags, handler: VnodeFn) -> Self {
        Self {
            name,
            arity,
            flags,
            keys: Keys { first: 1, last: 1, ..Keys::NONE },
            handler: Handler::Vnode(handler),
        }
    }

    /// A command whose arguments are keys, or pairs of a key and a value when `step` is 2.
    pub const fn on_each_key(
        name: &'static str,
        step: usize,
        flags: Flags,
        handler: VnodeFn,
        merge: Merge,
    ) -> Self {
        let keys = Keys { first: 1, last: -1, step, counted_at: 0 };
        Self { name, arity: -1 - step as isize, flags, keys, handler: Handler::EachKey(handler, merge) }
    }

    /// What a task asks of a vnode as a whole.
    pub const fn internal(name: &'static str, arity: isize, flags: Flags, handler: VnodeFn) -> Self {
        Self {
            name,
            arity,
            flags: flags.and(Flags::INTERNAL),
            keys: Keys::NONE,
            handler: Handler::Vnode(handler),
        }
    }

    pub const fn session(name: &'static str, arity: isize, flags: Flags, handler: SessionFn) -> Self {
        Self { name, arity, flags, keys: Keys::NONE, handler: Handler::Session(handler) }
    }

    pub const fn task(name: &'static str, arity: isize, flags: Flags, handler: TaskFn) -> Self {
        Self { name, arity, flags, keys: Keys::NONE, handler: Handler::Task(handler) }
    }

    pub const fn isolated(name: &'static str, arity: isize, flags: Flags, handler: TaskFn) -> Self {
        Self { name, arity, flags, keys: Keys::NONE, handler: Handler::Isolated(handler) }
    }

    pub const fn on_node(name: &'static str, arity: isize, handler: NodeFn) -> Self {
        Self { name, arity, flags: Flags::INTERNAL, keys: Keys::NONE, handler: Handler::Node(handler) }
    }

    /// A command that is nothing but its subcommands, and `HELP`.
    pub const fn container(name: &'static str) -> Self {
        Self::session(name, -2, Flags::CONTAINER, help)
    }

    pub const fn keys_at(self, first: usize, last: isize, step: usize) -> Self {
        Self { keys: Keys { first, last, step, ..self.keys }, ..self }
    }

    pub const fn loading(self) -> Self {
        Self { flags: self.flags.and(Flags::LOADS), ..self }
    }

    pub const fn keys_counted_at(self, counted_at: usize) -> Self {
        Self { keys: Keys { counted_at, ..self.keys }, ..self }
    }

    pub fn subcommands(&self) -> impl Iterator<Item = &'static Command> {
        all().filter(|other| other.name.split_once('|').is_some_and(|(container, _)| container == self.name))
    }

    pub fn is_scriptable(&self) -> bool {
        self.flags.has(Flags::READ.and(Flags::WRITE).and(Flags::SCRIPTABLE))
    }

    #[inline]
    pub fn accepts(&self, count: usize) -> bool {
        match self.arity {
            0.. => count == self.arity.unsigned_abs(),
            _ => {
                count >= self.arity.unsigned_abs()
                    && (self.keys.step == 1 || (count - self.keys.first).is_multiple_of(self.keys.step))
            }
        }
    }

    #[inline]
    pub fn vnode_handler(&self) -> Option<VnodeFn> {
        match self.handler {
            Handler::Vnode(handler) | Handler::EachKey(handler, _) => Some(handler),
            Handler::Session(_) | Handler::Task(_) | Handler::Isolated(_) | Handler::Node(_) => None,
        }
    }

    /// The first key, or nothing.
    #[inline]
    pub fn key<'a>(&self, args: Args<'a>) -> &'a [u8] {
        args.get(self.keys.first).filter(|_| self.keys.first > 0).unwrap_or_default()
    }

    #[inline]
    pub fn keys<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let Keys { first, last, step, counted_at } = self.keys;
        let end = match last {
            0 => 0,
            1.. => last.unsigned_abs() + 1,
            _ => (args.len() + 1).saturating_sub(last.unsigned_abs()),
        };
        let (mut fixed, mut counted) = (first..end, 0..0);
        if counted_at > 0 {
            let count = args
                .get(counted_at)
                .and_then(shoal_resp::parse_integer)
                .and_then(|count| usize::try_from(count).ok());
            counted = counted_at + 1
                ..counted_at + 1 + count.filter(|count| *count < args.len() - counted_at).unwrap_or(0);
        }
        std::iter::from_fn(move || {
            let index = fixed.next().inspect(|_| fixed.start += step - 1).or_else(|| counted.next())?;
            args.get(index)
        })
    }
}

pub fn all() -> impl Iterator<Item = &'static Command> {
    GROUPS.iter().copied().flatten()
}

/// Lists the subcommands of the container that `args` names.
pub fn help(_: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let subcommands = find(&args[0]).into_iter().flat_map(Command::subcommands);
    let lines: Vec<String> =
        subcommands.map(|command| command.name.replace('|', " ").to_uppercase()).collect();
    reply.array(lines.len());
    lines.iter().for_each(|line| reply.status(line));
    Ok(())
}

/// The command or subcommand that a client means. `HELP` gives the container itself.
#[inline]
pub fn resolve(args: Args<'_>) -> Option<&'static Command> {
    let command = find(&args[0])?;
    if command.flags.has(Flags::INTERNAL.and(Flags::CONTAINER)) || command.name.as_bytes().contains(&b'|') {
        return resolve_subcommand(command, args);
    }
    Some(command)
}

#[cold]
fn resolve_subcommand(command: &'static Command, args: Args<'_>) -> Option<&'static Command> {
    match args.get(1) {
        _ if !command.flags.has(Flags::CONTAINER) => None,
        Some(word) if !super::is(word, "help") => {
            find(&[command.name.as_bytes(), b"|", &word[..word.len().min(64)]].concat())
        }
        _ => Some(command),
    }
}

const BUCKETS: usize = 1024;

#[inline]
fn bucket(name: &[u8]) -> usize {
    name.iter()
        .take(32)
        .fold(0usize, |hash, byte| hash.wrapping_mul(31).wrapping_add(usize::from(byte | 0x20)))
        % BUCKETS
}

/// In any case.
#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    static TABLE: LazyLock<[Option<&Command>; BUCKETS]> = LazyLock::new(|| {
        let mut table = [None; BUCKETS];
        for command in all() {
            let mut probes = (bucket(command.name.as_bytes())..).map(|index| index % BUCKETS);
            let free = probes.find(|index| table[*index].is_none()).expect("the table has room");
            table[free] = Some(command);
        }
        table
    });
    let probes = (bucket(name)..).map_while(|index| TABLE[index % BUCKETS]);
    probes.into_iter().find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_declared_once_and_found_in_any_case() {
        for command in all() {
            let found = find(command.name.to_uppercase().as_bytes()).unwrap();
            assert!(std::ptr::eq(found, command), "{} is declared twice", command.name);
        }
        assert!(find(b"gets").is_none() && find(b"").is_none());
    }
}
