//! The `cjson` library. `globals.lua` adds the functions that change its settings.

use mlua::{Lua, LuaString, Result, Table, Value};

use crate::context::{Context, MAX_DEPTH, array_shape, define, fail, number};

const ESCAPES: [(u8, u8); 8] = [
    (b'"', b'"'),
    (b'\\', b'\\'),
    (b'/', b'/'),
    (8, b'b'),
    (12, b'f'),
    (b'\n', b'n'),
    (b'\r', b'r'),
    (b'\t', b't'),
];

pub fn library(lua: &Lua, settings: &Table) -> Result<Table> {
    let library = lua.create_table_from([("null", Value::NULL)])?;
    let (for_encoding, for_decoding) = (settings.clone(), settings.clone());
    define(lua, &library, "encode", move |lua, context, value: Value| {
        let mut encoder = Encoder {
            context,
            out: Vec::new(),
            max_depth: for_encoding.get::<usize>("encode_max_depth")?.min(MAX_DEPTH),
            precision: for_encoding.get::<usize>("encode_number_precision")?.clamp(1, 14),
            settings: &for_encoding,
        };
        encoder.value(&value, 0)?;
        lua.create_string(encoder.out)
    })?;
    define(lua, &library, "decode", move |lua, _, text: LuaString| {
        let max_depth = for_decoding.get::<usize>("decode_max_depth")?.min(MAX_DEPTH);
        let mut decoder = Decoder { lua, text: &text.as_bytes(), at: 0, max_depth };
        let value = decoder.value(0)?;
        if decoder.peek().is_some() { decoder.expected("the end") } else { Ok(value) }
    })?;
    Ok(library)
}

