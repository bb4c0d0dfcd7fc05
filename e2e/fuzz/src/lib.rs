//! What must hold for any bytes that a client sends: nothing panics, the parser reads the same
//! requests however they are cut, and the output is well-formed.

mod backups;
pub mod files;
pub mod peers;
mod seeds;

pub use seeds::{seeds, words};
use shoal_node::Offline;
use shoal_resp::{Args, Limits, Parsed, Parser, ProtocolError, parse_integer};

/// Every input starts with a key of each type, and nothing else.
const PRELUDE: &[u8] = b"SET s 10\nHSET h a 1 b x\nRPUSH l a b 1\nSADD t a b 1\nZADD z 1 a 2 b\n";
const LIMITS: Limits = Limits { arguments: 64, argument_bytes: 256, request_bytes: 1024 };

thread_local! {
    static NODE: Offline = Offline::new().expect("a runtime can be started");
}

pub fn check(input: &[u8]) {
    let whole = parse(input, input.len().max(1));
    let cut = parse(input, 1 + input.len() % 7);
    assert_eq!(whole, cut, "the requests depend on how the input is cut");

    let input = [PRELUDE, input].concat();
    NODE.with(|node| {
        let output = node.feed(&input);
        assert!(is_well_formed(&output), "malformed output: {}", output.escape_ascii());
        let parsed = whole.0.iter().flatten().map(Vec::as_slice);
        node.clear(input.split(u8::is_ascii_whitespace).chain(parsed));
    });
}

type Request = Vec<Vec<u8>>;

fn parse(input: &[u8], piece_bytes: usize) -> (Vec<Request>, Option<ProtocolError>) {
    let (mut parser, mut buffer, mut start, mut requests) = (Parser::default(), Vec::new(), 0, Vec::new());
    for piece in input.chunks(piece_bytes) {
        buffer.extend_from_slice(piece);
        loop {
            let mut spans = Vec::new();
            match parser.parse(&mut buffer, start, &LIMITS, &mut spans) {
                Ok(Parsed::Complete { end }) => start = end,
                Ok(Parsed::Incomplete { .. }) => break,
                Err(error) => return (requests, Some(error)),
            }
            requests.push(Args { buffer: &buffer, spans: &spans }.from(0).map(<[u8]>::to_vec).collect());
        }
    }
    (requests, None)
}

fn is_well_formed(mut output: &[u8]) -> bool {
    let mut owed = 0;
    while !output.is_empty() {
        let Some(children) = take_element(&mut output) else { return false };
        owed = usize::saturating_sub(owed, 1) + children;
    }
    owed == 0
}

/// Returns how many elements are inside it.
fn take_element(output: &mut &[u8]) -> Option<usize> {
    let line = output.split_off(..=output.iter().position(|&byte| byte == b'\n')?)?;
    let (kind, text) = line.strip_suffix(b"\r\n")?.split_first()?;
    let length = || usize::try_from(parse_integer(text)?).ok();
    match (kind, text) {
        (b'_', b"") | (b'#', b"t" | b"f") | (b'$' | b'*', b"-1") => Some(0),
        (b'+' | b'-' | b',' | b'(', _) => (!text.contains(&b'\r')).then_some(0),
        (b':', _) => parse_integer(text).map(|_| 0),
        (b'$' | b'=', _) => output.split_off(..length()? + 2)?.ends_with(b"\r\n").then_some(0),
        (b'*' | b'~' | b'>', _) => length(),
        (b'%', _) => Some(2 * length()?),
        _ => None,
    }
}

/// A short run without libFuzzer, the same each time.
#[cfg(test)]
fn mutate(seeds: &[Vec<u8>], check: fn(&[u8])) {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut input = seeds[random.usize(..seeds.len())].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..input.len());
            match random.u8(..4) {
                0 => input.truncate(at + 1),
                1 => drop(input.splice(at..at, [0xff; 10])),
                2 => input[at] ^= 1 << random.u8(..8),
                _ => input[at] = random.u8(..),
            }
        }
        assert!(std::panic::catch_unwind(|| check(&input)).is_ok(), "on {}", input.escape_ascii());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_seed_passes() {
        let seeds = seeds();
        assert!(seeds.iter().any(|seed| seed.starts_with("zadd z")), "the seeds follow the command table");
        seeds.iter().for_each(|seed| check(seed.as_bytes()));
    }

    #[test]
    fn malformed_output_is_noticed() {
        assert!(is_well_formed(b"%1\r\n$1\r\n\n\r\n*1\r\n_\r\n+OK\r\n"));
        for output in ["*2\r\n:1\r\n", "-ERR a\r\nb\r\n", "$2\r\na\r\n", ":x\r\n", "+OK"] {
            assert!(!is_well_formed(output.as_bytes()), "{output:?}");
        }
    }
}
