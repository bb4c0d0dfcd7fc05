//! Commands that take a value to another key or database, and `MSETNX`. The destination is written
//! first, so a failure midway leaves the source as it was.

use shoal_resp::{Args, Reply, Value};

use super::steps::{self, Kind, PAGE, into_bytes};
use super::{Command, Error, Flags, database, integer, is, keys};
use crate::client::{Caller, Port, Words};
use crate::messaging::{self, Class};

pub const COMMANDS: &[Command] = &[
    Command::isolated("rename", 3, Flags::WRITE, |caller, args, reply| {
        Box::pin(rename(caller, args, true, reply))
    })
    .keys_at(1, 2, 1),
    Command::isolated("renamenx", 3, Flags::WRITE, |caller, args, reply| {
        Box::pin(rename(caller, args, false, reply))
    })
    .keys_at(1, 2, 1),
    Command::isolated("copy", -3, Flags::GROWING_WRITE, |caller, args, reply| {
        Box::pin(copy(caller, args, reply))
    })
    .keys_at(1, 2, 1),
    Command::isolated("move", 3, Flags::WRITE, |caller, args, reply| Box::pin(move_key(caller, args, reply)))
        .keys_at(1, 1, 1),
    Command::isolated("smove", 4, Flags::WRITE, |caller, args, reply| Box::pin(smove(caller, args, reply)))
        .keys_at(1, 2, 1),
    Command::isolated("msetnx", -3, Flags::GROWING_WRITE, |caller, args, reply| {
        Box::pin(msetnx(caller, args, reply))
    })
    .keys_at(1, -1, 2),
    // Unlike `EXISTS` it asks a source, which must not be written over for a key that is only not cached.
    Command::on_key("key.exists", 2, Flags::INTERNAL.and(Flags::PRIMARY), keys::exists).loading(),
];

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

#[derive(Clone, Copy, PartialEq, Eq)]
struct Place<'a> {
    db: u8,
    key: &'a [u8],
}

impl Place<'_> {
    async fn call(self, caller: &mut Caller, name: &[u8], rest: &[&[u8]]) -> Result<Value, Error> {
        caller.call_in(self.db, &[&[name, self.key], rest].concat()).await
    }

    async fn exists(self, caller: &mut Caller) -> Result<bool, Error> {
        Ok(self.call(caller, b"key.exists", &[]).await?.integer() == Some(1))
    }

    fn notify(self, caller: &Caller, event: &str) {
        messaging::notify(caller.session.node, Class::Generic, event, self.db, self.key);
    }
}

/// False if there is nothing to copy. A source that expires or is evicted on the way counts as that.
async fn duplicate(caller: &mut Caller, from: Place<'_>, to: Place<'_>) -> Result<bool, Error> {
    let mut begun = false;
    let outcome = copy_pieces(caller, from, to, &mut begun).await;
    if begun && outcome != Ok(true) {
        // A miss is safe, and a part of a value is not.
        let _the_outcome_says_more = to.call(caller, b"key.drop", &[]).await;
    }
    outcome
}

/// `begun` is set once the destination may hold a part of the value.
async fn copy_pieces(
    caller: &mut Caller,
    from: Place<'_>,
    to: Place<'_>,
    begun: &mut bool,
) -> Result<bool, Error> {
    let mut cursor = b"0".to_vec();
    loop {
        let mut answer = from.call(caller, b"key.dump", &[&cursor]).await?.into_elements();
        let (Some(piece), Some(next)) =
            (answer.pop().and_then(into_bytes), answer.pop().and_then(into_bytes))
        else {
            return Ok(false);
        };
        let mark = caller.executor.lease.mark();
        steps::keep(caller, 0, 2 * piece.len())?;
        let restored = to.call(caller, b"key.restore", &[&piece]).await;
        caller.executor.lease.rewind(mark);
        *begun |= next != b"0" && restored.as_ref().err().is_none_or(Error::is_uncertain);
        restored?;
        if next == b"0" {
            return Ok(true);
        }
        cursor = next;
        tokio::task::yield_now().await;
    }
}

