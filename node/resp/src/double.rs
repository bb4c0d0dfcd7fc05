//! Doubles as Redis reads and prints them.

/// Whole numbers up to this size are printed in full.
const MAX_WHOLE: f64 = (i64::MAX / 2) as f64;

/// Refuses NaN, spaces, and numbers too large or too small for a double.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let number: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let out_of_range =
        (number == 0.0 || number.is_infinite()) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!number.is_nan() && !out_of_range).then_some(number)
}

/// The fewest digits that read back the same, with an exponent only where they would be far from the point.
pub fn format_double(number: f64) -> Vec<u8> {
    if number != 0.0 && number.abs() <= MAX_WHOLE && number as i64 as f64 == number {
        return itoa::Buffer::new().format(number as i64).into();
    }
    let scientific = format!("{number:e}");
    let Some((mantissa, Ok(power))) =
        scientific.split_once('e').map(|(left, right)| (left, right.parse::<i32>()))
    else {
        return scientific.to_lowercase().into();
    };
    let zeroes = power + 1 - mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let plain = if zeroes >= 0 { zeroes < 8 } else { zeroes > -7 || power.abs() < 4 };
    if plain { number.to_string() } else { format!("{mantissa}e{power:+}") }.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_are_printed_as_redis_prints_them() {
        let texts = "0 -0 1.5 -3 0.1 inf -inf 0.00001 1.5e-7 1.234567e-4 0.001234567 100000000000000000 5e+18 \
                     123456789012345690000000 1e+300 3.141592653589793 1.23456789012345e+4";
        for text in texts.split(' ') {
            assert_eq!(str::from_utf8(&format_double(parse_double(text.as_bytes()).unwrap())), Ok(text));
        }
    }

    #[test]
    fn what_a_double_cannot_hold_is_refused() {
        for text in ["", " 1", "1 ", "nan", "1e400", "-1e400", "1e-400", "1x"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        }
        assert_eq!([b"+inf", b"0e10"].map(|text| parse_double(text)), [Some(f64::INFINITY), Some(0.0)]);
    }
}
