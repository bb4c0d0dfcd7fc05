//! A reply read back, for commands and scripts that are made of other commands.

use crate::parse_integer;

/// Deeper than any command's reply.
const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Null,
    Boolean(bool),
    Integer(i64),
    /// As it was written.
    Double(String),
    Status(String),
    Error(String),
    Bulk(Vec<u8>),
    Verbatim(Vec<u8>),
    Array(Vec<Value>),
    Set(Vec<Value>),
    /// Keys and values in turn.
    Map(Vec<Value>),
}

impl Value {
    /// Takes one reply off the front of `input`. `None` if there is no whole, valid one.
    pub fn read(input: &mut &[u8]) -> Option<Self> {
        Self::read_within(input, MAX_DEPTH)
    }

    fn read_within(input: &mut &[u8], depth: usize) -> Option<Self> {
        let line = input.split_off(..=input.iter().position(|&byte| byte == b'\n')?)?;
        let (kind, text) = line.strip_suffix(b"\r\n")?.split_first()?;
        let string = || String::from_utf8_lossy(text).into_owned();
        let length = || usize::try_from(parse_integer(text)?).ok();
        let mut elements = |count: usize| {
            (0..count).map(|_| Self::read_within(input, depth.checked_sub(1)?)).collect::<Option<Vec<_>>>()
        };
        Some(match (kind, text) {
            (b'_', _) | (b'$' | b'*', b"-1") => Self::Null,
            (b'#', _) => Self::Boolean(text == b"t"),
            (b':', _) => Self::Integer(parse_integer(text)?),
            (b',', _) => Self::Double(string()),
            (b'+', _) => Self::Status(string()),
            (b'-', _) => Self::Error(string()),
            (b'*', _) => Self::Array(elements(length()?)?),
            (b'~', _) => Self::Set(elements(length()?)?),
            (b'%', _) => Self::Map(elements(length()?.checked_mul(2)?)?),
            (b'$' | b'=', _) => {
                let bytes = input.split_off(..length()? + 2)?.strip_suffix(b"\r\n")?;
                if *kind == b'$' {
                    Self::Bulk(bytes.to_vec())
                } else {
                    Self::Verbatim(bytes.get(4..)?.to_vec())
                }
            }
            _ => return None,
        })
    }

    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }

    /// Of a string of any kind, or of a double.
    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bulk(bytes) | Self::Verbatim(bytes) => Some(bytes),
            Self::Status(text) | Self::Double(text) => Some(text.as_bytes()),
            _ => None,
        }
    }

    /// Empty for anything but an array, a set or a map.
    pub fn into_elements(self) -> Vec<Self> {
        match self {
            Self::Array(elements) | Self::Set(elements) | Self::Map(elements) => elements,
            _ => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_replies_are_read_whole_or_not_at_all() {
        let bytes = b"%1\r\n$2\r\n\r\n\r\n*3\r\n_\r\n,1.5\r\n:-2\r\n";
        let inner = Value::Array(vec![Value::Null, Value::Double("1.5".into()), Value::Integer(-2)]);
        assert_eq!(Value::read(&mut &bytes[..]), Some(Value::Map(vec![Value::Bulk(b"\r\n".into()), inner])));
        assert!((0..bytes.len()).all(|length| Value::read(&mut &bytes[..length]).is_none()));
    }
}
