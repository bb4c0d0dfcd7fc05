//! What is declared about a command, and finding one by name.

use std::sync::LazyLock;

use futures::future::BoxFuture;
use shoal_resp::{Args, Reply};

use super::{Error, GROUPS};
use crate::client::{Caller, Session};
use crate::data::Slot;
use crate::routing::Merge;

pub type VnodeFn = fn(&mut Slot<'_>, Args<'_>, &mut Reply<'_>) -> Result<(), Error>;
pub type SessionFn = fn(&mut Session, Args<'_>, &mut Reply<'_>) -> Result<(), Error>;
pub type TaskFn = for<'a> fn(&'a mut Caller, Args<'a>, &'a mut Reply<'_>) -> BoxFuture<'a, Result<(), Error>>;

#[derive(Clone, Copy)]
pub enum Handler {
    /// Runs where its one key lives, with that vnode locked.
    Vnode(VnodeFn),
    /// The same, once for each key, as though the command had named only that one.
    EachKey(VnodeFn, Merge),
    /// Runs at once on the client's node, and touches no key.
    Session(SessionFn),
    /// Runs on the client's node after all earlier commands have finished, and may wait.
    Task(TaskFn),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(u16);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(1 << 1);
    /// May need more memory, and is refused when none can be freed.
    pub const GROWS: Self = Self(1 << 2);
    /// Allowed before authentication.
    pub const NO_AUTH: Self = Self(1 << 3);
    /// May wait for ever, so it ends when the client hangs up.
    pub const BLOCKS: Self = Self(1 << 4);
    /// A part of another command. Clients cannot name it.
    pub const INTERNAL: Self = Self(1 << 5);

    pub const GROWING_WRITE: Self = Self::WRITE.and(Self::GROWS);

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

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
}

impl Keys {
    const NONE: Self = Self { first: 0, last: 0, step: 1 };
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
            keys: Keys { first: 1, last: 1, step: 1 },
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
        let keys = Keys { first: 1, last: -1, step };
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
            Handler::Session(_) | Handler::Task(_) => None,
        }
    }

    /// The first key, or nothing.
    #[inline]
    pub fn key<'a>(&self, args: Args<'a>) -> &'a [u8] {
        args.get(self.keys.first).filter(|_| self.keys.first > 0).unwrap_or_default()
    }

    #[inline]
    pub fn keys<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let Keys { first, last, step } = self.keys;
        let end = match last {
            0 => 0,
            1.. => last.unsigned_abs() + 1,
            _ => (args.len() + 1).saturating_sub(last.unsigned_abs()),
        };
        let mut index = first;
        std::iter::from_fn(move || {
            index += step;
            args.get(index - step).filter(|_| index - step < end)
        })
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
        for command in GROUPS.iter().copied().flatten() {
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
        for command in GROUPS.iter().copied().flatten() {
            let found = find(command.name.to_uppercase().as_bytes()).unwrap();
            assert!(std::ptr::eq(found, command), "{} is declared twice", command.name);
        }
        assert!(find(b"gets").is_none() && find(b"").is_none());
    }
}
