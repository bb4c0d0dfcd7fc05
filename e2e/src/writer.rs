//! A client that keeps writing, and records what was acknowledged.
//!
//! Each overwrite and delete also returns what it replaced, so a later write cannot hide the loss
//! of an earlier one.

use std::time::Duration;

use anyhow::ensure;

use crate::{Background, Client, Endpoint, Reply};

const KEYS: usize = 512;
const PIPELINE: usize = 8;
const PAUSE: Duration = Duration::from_millis(10);
const EXAMPLES: usize = 5;

pub struct Writer(Background<Record>);

impl Writer {
    /// Stays on the first endpoint until its connection breaks, and then tries each in turn.
    /// Writers with different prefixes can share a cluster.
    pub fn start(prefix: &str, endpoints: Vec<Endpoint>) -> anyhow::Result<Self> {
        let mut connection = Some(endpoints[0].connect()?);
        let mut others = endpoints.into_iter().cycle().skip(1);
        let writer = Self(Background::start(Record::new(prefix), PAUSE, move |record| {
            connection = connection.take().or_else(|| others.next()?.connect().ok());
            let Some(client) = &mut connection else { return Ok(false) };
            let before = record.acknowledged;
            if record.write_batch(client).is_err() {
                connection = None;
            }
            Ok(record.acknowledged - before == PIPELINE)
        }));
        writer.advance()?;
        Ok(writer)
    }

    /// Waits until some more writes have been acknowledged.
    pub fn advance(&self) -> anyhow::Result<()> {
        self.0.advance(5)
    }

    pub fn finish(self) -> anyhow::Result<Record> {
        self.advance()?;
        self.0.finish()
    }
}

#[derive(Debug)]
struct Key {
    name: String,
    value: Reply,
    /// What a write with an unknown outcome may have left instead.
    or_else: Option<Reply>,
}

#[derive(Debug, Default)]
pub struct Record {
    pub acknowledged: usize,
    pub error_replies: Vec<String>,
    pub broken_connections: Vec<String>,
    prefix: String,
    sent: usize,
    keys: Vec<Key>,
    /// A write with an unknown outcome may still land, so its key is never written again.
    retired: Vec<Key>,
    lost: Vec<String>,
}

impl Record {
    fn new(prefix: &str) -> Self {
        let mut record = Self { prefix: prefix.into(), ..Self::default() };
        record.keys = (0..KEYS).map(|number| record.unused_key(number)).collect();
        record
    }

    fn unused_key(&self, number: usize) -> Key {
        Key { name: format!("{}:{number}", self.prefix), value: Reply::Nil, or_else: None }
    }

    fn write_batch(&mut self, client: &mut Client) -> anyhow::Result<()> {
        let numbers = self.sent..self.sent + PIPELINE;
        self.sent = numbers.end;
        let command = |number: usize| {
            let name = self.keys[number % KEYS].name.clone();
            match value_of(number) {
                Reply::Text(value) => vec!["SET".into(), name, value, "GET".into()],
                _ => vec!["DEL".into(), name],
            }
        };
        match client.pipeline(&numbers.clone().map(command).collect::<Vec<_>>()) {
            Ok(replies) => numbers.zip(replies).for_each(|(number, reply)| self.note(number, reply)),
            Err(error) => {
                self.broken_connections.push(format!("{error:#}"));
                numbers.for_each(|number| self.retire(number));
                return Err(error);
            }
        }
        Ok(())
    }

    fn note(&mut self, number: usize, reply: Reply) {
        if let Reply::Error(error) = &reply {
            self.error_replies.push(error.clone());
            if !reply.is_refusal() {
                self.retire(number);
            }
            return;
        }
        self.acknowledged += 1;
        let key = &mut self.keys[number % KEYS];
        let before = std::mem::replace(&mut key.value, value_of(number));
        let expected =
            if key.value == Reply::Nil { Reply::Integer((before != Reply::Nil).into()) } else { before };
        if reply != expected {
            self.lost.push(format!("write {number} to {} found {reply:?}, not {expected:?}", key.name));
        }
    }

    fn retire(&mut self, number: usize) {
        let unused = self.unused_key(KEYS + self.retired.len());
        let key = std::mem::replace(&mut self.keys[number % KEYS], unused);
        self.retired.push(Key { or_else: Some(value_of(number)), ..key });
    }

    /// Every acknowledged write that was lost, and every refused one that took effect.
    pub fn losses(&self, client: &mut Client) -> anyhow::Result<Vec<String>> {
        let mut lost = self.lost.clone();
        for keys in self.keys.chunks(KEYS).chain(self.retired.chunks(KEYS)) {
            let reads: Vec<_> = keys.iter().map(|key| ["GET", &key.name]).collect();
            for (key, reply) in keys.iter().zip(client.pipeline(&reads)?) {
                ensure!(!reply.is_error(""), "GET {} answered {reply:?}", key.name);
                if reply != key.value && Some(&reply) != key.or_else.as_ref() {
                    lost.push(format!("{} holds {reply:?}, not {:?}", key.name, key.value));
                }
            }
        }
        Ok(lost)
    }

    pub fn verify_nothing_lost(&self, client: &mut Client) -> anyhow::Result<()> {
        none("writes were lost", &self.losses(client)?)
    }

    pub fn verify_no_errors(&self) -> anyhow::Result<()> {
        none("errors reached the client", &[&self.error_replies[..], &self.broken_connections].concat())
    }
}

/// Every seventh write is a delete, which must not be undone either.
fn value_of(number: usize) -> Reply {
    if number % 7 == 6 { Reply::Nil } else { Reply::Text(number.to_string()) }
}

fn none(what: &str, found: &[String]) -> anyhow::Result<()> {
    ensure!(found.is_empty(), "{} {what}, first {:#?}", found.len(), &found[..found.len().min(EXAMPLES)]);
    Ok(())
}
