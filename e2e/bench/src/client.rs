//! A small blocking RESP2 client, and the keys and values that it loads.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, bail, ensure};

use crate::process::field;

const BATCH_BYTES: usize = 128 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Nil,
    Text(Vec<u8>),
    Integer(i64),
    Array(Vec<Reply>),
    Error(String),
}

impl Reply {
    /// Takes one reply from the front of `input`. After `None`, more input is needed and what is
    /// left of `input` means nothing.
    pub fn parse(input: &mut &[u8]) -> anyhow::Result<Option<Self>> {
        let Some(end) = input.windows(2).position(|pair| pair == b"\r\n") else { return Ok(None) };
        let line = std::str::from_utf8(&input[..end])?;
        *input = &input[end + 2..];
        Ok(match line.split_at_checked(1).context("an empty reply")? {
            ("+", text) => Some(Self::Text(text.into())),
            ("-", text) => Some(Self::Error(text.into())),
            (":", number) => Some(Self::Integer(number.parse()?)),
            ("$" | "*", "-1") => Some(Self::Nil),
            ("$", length) => {
                let length: usize = length.parse()?;
                input.split_off(..length + 2).map(|text| Self::Text(text[..length].to_vec()))
            }
            ("*", length) => {
                let items = (0..length.parse::<usize>()?).map(|_| Self::parse(input));
                items.collect::<anyhow::Result<Option<_>>>()?.map(Self::Array)
            }
            _ => bail!("not a reply: {line:?}"),
        })
    }

    pub fn successful(self) -> anyhow::Result<Self> {
        match self {
            Self::Error(error) => bail!("the server answered {error}"),
            reply => Ok(reply),
        }
    }
}

pub fn encode<'a>(buffer: &mut Vec<u8>, words: impl IntoIterator<Item = &'a [u8], IntoIter: Clone>) {
    let header = |buffer: &mut Vec<u8>, kind: u8, length: usize| {
        buffer.push(kind);
        buffer.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        buffer.extend_from_slice(b"\r\n");
    };
    let words = words.into_iter();
    header(buffer, b'*', words.clone().count());
    for word in words {
        header(buffer, b'$', word.len());
        buffer.extend_from_slice(word);
        buffer.extend_from_slice(b"\r\n");
    }
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub key_bytes: usize,
    pub value_bytes: usize,
}

impl Shape {
    /// Its keys are the ones that valkey-benchmark asks for.
    pub const USUAL: Self = Self { key_bytes: 16, value_bytes: 100 };

    pub fn key(self, number: u64) -> String {
        format!("key:{number:0digits$}", digits = self.key_bytes - "key:".len())
    }

    pub fn bytes(self) -> usize {
        self.key_bytes + self.value_bytes
    }
}

/// Values that do not compress.
pub struct Values(Vec<u8>);

impl Values {
    pub fn new() -> Self {
        Self(std::iter::repeat_with(|| fastrand::u8(..)).take(256 << 10).collect())
    }

    pub fn pick(&self, bytes: usize) -> &[u8] {
        &self.0[fastrand::usize(..self.0.len() - bytes)..][..bytes]
    }
}

pub fn socket(port: u16, timeout: Duration) -> anyhow::Result<TcpStream> {
    let socket = TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port).into(), timeout)
        .with_context(|| format!("cannot connect to port {port}"))?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(timeout))?;
    socket.set_write_timeout(Some(timeout))?;
    Ok(socket)
}

pub struct Client {
    socket: TcpStream,
    received: Vec<u8>,
}

impl Client {
    pub const TIMEOUT: Duration = Duration::from_secs(20);

    pub fn connect(port: u16) -> anyhow::Result<Self> {
        Self::with_timeout(port, Self::TIMEOUT)
    }

    pub fn with_timeout(port: u16, timeout: Duration) -> anyhow::Result<Self> {
        Ok(Self { socket: socket(port, timeout)?, received: Vec::new() })
    }

    /// Sends `count` encoded requests, and returns their replies, errors among them.
    pub fn exchange(&mut self, requests: &[u8], count: usize) -> anyhow::Result<Vec<Reply>> {
        self.send(requests)?;
        self.receive(count)
    }

