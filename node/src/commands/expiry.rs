//! Setting and reading a key's time to live.

use shoal_resp::{Args, Reply};

use super::error::quote;
use super::{Command, Error, Flags, integer, is};
use crate::data::Slot;
use crate::messaging::Class;

pub const COMMANDS: &[Command] = &[
    Command::on_key("expire", -3, Flags::WRITE, |slot, args, reply| expire(TimeUnit::EX, slot, args, reply)),
    Command::on_key("pexpire", -3, Flags::WRITE, |slot, args, reply| expire(TimeUnit::PX, slot, args, reply)),
    Command::on_key("expireat", -3, Flags::WRITE, |slot, args, reply| {
        expire(TimeUnit::EXAT, slot, args, reply)
    }),
    Command::on_key("pexpireat", -3, Flags::WRITE, |slot, args, reply| {
        expire(TimeUnit::PXAT, slot, args, reply)
    }),
    Command::on_key("ttl", 2, Flags::READ, |slot, _, reply| ttl(TimeUnit::EX, slot, reply)),
    Command::on_key("pttl", 2, Flags::READ, |slot, _, reply| ttl(TimeUnit::PX, slot, reply)),
    Command::on_key("expiretime", 2, Flags::READ, |slot, _, reply| ttl(TimeUnit::EXAT, slot, reply)),
    Command::on_key("pexpiretime", 2, Flags::READ, |slot, _, reply| ttl(TimeUnit::PXAT, slot, reply)),
    Command::on_key("persist", 2, Flags::WRITE, persist),
];

/// One of the four ways to spell a deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeUnit {
    milliseconds: u16,
    from_now: bool,
}

impl TimeUnit {
    pub const EX: Self = Self { milliseconds: 1000, from_now: true };
    pub const PX: Self = Self { milliseconds: 1, from_now: true };
    const EXAT: Self = Self { milliseconds: 1000, from_now: false };
    const PXAT: Self = Self { milliseconds: 1, from_now: false };

    pub fn named(word: &[u8]) -> Option<Self> {
        let units = [("ex", Self::EX), ("px", Self::PX), ("exat", Self::EXAT), ("pxat", Self::PXAT)];
        units.into_iter().find_map(|(name, unit)| is(word, name).then_some(unit))
    }

    fn origin_ms(self, now_ms: u64) -> u64 {
        if self.from_now { now_ms } else { 0 }
    }

    /// In Unix milliseconds, unless that overflows.
    fn deadline(self, time: i64, now_ms: u64) -> Option<i64> {
        time.checked_mul(self.milliseconds.into())?.checked_add_unsigned(self.origin_ms(now_ms))
    }

    /// For the commands that refuse a time of zero or less.
    pub fn positive_deadline(self, time: &[u8], now_ms: u64, command: &str) -> Result<u64, Error> {
        let deadline =
            Some(integer(time)?).filter(|time| *time > 0).and_then(|time| self.deadline(time, now_ms));
        deadline.map(i64::unsigned_abs).ok_or_else(|| invalid_time(command))
    }
}

fn invalid_time(command: &str) -> Error {
    Error::new(format!("ERR invalid expire time in '{command}' command"))
}

fn expire(unit: TimeUnit, slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    const OPTIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    if let Some(word) = args.from(3).find(|word| !OPTIONS.iter().any(|option| is(word, option))) {
        return Err(Error::new(format!("ERR Unsupported option {}", quote(word))));
    }
    let [nx, xx, gt, lt] = OPTIONS.map(|option| args.from(3).any(|word| is(word, option)));
    if nx && (xx || gt || lt) {
        return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
    }
    let deadline = unit.deadline(integer(&args[2])?, slot.now_ms);
    let new = deadline.ok_or_else(|| invalid_time(&quote(&args[0]).to_lowercase()))?.max(0).unsigned_abs();
    let applies = slot.peek().is_some_and(|entry| match entry.expires_at_ms() {
        Some(old) => !nx && (!gt || new > old) && (!lt || new < old),
        None => !xx && !gt,
    });
    if applies {
        slot.set_expiry(Some(new));
        slot.notify(Class::Generic, if new > slot.now_ms { "expire" } else { "del" });
    }
    reply.integer(applies.into());
    Ok(())
}

fn ttl(unit: TimeUnit, slot: &Slot<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let step = u64::from(unit.milliseconds);
    reply.integer(match slot.peek().map(|entry| entry.expires_at_ms()) {
        None => -2,
        Some(None) => -1,
        Some(Some(at_ms)) => ((at_ms - unit.origin_ms(slot.now_ms) + step / 2) / step) as i64,
    });
    Ok(())
}

fn persist(slot: &mut Slot<'_>, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let had_expiry = slot.peek().is_some_and(|entry| entry.expires_at_ms().is_some());
    if had_expiry {
        slot.set_expiry(None);
        slot.notify(Class::Generic, "persist");
    }
    reply.integer(had_expiry.into());
    Ok(())
}
