//! A script's text, its name, and the options on its first line.

use std::fmt;

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

/// Forty hex digits in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(bytes: &[u8]) -> Self {
        let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, bytes);
        let nibble = |index: usize| hash.as_ref()[index / 2] >> (4 - index % 2 * 4) & 15;
        Self(std::array::from_fn(|index| b"0123456789abcdef"[usize::from(nibble(index))]))
    }

    /// In any case.
    pub fn parse(digits: &[u8]) -> Option<Self> {
        let digits: [u8; 40] = digits.try_into().ok()?;
        digits.iter().all(u8::is_ascii_hexdigit).then(|| Self(digits.map(|digit| digit.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}

/// What a `#!lua flags=` line says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    pub no_writes: bool,
    pub no_cluster: bool,
}

#[derive(Debug)]
pub struct Script {
    pub sha: Sha,
    pub text: Box<[u8]>,
    /// `None` without a `#!` line.
    pub options: Option<Options>,
}

impl Script {
    /// The error is a reply's text.
    pub fn new(text: &[u8]) -> Result<Self, String> {
        let options = text.starts_with(b"#!").then(|| options(text)).transpose()?;
        Ok(Self { sha: Sha::of(text), text: text.into(), options })
    }

    /// The line end of a `#!` line stays, so that line numbers are right.
    pub(crate) fn code(&self) -> &[u8] {
        let start = self.options.and_then(|_| memchr::memchr(b'\n', &self.text));
        &self.text[start.unwrap_or(0)..]
    }
}

fn options(text: &[u8]) -> Result<Options, String> {
    const MAX_LINE_BYTES: usize = 1024;
    let end = memchr::memchr(b'\n', text).filter(|end| *end <= MAX_LINE_BYTES);
    let line = String::from_utf8_lossy(&text[..end.ok_or("ERR Invalid script shebang")?]);
    let mut words = line.split_ascii_whitespace();
    if let Some(engine) = words.next().filter(|engine| *engine != "#!lua") {
        return Err(format!("ERR Unexpected engine in script shebang: {engine}"));
    }
    let mut options = Options::default();
    for word in words {
        let flags =
            word.strip_prefix("flags=").ok_or_else(|| format!("ERR Unknown lua shebang option: {word}"))?;
        for flag in flags.split_terminator(',') {
            match flag {
                "no-writes" => options.no_writes = true,
                "no-cluster" => options.no_cluster = true,
                // These lift restrictions that no script is under.
                "allow-oom" | "allow-stale" | "allow-cross-slot-keys" => {}
                _ => return Err(format!("ERR Unexpected flag in script shebang: {flag}")),
            }
        }
    }
    Ok(options)
}
