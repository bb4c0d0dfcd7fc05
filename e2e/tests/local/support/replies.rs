//! Commands that are written as one line, and checks on their replies.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, bail, ensure};
use shoal_e2e::{Client, PATIENCE, Reply, eventually};

use super::Node;

/// `command` is split at spaces.
pub fn call(client: &mut Client, command: &str) -> Result<Reply> {
    client.call(&command.split(' ').collect::<Vec<_>>())
}

/// Each command's reply must be the text or number beside it, `nil`, or an error that has the words
/// after a `-`.
pub fn check(client: &mut Client, exchanges: &[(&str, &str)]) -> Result<()> {
    for (command, expected) in exchanges {
        let reply = call(client, command)?;
        let fits = match &reply {
            Reply::Nil => *expected == "nil",
            Reply::Integer(number) => number.to_string() == *expected,
            Reply::Text(text) => text == expected,
            Reply::Error(error) => expected.strip_prefix('-').is_some_and(|words| error.contains(words)),
            Reply::Array(_) => false,
        };
        ensure!(fits, "{command} answered {reply:?}, not {expected}");
    }
    Ok(())
}

pub fn await_reply(client: &mut Client, command: &str, expected: &str) -> Result<()> {
    eventually(|| check(client, &[(command, expected)]))
}

pub fn text(client: &mut Client, command: &str) -> Result<String> {
    match call(client, command)? {
        Reply::Text(text) => Ok(text),
        other => bail!("{command} answered {other:?}"),
    }
}

/// A connection read line by line, for replies in RESP3.
pub struct Lines(BufReader<TcpStream>);

impl Lines {
    pub fn connect(node: Node) -> Result<Self> {
        Ok(Self(BufReader::new(node.plain().socket(PATIENCE)?)))
    }

    /// Sends inline commands, and returns the lines up to `last`, joined by spaces.
    pub fn exchange(&mut self, commands: &str, last: &str) -> Result<String> {
        self.0.get_mut().write_all(commands.as_bytes())?;
        let mut lines = Vec::new();
        while lines.last().is_none_or(|line| line != last) {
            let line = (&mut self.0).lines().next().with_context(|| format!("closed after {lines:?}"))?;
            lines.push(line.with_context(|| format!("no {last} after {lines:?}"))?);
        }
        Ok(lines.join(" "))
    }
}
