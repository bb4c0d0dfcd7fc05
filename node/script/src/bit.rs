//! The `bit` library: operations on 32 bits, whose results are signed.

use mlua::{Lua, Result, Table, Variadic};

use crate::context::define;

fn bits(number: f64) -> i32 {
    number.round_ties_even().rem_euclid(4_294_967_296.0) as u32 as i32
}

type Unary = fn(i32) -> i32;
type Binary = fn(i32, i32) -> i32;

const UNARY: [(&str, Unary); 3] = [("tobit", |a| a), ("bnot", |a| !a), ("bswap", i32::swap_bytes)];
const FOLDS: [(&str, Binary); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
const SHIFTS: [(&str, Binary); 5] = [
    ("lshift", |a, by| a << by),
    ("rshift", |a, by| (a as u32 >> by) as i32),
    ("arshift", |a, by| a >> by),
    ("rol", |a, by| a.rotate_left(by as u32)),
    ("ror", |a, by| a.rotate_right(by as u32)),
];

pub fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    for (name, operation) in UNARY {
        define(lua, &library, name, move |_, _, a| Ok(operation(bits(a))))?;
    }
    for (name, operation) in FOLDS {
        define(lua, &library, name, move |_, _, (first, rest): (f64, Variadic<f64>)| {
            Ok(rest.into_iter().map(bits).fold(bits(first), operation))
        })?;
    }
    for (name, operation) in SHIFTS {
        define(lua, &library, name, move |_, _, (a, by)| Ok(operation(bits(a), bits(by) & 31)))?;
    }
    define(lua, &library, "tohex", |_, _, (a, digits): (f64, Option<f64>)| {
        let digits = digits.map_or(8, bits);
        let text = if digits < 0 { format!("{:08X}", bits(a)) } else { format!("{:08x}", bits(a)) };
        Ok(text[8 - digits.unsigned_abs().min(8) as usize..].to_owned())
    })?;
    Ok(library)
}