async fn rename(
    caller: &mut Caller,
    args: Args<'_>,
    replace: bool,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let db = caller.session.db;
    let (from, to) = (Place { db, key: &args[1] }, Place { db, key: &args[2] });
    let renames = from != to && (replace || !to.exists(caller).await?);
    let found = if renames { duplicate(caller, from, to).await? } else { from.exists(caller).await? };
    if !found {
        return Err(Error::NO_SUCH_KEY);
    }
    if renames {
        from.call(caller, b"key.drop", &[]).await?;
        from.notify(caller, "rename_from");
        to.notify(caller, "rename_to");
    }
    if replace {
        reply.ok()
    } else {
        reply.integer(renames.into())
    }
    Ok(())
}

pub(super) fn database_argument(argument: &[u8]) -> Result<u8, Error> {
    let number = i32::try_from(integer(argument)?).map_err(|_| {
        Error::fixed("ERR value is out of range, value must between -2147483648 and 2147483647")
    })?;
    database(number)
}

async fn copy(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let from = Place { db: caller.session.db, key: &args[1] };
    let (mut to, mut replace, mut options) = (Place { key: &args[2], ..from }, false, 3..args.len());
    while let Some(option) = options.next().map(|index| &args[index]) {
        if is(option, "replace") {
            replace = true;
        } else {
            to.db =
                database_argument(&args[options.next().filter(|_| is(option, "db")).ok_or(Error::SYNTAX)?])?;
        }
    }
    if caller.session.port == Port::Cluster && to.db != 0 {
        return Err(Error::fixed("ERR Copying to another database is not allowed in cluster mode"));
    }
    if from == to {
        return Err(SAME_OBJECT);
    }
    let copied = (replace || !to.exists(caller).await?) && duplicate(caller, from, to).await?;
    if copied {
        to.notify(caller, "copy_to");
    }
    reply.integer(copied.into());
    Ok(())
}

async fn move_key(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if caller.session.port == Port::Cluster {
        return Err(Error::fixed("ERR MOVE is not allowed in cluster mode"));
    }
    let from = Place { db: caller.session.db, key: &args[1] };
    let to = Place { db: database_argument(&args[2])?, ..from };
    if from == to {
        return Err(SAME_OBJECT);
    }
    let moved = !to.exists(caller).await? && duplicate(caller, from, to).await?;
    if moved {
        from.call(caller, b"key.drop", &[]).await?;
        from.notify(caller, "move_from");
        to.notify(caller, "move_to");
    }
    reply.integer(moved.into());
    Ok(())
}

async fn smove(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (from, to, member) = (&args[1], &args[2], &args[3]);
    let sources = steps::sources(caller, &[from, to]).await?;
    if sources[0].kind != Kind::Missing {
        sources.iter().try_for_each(|source| source.kind.require(&[Kind::Set]))?;
    }
    let present = caller.call(&[b"sismember", from, member]).await?.integer() == Some(1);
    if present && from != to {
        caller.call(&[b"sadd", to, member]).await?;
        caller.call(&[b"srem", from, member]).await?;
    }
    reply.integer(present.into());
    Ok(())
}

async fn msetnx(caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let none_exists = !on_pairs(caller, args, b"key.exists", 1).await?;
    if none_exists && let Err(error) = on_pairs(caller, args, b"set", 2).await {
        // None of the keys was there, so this undoes it.
        let _the_first_error_says_more = on_pairs(caller, args, b"del", 1).await;
        return Err(error);
    }
    reply.integer(none_exists.into());
    Ok(())
}

/// Runs a command with the first `width` words of each pair. Returns whether any answered 1.
async fn on_pairs(caller: &mut Caller, args: Args<'_>, name: &[u8], width: usize) -> Result<bool, Error> {
    let mut any = false;
    for start in (1..args.len()).step_by(2 * PAGE) {
        let command = |index: usize| Words::new(&[name, &args[index], &args[index + 1]][..=width]);
        let commands: Vec<Words> = (start..args.len()).step_by(2).take(PAGE).map(command).collect();
        any |= caller.call_all(&commands).await?.contains(&Value::Integer(1));
    }
    Ok(any)
}
