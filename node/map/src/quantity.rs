//! Kubernetes quantities and Go durations, as specs and flags spell them.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QuantityError {
    #[error("{0:?} is not a quantity: write a number and a unit, such as 512Mi, 1Gi or 500m")]
    Quantity(String),
    #[error("{0:?} is not a duration: write a number and a unit, such as 500ms, 30s or 1m30s")]
    Duration(String),
}

/// Rounds up to a whole byte, as Kubernetes does.
pub fn parse_bytes(text: &str) -> Result<u64, QuantityError> {
    quantity(text, 0).ok_or_else(|| QuantityError::Quantity(text.to_owned()))
}

pub fn parse_millicores(text: &str) -> Result<u64, QuantityError> {
    quantity(text, 3).ok_or_else(|| QuantityError::Quantity(text.to_owned()))
}

pub fn parse_duration(text: &str) -> Result<Duration, QuantityError> {
    nanoseconds(text).map(Duration::from_nanos).ok_or_else(|| QuantityError::Duration(text.to_owned()))
}

fn quantity(text: &str, extra_exponent: i32) -> Option<u64> {
    let (number, suffix) = split_number(text.strip_prefix('+').unwrap_or(text));
    let power = |units: &[&str]| units.iter().position(|unit| *unit == suffix).map(|index| index as i32);
    let (factor, exponent) = if let Some(power) = power(&["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
        (1 << (10 * power), 0)
    } else if let Some(power) = power(&["n", "u", "m", "", "k", "M", "G", "T", "P", "E"]) {
        (1, 3 * power - 9)
    } else {
        (1, i32::from(suffix.strip_prefix(['e', 'E'])?.parse::<i8>().ok()?))
    };
    scale(number, factor, exponent + extra_exponent)
}

fn nanoseconds(text: &str) -> Option<u64> {
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    if rest == "0" {
        return Some(0);
    }
    let mut total: u64 = 0;
    loop {
        let (number, tail) = split_number(rest);
        let unit;
        (unit, rest) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
        let (factor, exponent) = match unit {
            "ns" => (1, 0),
            "us" | "µs" | "μs" => (1, 3),
            "ms" => (1, 6),
            "s" => (1, 9),
            "m" => (60, 9),
            "h" => (3600, 9),
            _ => return None,
        };
        total = total.checked_add(scale(number, factor, exponent)?)?;
        if rest.is_empty() {
            return Some(total);
        }
    }
}

fn is_numeric(character: char) -> bool {
    character.is_ascii_digit() || character == '.'
}

fn split_number(text: &str) -> (&str, &str) {
    text.split_at(text.find(|character| !is_numeric(character)).unwrap_or(text.len()))
}

/// `number * factor * 10^exponent`, rounded up, without floating point.
fn scale(number: &str, factor: u128, exponent: i32) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let scaled = format!("{whole}{fraction}").parse::<u128>().ok()?.checked_mul(factor)?;
    let exponent = exponent.checked_sub(i32::try_from(fraction.len()).ok()?)?;
    let power = 10u128.checked_pow(exponent.unsigned_abs())?;
    u64::try_from(if exponent < 0 { scaled.div_ceil(power) } else { scaled.checked_mul(power)? }).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_take_every_kubernetes_form() {
        let cases = [("1Gi", 1 << 30), ("1.5Mi", 3 << 19), ("1G", 1_000_000_000), ("129e6", 129_000_000)];
        for (text, bytes) in cases.into_iter().chain([("+2k", 2000), (".5Ki", 512), ("1500m", 2), ("7", 7)]) {
            assert_eq!(parse_bytes(text), Ok(bytes), "{text}");
        }
        assert_eq!(parse_millicores("0.5"), Ok(500));
        assert_eq!(parse_millicores("250m"), Ok(250));
        for text in ["", "Gi", "1GB", "1 Gi", "-1", "1.2.3", "1K", "99Ei", "1e", "."] {
            assert!(parse_bytes(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_take_every_go_form() {
        for (text, millis) in [("0", 0), ("1m30s", 90_000), ("1.5s", 1500), ("2h", 7_200_000), ("5ms", 5)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "5", "s", "1d", "-1s", "1 s", "1m30", "9999999999h"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
