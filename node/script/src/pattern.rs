//! Lua's patterns. Unlike Lua's own matcher, this one can be stopped, and its depth is bounded.

use mlua::{IntoLua, Lua, LuaString, MultiValue, Result, Table, Value};

use crate::context::{Context, define, fail};

const MAX_CAPTURES: usize = 32;
const MAX_DEPTH: usize = 200;
const STEPS_PER_CHECK: usize = 1 << 14;
const SPECIAL: &[u8] = b"^$*+?.([%-";

#[derive(Clone, Copy)]
enum Capture {
    Open(usize),
    Closed(usize, usize),
    Position(usize),
}

/// What a search returns besides the captures.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    /// Where the match is.
    Find,
    /// The whole match, if there are no captures.
    Match,
    Both,
}

pub fn define_all(lua: &Lua, native: &Table) -> Result<()> {
    type Arguments = (LuaString, LuaString, Option<f64>, bool);
    define(lua, native, "find", |lua, context, (text, pattern, from, plain): Arguments| {
        let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
        let from = offset(from, text.len());
        if !plain && pattern.iter().any(|byte| SPECIAL.contains(byte)) {
            return Matcher::new(context, &text).search(lua, &pattern, from, true, Shape::Find);
        }
        match memchr::memmem::find(&text[from..], &pattern) {
            Some(at) => lua.pack_multi((from + at + 1, from + at + pattern.len())),
            None => lua.pack_multi(Value::Nil),
        }
    })?;
    define(lua, native, "match", |lua, context, (text, pattern, from, _): Arguments| {
        let text = text.as_bytes();
        Matcher::new(context, &text).search(
            lua,
            &pattern.as_bytes(),
            offset(from, text.len()),
            true,
            Shape::Match,
        )
    })?;
    define(lua, native, "scan", |lua, context, (text, pattern, from, may_anchor): Arguments| {
        let from = offset(from, usize::MAX);
        Matcher::new(context, &text.as_bytes()).search(
            lua,
            &pattern.as_bytes(),
            from,
            may_anchor,
            Shape::Both,
        )
    })
}

/// Of a position that counts from one, or from the end when negative.
fn offset(position: Option<f64>, length: usize) -> usize {
    let position = position.unwrap_or(1.0) as isize;
    match position {
        0.. => position.unsigned_abs().saturating_sub(1).min(length),
        _ => length.saturating_sub(position.unsigned_abs()),
    }
}

struct Matcher<'a> {
    context: &'a Context,
    text: &'a [u8],
    captures: Vec<Capture>,
    steps: usize,
}

impl<'a> Matcher<'a> {
    fn new(context: &'a Context, text: &'a [u8]) -> Self {
        Self { context, text, captures: Vec::new(), steps: 0 }
    }

    fn search(
        mut self,
        lua: &Lua,
        pattern: &[u8],
        from: usize,
        may_anchor: bool,
        shape: Shape,
    ) -> Result<MultiValue> {
        let anchored = pattern.strip_prefix(b"^").filter(|_| may_anchor);
        for start in (from..=self.text.len()).take(if anchored.is_some() { 1 } else { usize::MAX }) {
            if let Some(end) = self.matches(start, anchored.unwrap_or(pattern), 0)? {
                return self.results(lua, start, end, shape);
            }
        }
        lua.pack_multi(Value::Nil)
    }

    fn results(mut self, lua: &Lua, start: usize, end: usize, shape: Shape) -> Result<MultiValue> {
        let mut values =
            if shape == Shape::Match { MultiValue::new() } else { lua.pack_multi((start + 1, end))? };
        if shape != Shape::Find && self.captures.is_empty() {
            self.captures.push(Capture::Closed(start, end));
        }
        for capture in self.captures {
            values.push_back(match capture {
                Capture::Open(_) => return fail("unfinished capture"),
                Capture::Closed(start, end) => Value::String(lua.create_string(&self.text[start..end])?),
                Capture::Position(at) => (at + 1).into_lua(lua)?,
            });
        }
        Ok(values)
    }

    fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps += steps;
        if self.steps >= STEPS_PER_CHECK {
            self.steps = 0;
            self.context.check()?;
        }
        Ok(())
    }

    /// Where a match of `pattern` that starts at `at` ends. A failure leaves the captures as they were.
    fn matches(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> Result<Option<usize>> {
        if depth > MAX_DEPTH {
            return fail("pattern too complex");
        }
        loop {
            self.spend(1)?;
            let next;
            (next, pattern) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), at, rest, depth),
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return fail("unbalanced pattern"),
                [b'%', b'f', rest @ ..] => self.frontier(at, rest)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.again(at, *digit)?, rest),
                _ => match split_item(pattern)? {
                    (item, [repeat @ (b'?' | b'*' | b'+' | b'-'), rest @ ..]) => {
                        return self.repeated(at, item, *repeat, rest, depth);
                    }
                    (item, rest) => (self.accepts(item, at)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            at = next;
        }
    }

    fn accepts(&mut self, item: &[u8], at: usize) -> Result<bool> {
        self.spend(item.len())?;
        Ok(self.text.get(at).is_some_and(|byte| item_has(item, *byte)))
    }

    fn repeated(
        &mut self,
        at: usize,
        item: &[u8],
        repeat: u8,
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        self.spend(item.len())?;
        let mut end = at;
        if repeat == b'-' {
            loop {
                let found = self.matches(end, rest, depth + 1)?;
                if found.is_some() || !self.accepts(item, end)? {
                    return Ok(found);
                }
                end += 1;
            }
        }
        while (repeat != b'?' || end == at) && self.accepts(item, end)? {
            end += 1;
        }
        let mut ends = (at + usize::from(repeat == b'+')..=end).rev();
        ends.find_map(|end| self.matches(end, rest, depth + 1).transpose()).transpose()
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8], depth: usize) -> Result<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return fail("too many captures");
        }
        self.captures.push(capture);
        let found = self.matches(at, rest, depth + 1)?;
        self.captures.pop_if(|_| found.is_none());
        Ok(found)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> Result<Option<usize>> {
        let innermost =
            self.captures.iter().enumerate().rfind(|(_, capture)| matches!(capture, Capture::Open(_)));
        let Some((index, &Capture::Open(start))) = innermost else { return fail("invalid pattern capture") };
        self.captures[index] = Capture::Closed(start, at);
        let found = self.matches(at, rest, depth + 1)?;
        if found.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(found)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Result<Option<usize>> {
        if self.text.get(at) != Some(&open) {
            return Ok(None);
        }
        let mut level = 1;
        for (index, byte) in self.text.iter().enumerate().skip(at + 1) {
            self.spend(1)?;
            level += if *byte == close { -1 } else { i64::from(*byte == open) };
            if level == 0 {
                return Ok(Some(index + 1));
            }
        }
        Ok(None)
    }

    fn frontier<'p>(&mut self, at: usize, pattern: &'p [u8]) -> Result<(Option<usize>, &'p [u8])> {
        if !pattern.starts_with(b"[") {
            return fail("missing '[' after '%f' in pattern");
        }
        let (set, rest) = split_item(pattern)?;
        self.spend(set.len())?;
        let has = |index: usize| item_has(set, self.text.get(index).copied().unwrap_or(0));
        Ok(((!has(at.wrapping_sub(1)) && has(at)).then_some(at), rest))
    }

    /// A back-reference.
    fn again(&mut self, at: usize, digit: u8) -> Result<Option<usize>> {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))).copied() {
            Some(Capture::Closed(start, end)) => {
                self.spend(end - start)?;
                Ok(self.text[at..].starts_with(&self.text[start..end]).then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            Some(Capture::Open(_)) | None => fail("invalid capture index"),
        }
    }
}

/// Splits off what stands for one character.
fn split_item(pattern: &[u8]) -> Result<(&[u8], &[u8])> {
    let length = match pattern {
        [b'%'] => return fail("malformed pattern (ends with '%')"),
        [b'%', ..] => 2,
        [b'[', ..] => {
            // The first member may be a `]`.
            let mut at = if pattern.get(1) == Some(&b'^') { 2 } else { 1 };
            loop {
                let Some(byte) = pattern.get(at) else { return fail("malformed pattern (missing ']')") };
                at += if *byte == b'%' { 2 } else { 1 };
                if pattern.get(at) == Some(&b']') {
                    break at + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(length))
}

fn item_has(item: &[u8], byte: u8) -> bool {
    match item {
        [b'.'] => true,
        [b'%', class] => class_has(*class, byte),
        [b'[', b'^', members @ .., b']'] => !set_has(members, byte),
        [b'[', members @ .., b']'] => set_has(members, byte),
        literal => literal == [byte],
    }
}

fn set_has(mut members: &[u8], byte: u8) -> bool {
    loop {
        let found;
        (found, members) = match members {
            [] => return false,
            [b'%', class, rest @ ..] => (class_has(*class, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [literal, rest @ ..] => (*literal == byte, rest),
        };
        if found {
            return true;
        }
    }
}

fn class_has(class: u8, byte: u8) -> bool {
    let member = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    member != class.is_ascii_uppercase()
}
