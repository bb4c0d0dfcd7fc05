//! The `cmsgpack` library.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use crate::context::{Context, MAX_DEPTH, MAX_RESULTS, array_shape, count_entries, define, fail};

/// Tables nested deeper are packed as nil, which also ends cycles.
const MAX_PACKED_DEPTH: usize = 16;

pub fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "pack", |lua, context, values: MultiValue| {
        if values.is_empty() {
            return fail("MessagePack pack needs input.");
        }
        let mut out = Vec::new();
        values.iter().try_for_each(|value| pack(context, value, &mut out, 0))?;
        lua.create_string(out)
    })?;
    define(lua, &library, "unpack", |lua, _, data: LuaString| {
        unpack_many(lua, &mut &data.as_bytes()[..], usize::MAX)
    })?;
    define(lua, &library, "unpack_one", |lua, _, (data, offset)| unpack_part(lua, &data, 1, offset))?;
    define(lua, &library, "unpack_limit", |lua, _, (data, limit, offset)| {
        unpack_part(lua, &data, limit, offset)
    })?;
    Ok(library)
}

fn pack(context: &Context, value: &Value, out: &mut Vec<u8>, depth: usize) -> Result<()> {
    match value {
        Value::Boolean(boolean) => out.push(0xc2 + u8::from(*boolean)),
        Value::Integer(integer) => pack_integer(*integer, out),
        Value::Number(number) if f64::from(*number as f32) == *number => {
            put(out, 0xca, (*number as f32).to_bits().into(), 4)
        }
        Value::Number(number) => put(out, 0xcb, number.to_bits(), 8),
        Value::String(text) => {
            let text = text.as_bytes();
            match text.len() {
                length @ 32..256 => put(out, 0xd9, length as u64, 1),
                length => pack_length(out, length, (0xa0, 32), 0xda),
            }
            out.extend_from_slice(&text);
        }
        Value::Table(table) if depth < MAX_PACKED_DEPTH => pack_table(context, table, out, depth + 1)?,
        _ => out.push(0xc0),
    }
    context.allow(out.len())
}

fn pack_table(context: &Context, table: &Table, out: &mut Vec<u8>, depth: usize) -> Result<()> {
    if let Some((length, _)) = array_shape(table)?.filter(|(highest, count)| highest == count) {
        pack_length(out, length, (0x90, 16), 0xdc);
        return (1..=length).try_for_each(|index| pack(context, &table.raw_get(index)?, out, depth));
    }
    pack_length(out, count_entries(table)?, (0x80, 16), 0xde);
    table.pairs().try_for_each(|pair| {
        <[Value; 2]>::from(pair?).iter().try_for_each(|value| pack(context, value, out, depth))
    })
}

fn put(out: &mut Vec<u8>, tag: u8, bits: u64, bytes: usize) {
    out.push(tag);
    out.extend_from_slice(&bits.to_be_bytes()[8 - bytes..]);
}

/// A length below `short_limit` is a part of the tag. The tag for 32 bits follows the one for 16.
fn pack_length(out: &mut Vec<u8>, length: usize, (short_tag, short_limit): (u8, usize), tag: u8) {
    match length {
        _ if length < short_limit => out.push(short_tag | length as u8),
        ..=0xffff => put(out, tag, length as u64, 2),
        _ => put(out, tag + 1, length as u64, 4),
    }
}

fn pack_integer(integer: i64, out: &mut Vec<u8>) {
    if (-32..128).contains(&integer) {
        return out.push(integer as u8);
    }
    let (tag, magnitude) = if integer < 0 { (0xd0, (!integer as u64) << 1) } else { (0xcc, integer as u64) };
    let size = (0..3).find(|size| magnitude >> (8 << size) == 0).unwrap_or(3);
    put(out, tag + size, integer as u64, 1 << size);
}

/// The first result is the offset of what is left, or -1 for nothing.
fn unpack_part(lua: &Lua, data: &LuaString, limit: usize, offset: Option<usize>) -> Result<MultiValue> {
    let (data, offset) = (data.as_bytes(), offset.unwrap_or(0));
    let Some(mut input) = data.get(offset..) else {
        return fail(format!("Start offset {offset} greater than input length {}.", data.len()));
    };
    let mut values = unpack_many(lua, &mut input, limit)?;
    values.push_front(Value::Integer(if input.is_empty() { -1 } else { (data.len() - input.len()) as i64 }));
    Ok(values)
}

fn unpack_many(lua: &Lua, input: &mut &[u8], limit: usize) -> Result<MultiValue> {
    let mut values = MultiValue::new();
    while !input.is_empty() && values.len() < limit {
        if values.len() == MAX_RESULTS {
            return fail("too many return values at once; use unpack_one or unpack_limit instead.");
        }
        values.push_back(unpack(lua, input, 0)?);
    }
    Ok(values)
}

fn take<'a>(input: &mut &'a [u8], bytes: u64) -> Result<&'a [u8]> {
    input.split_off(..bytes as usize).map_or_else(|| fail("Missing bytes in input."), Ok)
}

fn take_bits(input: &mut &[u8], bytes: u64) -> Result<u64> {
    Ok(take(input, bytes)?.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)))
}

fn unpack(lua: &Lua, input: &mut &[u8], depth: usize) -> Result<Value> {
    let tag = take_bits(input, 1)?;
    let string = |input: &mut &[u8], length| lua.create_string(take(input, length)?).map(Value::String);
    Ok(match tag {
        0x00..=0x7f | 0xe0.. => Value::Number((tag as i8).into()),
        0x80..=0x9f => unpack_table(lua, input, tag & 15, tag < 0x90, depth)?,
        0xa0..=0xbf => string(input, tag & 31)?,
        0xc0 => Value::Nil,
        0xc2 | 0xc3 => Value::Boolean(tag == 0xc3),
        0xca => Value::Number(f32::from_bits(take_bits(input, 4)? as u32).into()),
        0xcb => Value::Number(f64::from_bits(take_bits(input, 8)?)),
        0xcc..=0xcf => Value::Number(take_bits(input, 1 << (tag - 0xcc))? as f64),
        0xd0..=0xd3 => {
            let bytes = 1 << (tag - 0xd0);
            Value::Number(((take_bits(input, bytes)? << (64 - 8 * bytes)) as i64 >> (64 - 8 * bytes)) as f64)
        }
        0xd9..=0xdb => {
            let length = take_bits(input, 1 << (tag - 0xd9))?;
            string(input, length)?
        }
        0xdc..=0xdf => {
            let length = take_bits(input, 2 << (tag & 1))?;
            unpack_table(lua, input, length, tag >= 0xde, depth)?
        }
        _ => return fail("Bad data format in input."),
    })
}

fn unpack_table(lua: &Lua, input: &mut &[u8], length: u64, is_map: bool, depth: usize) -> Result<Value> {
    if depth >= MAX_DEPTH {
        return fail("Too many nested data structures in input.");
    }
    let table = lua.create_table()?;
    for index in 1..=length {
        let key = if is_map { unpack(lua, input, depth + 1)? } else { Value::Integer(index as i64) };
        table.raw_set(key, unpack(lua, input, depth + 1)?)?;
    }
    Ok(Value::Table(table))
}
