//! Strings that hold numbers.

use shoal_resp::{Args, Reply};

use super::{Command, Error, Flags, integer};
use crate::data::Slot;
use crate::messaging::Class;

pub const COMMANDS: &[Command] = &[
    Command::on_key("incr", 2, Flags::GROWING_WRITE, |slot, _, reply| add(slot, 1, reply)).loading(),
    Command::on_key("decr", 2, Flags::GROWING_WRITE, |slot, _, reply| add(slot, -1, reply)).loading(),
    Command::on_key("incrby", 3, Flags::GROWING_WRITE, |slot, args, reply| {
        add(slot, integer(&args[2])?, reply)
    })
    .loading(),
    Command::on_key("decrby", 3, Flags::GROWING_WRITE, decrby).loading(),
    Command::on_key("incrbyfloat", 3, Flags::GROWING_WRITE, incrbyfloat).loading(),
];

pub(super) const OVERFLOW: Error = Error::fixed("ERR increment or decrement would overflow");

fn decrby(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let amount = integer(&args[2])?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?;
    add(slot, amount, reply)
}

fn add(slot: &mut Slot<'_>, amount: i64, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (old, attributes) = match slot.peek_string()? {
        Some(entry) => (integer(&entry.value())?, entry.attributes()),
        None => Default::default(),
    };
    let new = old.checked_add(amount).ok_or(OVERFLOW)?;
    slot.put(itoa::Buffer::new().format(new).as_bytes(), attributes);
    slot.notify(Class::String, "incrby");
    reply.integer(new);
    Ok(())
}

fn incrbyfloat(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (sum, attributes) = match slot.peek_string()? {
        Some(entry) => (add_decimals(&entry.value(), &args[2])?, entry.attributes()),
        None => (add_decimals(b"0", &args[2])?, Default::default()),
    };
    slot.put(sum.as_bytes(), attributes);
    slot.notify(Class::String, "incrbyfloat");
    reply.text(&sum);
    Ok(())
}

/// Redis prints its sums to this many places.
const PLACES: usize = 17;
/// Redis refuses to read a longer number.
const MAX_FLOAT_BYTES: usize = 5 << 10;

/// A number and its spelling.
pub(super) fn decimal(bytes: &[u8]) -> Result<(f64, &str), Error> {
    let text = Some(bytes)
        .filter(|bytes| bytes.len() < MAX_FLOAT_BYTES)
        .and_then(|bytes| str::from_utf8(bytes).ok());
    let number = text.and_then(|text| text.parse::<f64>().ok()).filter(|number| !number.is_nan());
    number.zip(text).ok_or(Error::NOT_A_FLOAT)
}

/// Redis adds in extended precision, so that 0.1 and 0.2 make 0.3. Fixed point gives the same for
/// the numbers that people use, and doubles cover the rest of the range.
pub(super) fn add_decimals(left: &[u8], right: &[u8]) -> Result<String, Error> {
    let ((left, left_text), (right, right_text)) = (decimal(left)?, decimal(right)?);
    if !(left + right).is_finite() {
        return Err(Error::fixed("ERR increment would produce NaN or Infinity"));
    }
    let exact = |text, number: f64| fixed_point(text).or_else(|| fixed_point(&number.to_string()));
    let sum = exact(left_text, left)
        .zip(exact(right_text, right))
        .and_then(|(left, right)| left.checked_add(right));
    let Some(sum) = sum else { return Ok((left + right).to_string()) };
    let (sign, digits) = (if sum < 0 { "-" } else { "" }, format!("{:018}", sum.unsigned_abs()));
    let (whole, fraction) = digits.split_at(digits.len() - PLACES);
    Ok(format!("{sign}{whole}.{fraction}").trim_end_matches('0').trim_end_matches('.').to_owned())
}

/// A number without an exponent, in units of the last place.
fn fixed_point(text: &str) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let plain = fraction.bytes().all(|byte| byte.is_ascii_digit());
    format!("{whole}{fraction:0<PLACES$.PLACES$}").parse().ok().filter(|_| plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_add_up_as_people_expect() {
        let cases =
            [("0.1", "0.2", "0.3"), ("10.50", "-0.5", "10"), ("5.0e3", "2.0e2", "5200"), ("1", "-1", "0")];
        for (left, right, sum) in
            cases.into_iter().chain([("-.25", "0", "-0.25"), ("1e22", "0", "10000000000000000000000")])
        {
            assert_eq!(add_decimals(left.as_bytes(), right.as_bytes()).as_deref(), Ok(sum));
        }
        assert_eq!(add_decimals(b"1", b" 1"), Err(Error::NOT_A_FLOAT));
        assert!(add_decimals(b"1", b"inf").is_err());
    }
}