    /// The same, for requests that only have to succeed.
    pub fn perform(&mut self, requests: &[u8], count: usize) -> anyhow::Result<()> {
        self.exchange(requests, count)?.into_iter().try_for_each(|reply| reply.successful().map(drop))
    }

    pub fn send(&mut self, requests: &[u8]) -> anyhow::Result<()> {
        Ok(self.socket.write_all(requests)?)
    }

    /// `count` must be all the replies that are due.
    pub fn receive(&mut self, count: usize) -> anyhow::Result<Vec<Reply>> {
        let mut replies = Vec::with_capacity(count);
        while replies.len() < count {
            let mut chunk = [0; 16 << 10];
            let length = self.socket.read(&mut chunk).context("no reply")?;
            ensure!(length > 0, "the server closed the connection");
            self.received.extend_from_slice(&chunk[..length]);
            take_replies(&mut self.received, &mut replies)?;
        }
        ensure!(replies.len() == count, "more replies than requests");
        Ok(replies)
    }

    /// `command` is split at spaces.
    pub fn call(&mut self, command: &str) -> anyhow::Result<Reply> {
        let mut request = Vec::new();
        encode(&mut request, command.split(' ').map(str::as_bytes));
        self.exchange(&request, 1)?.remove(0).successful().with_context(|| command.to_owned())
    }

    pub fn text(&mut self, command: &str) -> anyhow::Result<String> {
        match self.call(command)? {
            Reply::Text(text) => Ok(String::from_utf8(text)?),
            other => bail!("{command} answered {other:?}"),
        }
    }

    pub fn info(&mut self, name: &str) -> anyhow::Result<u64> {
        Ok(field(&self.text("INFO")?, name)?.parse()?)
    }

    pub fn key_count(&mut self) -> anyhow::Result<u64> {
        match self.call("DBSIZE")? {
            Reply::Integer(count) => Ok(count.try_into()?),
            other => bail!("DBSIZE answered {other:?}"),
        }
    }

    /// Sets each key to a random value. `options` follow the value in each SET.
    pub fn fill(&mut self, mut keys: Range<u64>, shape: Shape, options: &[&str]) -> anyhow::Result<()> {
        let (values, mut batch) = (Values::new(), Vec::new());
        while !keys.is_empty() {
            batch.clear();
            let mut count = 0;
            for number in keys.by_ref().take(BATCH_BYTES.div_ceil(shape.bytes())) {
                let key = shape.key(number);
                let words = [b"SET", key.as_bytes(), values.pick(shape.value_bytes)];
                encode(&mut batch, words.into_iter().chain(options.iter().map(|word| word.as_bytes())));
                count += 1;
            }
            self.perform(&batch, count)?;
        }
        Ok(())
    }
}

/// Moves the whole replies at the front of `received` to `replies`.
pub fn take_replies(received: &mut Vec<u8>, replies: &mut Vec<Reply>) -> anyhow::Result<()> {
    let (mut rest, mut taken) = (received.as_slice(), 0);
    while let Some(reply) = Reply::parse(&mut rest)? {
        replies.push(reply);
        taken = received.len() - rest.len();
    }
    received.drain(..taken);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_the_same_wherever_the_stream_is_cut() {
        let stream = b"+OK\r\n*2\r\n$4\r\na\r\nb\r\n:-3\r\n$-1\r\n-ERR no\r\n";
        let array = Reply::Array(vec![Reply::Text(b"a\r\nb".into()), Reply::Integer(-3)]);
        let expected = [Reply::Text(b"OK".into()), array, Reply::Nil, Reply::Error("ERR no".into())];
        for cut in 0..stream.len() {
            let (mut received, mut replies) = (Vec::new(), Vec::new());
            for part in [&stream[..cut], &stream[cut..]] {
                received.extend_from_slice(part);
                take_replies(&mut received, &mut replies).unwrap();
            }
            assert!(replies == expected && received.is_empty(), "cut at {cut}: {replies:?}");
        }
    }
}
