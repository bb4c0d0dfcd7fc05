//! The `struct` library: numbers and strings to and from their layout in C.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use crate::context::{Context, MAX_RESULTS, define, fail};

const MAX_INTEGER_BYTES: usize = 32;

#[derive(Clone, Copy)]
enum Kind {
    Integer {
        signed: bool,
    },
    Float,
    Padding,
    /// With a size of zero, its length is its own or the number before it.
    Characters,
    Terminated,
}

struct Field {
    kind: Kind,
    bytes: usize,
    alignment: usize,
    big_endian: bool,
}

struct Format<'a> {
    rest: &'a [u8],
    max_alignment: usize,
    big_endian: bool,
}

impl<'a> Format<'a> {
    fn new(rest: &'a [u8]) -> Self {
        Self { rest, max_alignment: 1, big_endian: cfg!(target_endian = "big") }
    }

    fn size(&mut self, default: usize) -> Result<usize> {
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        match String::from_utf8_lossy(digits).parse::<i32>() {
            _ if digits.is_empty() => Ok(default),
            Ok(size) => Ok(size as usize),
            Err(_) => fail("integral size overflow"),
        }
    }

    fn field(&mut self) -> Result<Option<Field>> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = Kind::Integer { signed: letter.is_ascii_lowercase() };
            let (kind, bytes) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.size(4)? {
                    bytes @ ..=MAX_INTEGER_BYTES => (integer, bytes),
                    bytes => {
                        return fail(format!(
                            "integral size {bytes} is larger than limit of {MAX_INTEGER_BYTES}"
                        ));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.size(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.option(letter)?;
                    continue;
                }
            };
            let alignment =
                if matches!(kind, Kind::Characters) { 1 } else { bytes.clamp(1, self.max_alignment) };
            return Ok(Some(Field { kind, bytes, alignment, big_endian: self.big_endian }));
        }
        Ok(None)
    }

    fn option(&mut self, letter: u8) -> Result<()> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.big_endian = letter == b'>',
            b'!' => match self.size(8)? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                alignment => return fail(format!("alignment {alignment} is not a power of 2")),
            },
            _ => return fail(format!("invalid format option '{}'", char::from(letter))),
        }
        Ok(())
    }
}

pub fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "pack", pack)?;
    define(lua, &library, "unpack", unpack)?;
    define(lua, &library, "size", |_, _, format: LuaString| {
        let format = format.as_bytes();
        let (mut format, mut size) = (Format::new(&format), 0usize);
        while let Some(field) = format.field()? {
            if field.bytes == 0 {
                return fail("options 'c0' and 's' have no fixed size");
            }
            size = size.next_multiple_of(field.alignment) + field.bytes;
        }
        Ok(size)
    })?;
    Ok(library)
}

fn pack(lua: &Lua, context: &Context, (format, mut values): (LuaString, MultiValue)) -> Result<LuaString> {
    let format = format.as_bytes();
    let (mut format, mut out) = (Format::new(&format), Vec::new());
    while let Some(field) = format.field()? {
        let start = out.len().next_multiple_of(field.alignment);
        out.resize(start, 0);
        let mut value = || values.pop_front().unwrap_or_default();
        match field.kind {
            Kind::Padding => out.push(0),
            Kind::Integer { .. } => {
                let number: f64 = lua.unpack(value())?;
                out.extend(if number < 0.0 { number as i64 as u64 } else { number as u64 }.to_le_bytes());
                out.resize(start + field.bytes, 0);
            }
            Kind::Float if field.bytes == 4 => out.extend((lua.unpack::<f64>(value())? as f32).to_le_bytes()),
            Kind::Float => out.extend(lua.unpack::<f64>(value())?.to_le_bytes()),
            Kind::Characters | Kind::Terminated => {
                let text = lua.unpack::<LuaString>(value())?.as_bytes();
                let length = if field.bytes == 0 { text.len() } else { field.bytes };
                let Some(text) = text.get(..length) else { return fail("string too short") };
                out.extend_from_slice(text);
                out.extend(matches!(field.kind, Kind::Terminated).then_some(0));
            }
        }
        if field.big_endian && matches!(field.kind, Kind::Integer { .. } | Kind::Float) {
            out[start..].reverse();
        }
        context.allow(out.len())?;
    }
    lua.create_string(out)
}

/// The last result is the position after what was read.
fn unpack(
    lua: &Lua,
    _: &Context,
    (format, data, from): (LuaString, LuaString, Option<i64>),
) -> Result<MultiValue> {
    let (format, data) = (format.as_bytes(), data.as_bytes());
    let Ok(mut at) = usize::try_from(from.unwrap_or(1).saturating_sub(1)) else {
        return fail("offset must be 1 or greater");
    };
    let (mut format, mut values) = (Format::new(&format), MultiValue::new());
    while let Some(field) = format.field()? {
        at = at.next_multiple_of(field.alignment);
        let rest = data.get(at..).unwrap_or_default();
        let length = match (field.kind, field.bytes) {
            (Kind::Characters, 0) => match values.pop_back() {
                Some(Value::Number(length)) => length as usize,
                _ => return fail("format 'c0' needs a previous size"),
            },
            (Kind::Terminated, _) => {
                memchr::memchr(0, rest).map_or_else(|| fail("unfinished string in data"), Ok)?
            }
            _ => field.bytes,
        };
        let Some(bytes) = rest.get(..length) else { return fail("data string too short") };
        at += length + usize::from(matches!(field.kind, Kind::Terminated));
        match field.kind {
            Kind::Padding => {}
            Kind::Characters | Kind::Terminated => values.push_back(Value::String(lua.create_string(bytes)?)),
            Kind::Integer { .. } | Kind::Float => values.push_back(Value::Number(read_number(&field, bytes))),
        }
        if values.len() > MAX_RESULTS {
            return fail("too many results");
        }
    }
    values.push_back(Value::Number(at as f64 + 1.0));
    Ok(values)
}

fn read_number(field: &Field, bytes: &[u8]) -> f64 {
    let shift_in = |sum: u64, byte: &u8| sum << 8 | u64::from(*byte);
    let bits =
        if field.big_endian { bytes.iter().fold(0, shift_in) } else { bytes.iter().rfold(0, shift_in) };
    let unused = 64 - 8 * bytes.len().clamp(1, 8);
    match field.kind {
        Kind::Float if bytes.len() == 4 => f32::from_bits(bits as u32).into(),
        Kind::Float => f64::from_bits(bits),
        Kind::Integer { signed: true } => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}
