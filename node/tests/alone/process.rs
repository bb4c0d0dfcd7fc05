//! Starts a node, and talks to it byte for byte.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(90);

pub struct Node {
    pub child: Child,
    pub address: String,
}

impl Node {
    pub fn start(flags: &[&str]) -> Self {
        let mut child = Command::new(env!("CARGO_BIN_EXE_shoal-node"))
            .args(["--port", "0", "--exit-with-stdin"])
            .args(flags)
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let line = log.next().unwrap();
        let address = line.split(' ').find_map(|word| word.strip_prefix("address=")).expect(&line).to_owned();
        std::thread::spawn(move || log.for_each(|line| eprintln!("{line}")));
        Self { child, address }
    }

    pub fn connect(&self) -> Client {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Client(BufReader::new(stream))
    }

    /// The most that the process has had resident, less the program's own pages.
    pub fn peak_bytes(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let field = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
        };
        field("VmHWM:") - field("RssFile:")
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

pub struct Client(pub BufReader<TcpStream>);

pub fn encode(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        bytes.extend(format!("${}\r\n", word.len()).bytes());
        bytes.extend_from_slice(word);
        bytes.extend(b"\r\n");
    }
    bytes
}

impl Client {
    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// One reply on one line: `$text` for a bulk string, `*[a b]` for an array, the rest as sent.
    /// Empty when the connection has closed.
    pub fn reply(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        let line = line.trim_end_matches("\r\n");
        let length = line.get(1..).and_then(|length| length.parse::<usize>().ok());
        match (line.chars().next(), length) {
            (Some(kind @ ('$' | '=')), Some(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes).unwrap();
                format!("{kind}{}", String::from_utf8_lossy(&bytes[..length]))
            }
            (Some(kind @ ('*' | '%' | '~' | '>')), Some(length)) => {
                let count = if kind == '%' { 2 * length } else { length };
                format!("{kind}[{}]", (0..count).map(|_| self.reply()).collect::<Vec<_>>().join(" "))
            }
            _ => line.to_owned(),
        }
    }

    pub fn call(&mut self, words: &[&[u8]]) -> String {
        self.send(&encode(words));
        self.reply()
    }

    pub fn inline(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n").as_bytes());
        self.reply()
    }

    pub fn info(&mut self, field: &str) -> u64 {
        let info = self.inline("INFO");
        info.lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
            .expect(field)
            .parse()
            .unwrap()
    }

    /// Each line is a command, ` => `, and its reply. A reply ending in `...` need only begin so.
    pub fn check(&mut self, script: &str) {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once(" => ").unwrap();
            let reply = self.inline(command);
            let matches =
                expected.strip_suffix("...").map_or(reply == expected, |start| reply.starts_with(start));
            assert!(matches, "{command}\n   gave: {reply}\n wanted: {expected}");
        }
    }
}

/// [`Client::check`], on a new node.
pub fn check(script: &str) {
    Node::start(&[]).connect().check(script);
}

pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Bytes that do not compress.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}