struct Encoder<'a> {
    context: &'a Context,
    out: Vec<u8>,
    max_depth: usize,
    precision: usize,
    settings: &'a Table,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match (value, number(value)) {
            (_, Some(number)) => self.number(number)?,
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (Value::Boolean(boolean), _) => self.out.extend(boolean.to_string().bytes()),
            (Value::Nil | Value::LightUserData(_), _) => self.out.extend(b"null"),
            (Value::Table(_), _) if depth >= self.max_depth => {
                return fail(format!("Cannot serialise, excessive nesting ({})", depth + 1));
            }
            (Value::Table(table), _) => match self.array_length(table)? {
                0 => self.object(table, depth + 1)?,
                length => self.array(table, length, depth + 1)?,
            },
            _ => return fail(format!("Cannot serialise {}: type not supported", value.type_name())),
        }
        self.context.allow(self.out.len())
    }

    /// Zero for an object.
    fn array_length(&self, table: &Table) -> Result<usize> {
        let (highest, count) = array_shape(table)?.unwrap_or_default();
        if highest > count
            && let ratio @ 1.. = self.settings.get::<usize>("sparse_ratio")?
            && highest > count.saturating_mul(ratio).max(self.settings.get("sparse_safe")?)
        {
            let convert = self.settings.get("sparse_convert")?;
            return if convert { Ok(0) } else { fail("Cannot serialise table: excessively sparse array") };
        }
        Ok(highest)
    }

    fn array(&mut self, table: &Table, length: usize, depth: usize) -> Result<()> {
        for index in 1..=length {
            self.out.push(if index == 1 { b'[' } else { b',' });
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.out.push(b'{');
        for (index, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            self.out.extend((index > 0).then_some(b','));
            match (&key, number(&key)) {
                (Value::String(text), _) => self.string(&text.as_bytes())?,
                (_, Some(number)) => self.string(significant(number, self.precision).as_bytes())?,
                _ => {
                    let kind = key.type_name();
                    return fail(format!("Cannot serialise {kind}: table key must be a number or string"));
                }
            }
            self.out.push(b':');
            self.value(&value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    fn number(&mut self, number: f64) -> Result<()> {
        if !number.is_finite() {
            return fail("Cannot serialise number: must not be NaN or Inf");
        }
        self.out.extend(significant(number, self.precision).bytes());
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.out.push(b'"');
        for piece in text.chunks(4096) {
            for &byte in piece {
                match ESCAPES.iter().find(|(plain, _)| *plain == byte) {
                    Some((_, letter)) => self.out.extend([b'\\', *letter]),
                    None if byte.is_ascii_control() => self.out.extend(format!("\\u{byte:04x}").bytes()),
                    None => self.out.push(byte),
                }
            }
            self.context.allow(self.out.len())?;
        }
        self.out.push(b'"');
        Ok(())
    }
}

/// As C's `%g` writes it.
fn significant(number: f64, digits: usize) -> String {
    let trim = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    let scientific = format!("{number:.*e}", digits - 1);
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return scientific };
    match exponent.parse().unwrap_or(0) {
        exponent @ -4.. if exponent < digits as i32 => {
            trim(&format!("{number:.*}", (digits as i32 - 1 - exponent) as usize))
        }
        exponent => format!("{}e{exponent:+03}", trim(mantissa)),
    }
}

struct Decoder<'a> {
    lua: &'a Lua,
    text: &'a [u8],
    at: usize,
    max_depth: usize,
}

impl Decoder<'_> {
    /// The first byte of the next token.
    fn peek(&mut self) -> Option<u8> {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.text.get(self.at).copied()
    }

    fn accept(&mut self, token: &[u8]) -> bool {
        self.peek();
        let found = self.text[self.at..].starts_with(token);
        self.at += if found { token.len() } else { 0 };
        found
    }

    fn expected<T>(&mut self, what: &str) -> Result<T> {
        let found = match self.peek() {
            None => "T_END",
            Some(b'{') => "T_OBJ_BEGIN",
            Some(b'}') => "T_OBJ_END",
            Some(b'[') => "T_ARR_BEGIN",
            Some(b']') => "T_ARR_END",
            Some(b':') => "T_COLON",
            Some(b',') => "T_COMMA",
            Some(b'"') => "T_STRING",
            Some(b'0'..=b'9') => "T_NUMBER",
            Some(_) => "invalid token",
        };
        self.mistake(what, found)
    }

    fn mistake<T>(&self, what: &str, found: &str) -> Result<T> {
        fail(format!("Expected {what} but found {found} at character {}", self.at + 1))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        match self.peek() {
            Some(b'"') => self.string(),
            Some(b'{' | b'[') if depth >= self.max_depth => fail(format!(
                "Found too many nested data structures ({}) at character {}",
                depth + 1,
                self.at + 1
            )),
            Some(opening @ (b'{' | b'[')) => self.table(opening == b'{', depth + 1),
            _ if self.accept(b"true") => Ok(Value::Boolean(true)),
            _ if self.accept(b"false") => Ok(Value::Boolean(false)),
            _ if self.accept(b"null") => Ok(Value::NULL),
            _ => self.number(),
        }
    }

    fn table(&mut self, is_object: bool, depth: usize) -> Result<Value> {
        let (end, after_element) =
            if is_object { (b"}", "comma or object end") } else { (b"]", "comma or array end") };
        let (table, mut count) = (self.lua.create_table()?, 0);
        self.at += 1;
        while !self.accept(end) {
            if count > 0 && !self.accept(b",") {
                return self.expected(after_element);
            }
            count += 1;
            let key = if is_object { self.key()? } else { Value::Integer(count) };
            table.raw_set(key, self.value(depth)?)?;
        }
        Ok(Value::Table(table))
    }

    fn key(&mut self) -> Result<Value> {
        if self.peek() != Some(b'"') {
            return self.expected("object key string");
        }
        let key = self.string()?;
        if self.accept(b":") { Ok(key) } else { self.expected("colon") }
    }

    fn number(&mut self) -> Result<Value> {
        let rest = &self.text[self.at..];
        let length =
            rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
        let Ok(number) = String::from_utf8_lossy(&rest[..length]).parse() else {
            return self.expected("value");
        };
        self.at += length;
        Ok(Value::Number(number))
    }

    fn string(&mut self) -> Result<Value> {
        let mut out = Vec::new();
        self.at += 1;
        loop {
            let rest = &self.text[self.at..];
            let plain = memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len());
            out.extend_from_slice(&rest[..plain]);
            self.at += plain;
            self.at += match &rest[plain..] {
                [b'"', ..] => break,
                escape @ [_, b'u', ..] => {
                    let Some(character) = unicode(escape) else {
                        return self.mistake("value", "invalid unicode escape code");
                    };
                    out.extend(character.encode_utf8(&mut [0; 4]).bytes());
                    6 * character.len_utf16()
                }
                [_, letter, ..] => {
                    let Some((byte, _)) = ESCAPES.iter().find(|(_, known)| known == letter) else {
                        return self.mistake("value", "invalid escape code");
                    };
                    out.push(*byte);
                    2
                }
                _ => return self.mistake("value", "unexpected end of string"),
            };
        }
        self.at += 1;
        self.lua.create_string(out).map(Value::String)
    }
}

/// One `\uXXXX`, or a surrogate pair of them.
fn unicode(text: &[u8]) -> Option<char> {
    let unit = |escape: &[u8; 6]| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter().map(|digit| char::from(*digit).to_digit(16));
        digits.try_fold(0, |sum: u16, digit| Some(sum << 4 | digit? as u16))
    };
    char::decode_utf16(text.as_chunks().0.iter().map_while(unit)).next()?.ok()
}
