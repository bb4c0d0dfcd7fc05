//! Replies as Lua values, and Lua values as replies.

use mlua::{IntoLua, Lua, Result, Table, Value};
use shoal_resp::{Protocol, Reply, Value as Scalar, parse_integer};

use crate::context::{Context, MAX_DEPTH, count_entries, fail, number};

/// A table of one field, which is how a script tells the kinds of replies apart.
pub fn tagged(lua: &Lua, tag: &str, value: impl IntoLua) -> Result<Value> {
    lua.create_table_from([(tag, value)]).map(Value::Table)
}

/// The fewest digits that give the number back.
pub fn shortest(number: f64) -> String {
    match number.abs() {
        _ if number.is_nan() => "nan".to_owned(),
        0.0 | 1e-6..1e21 | f64::INFINITY => number.to_string(),
        ..1.0 => format!("{number:e}"),
        _ => format!("{number:e}").replace('e', "e+"),
    }
}

/// Takes one reply off the front of `input`. Elements go straight to Lua, where they are counted.
pub fn read(lua: &Lua, input: &mut &[u8], protocol: Protocol) -> Result<Value> {
    if let [kind @ (b'*' | b'~' | b'%'), rest @ ..] = *input
        && let Some(end) = memchr::memchr(b'\r', rest)
        && let Some(length @ 0..) = parse_integer(&rest[..end])
    {
        *input = rest.get(end + 2..).unwrap_or_default();
        let table = lua.create_table()?;
        for index in 1..=length as usize {
            let element = read(lua, input, protocol)?;
            match kind {
                b'*' => table.raw_seti(index, element)?,
                b'~' => table.raw_set(element, true)?,
                _ => table.raw_set(element, read(lua, input, protocol)?)?,
            }
        }
        return match kind {
            b'*' => Ok(Value::Table(table)),
            b'~' => tagged(lua, "set", table),
            _ => tagged(lua, "map", table),
        };
    }
    match Scalar::read(input) {
        Some(Scalar::Null) if protocol == Protocol::Resp3 => Ok(Value::Nil),
        Some(Scalar::Null) => Ok(Value::Boolean(false)),
        Some(Scalar::Boolean(boolean)) => Ok(Value::Boolean(boolean)),
        Some(Scalar::Integer(integer)) => Ok(Value::Number(integer as f64)),
        Some(Scalar::Double(text)) => tagged(lua, "double", text.parse().unwrap_or(f64::NAN)),
        Some(Scalar::Status(text)) => tagged(lua, "ok", text),
        Some(Scalar::Error(text)) => tagged(lua, "err", text),
        Some(Scalar::Bulk(bytes)) => lua.create_string(bytes).map(Value::String),
        Some(Scalar::Verbatim(bytes)) => {
            let fields = [("format", lua.create_string("txt")?), ("string", lua.create_string(bytes)?)];
            tagged(lua, "verbatim_string", lua.create_table_from(fields)?)
        }
        Some(Scalar::Array(_) | Scalar::Set(_) | Scalar::Map(_)) | None => fail("the command gave no reply"),
    }
}

pub fn write(context: &Context, value: &Value, reply: &mut Reply<'_>, depth: usize) -> Result<()> {
    match (value, number(value), context.protocol.get(), reply.protocol) {
        (Value::String(text), ..) => reply.bulk(&text.as_bytes()),
        // As the cast in C does on the usual processors.
        (_, Some(number), ..) if number.is_nan() || number >= i64::MAX as f64 => reply.integer(i64::MIN),
        (_, Some(number), ..) => reply.integer(number as i64),
        (Value::Boolean(boolean), _, Protocol::Resp3, Protocol::Resp3) => {
            reply.raw(if *boolean { b"#t\r\n" } else { b"#f\r\n" })
        }
        (Value::Boolean(boolean @ true), ..) | (Value::Boolean(boolean), _, Protocol::Resp3, _) => {
            reply.integer((*boolean).into())
        }
        (Value::Table(_), ..) if depth >= MAX_DEPTH => reply.error("ERR reached lua stack limit"),
        (Value::Table(table), ..) => {
            if !write_scalar(table, reply)? {
                write_elements(context, table, reply, depth + 1)?;
            }
        }
        _ => reply.null(),
    }
    context.allow(reply.buffer().len())
}

fn string_field(table: &Table, name: &str) -> Result<Option<Vec<u8>>> {
    Ok(table.raw_get::<Value>(name)?.as_string().map(|text| text.as_bytes().to_vec()))
}

/// False if the table stands for none.
fn write_scalar(table: &Table, reply: &mut Reply<'_>) -> Result<bool> {
    let line = |reply: &mut Reply<'_>, kind: char, text: String| match reply.protocol {
        Protocol::Resp2 => reply.text(&text),
        Protocol::Resp3 => reply.raw(format!("{kind}{text}\r\n").as_bytes()),
    };
    if let Some(text) = string_field(table, "err")? {
        reply.error(&String::from_utf8_lossy(text.trim_ascii_end()));
    } else if let Some(text) = string_field(table, "ok")? {
        reply.status(&String::from_utf8_lossy(&text));
    } else if let Some(double) = number(&table.raw_get("double")?) {
        line(reply, ',', shortest(double));
    } else if let Some(digits) = string_field(table, "big_number")? {
        line(reply, '(', String::from_utf8_lossy(&digits).replace(['\r', '\n'], " "));
    } else if let Value::Table(verbatim) = table.raw_get("verbatim_string")?
        && let Some((mut format, text)) =
            string_field(&verbatim, "format")?.zip(string_field(&verbatim, "string")?)
    {
        format.resize(3, b' ');
        match reply.protocol {
            Protocol::Resp2 => reply.bulk(&text),
            Protocol::Resp3 => reply.raw(
                &[format!("={}\r\n", text.len() + 4).as_bytes(), &format, b":", &text, b"\r\n"].concat(),
            ),
        }
    } else {
        return Ok(false);
    }
    Ok(true)
}

fn write_elements(context: &Context, table: &Table, reply: &mut Reply<'_>, depth: usize) -> Result<()> {
    if let Value::Table(map) = table.raw_get("map")? {
        reply.map(count_entries(&map)?);
        return map.pairs().try_for_each(|pair| {
            let (key, value) = pair?;
            write(context, &key, reply, depth)?;
            write(context, &value, reply, depth)
        });
    }
    if let Value::Table(set) = table.raw_get("set")? {
        reply.set(count_entries(&set)?);
        return set.pairs::<_, Value>().try_for_each(|pair| write(context, &pair?.0, reply, depth));
    }
    let mut length = 0;
    while !table.raw_get::<Value>(length + 1)?.is_nil() {
        length += 1;
    }
    reply.array(length);
    (1..=length).try_for_each(|index| write(context, &table.raw_get(index)?, reply, depth))
}
