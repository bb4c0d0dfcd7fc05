//! Concurrent clients that record what they asked and were told, and a linearizability check of it.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
pub use porcupine_rs::CheckResult as Verdict;
use porcupine_rs::{Model, Operation, check_operations_timeout};
use shoal_e2e::{Background, Client, PATIENCE, Reply};

use super::Node;

const CLIENTS_PER_NODE: usize = 2;
const PAUSE: Duration = Duration::from_millis(10);
/// A client that gives up, and so does not know the outcome, is part of what is tested.
const TIMEOUT: Duration = Duration::from_millis(700);

/// One key. Every value is written once, so a value names its write.
#[derive(Clone)]
struct Register;

#[derive(Clone, Debug)]
struct Access {
    key: String,
    /// What the key held before, if the client was told.
    found: Option<Option<i64>>,
    wrote: Option<i64>,
}

impl Model for Register {
    type State = Option<i64>;
    type Op = Access;
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for operation in history {
            by_key.entry(&operation.op.key).or_default().push(operation.clone());
        }
        by_key.into_values().collect()
    }

    fn init() -> Self::State {
        None
    }

    fn step(held: &Self::State, access: &Access) -> (bool, Self::State) {
        (access.found.is_none_or(|found| found == *held), access.wrote.or(*held))
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Increments {
    acknowledged: i64,
    unknown: i64,
}

pub struct Session {
    node: Node,
    connection: Option<Client>,
    origin: Instant,
    last_value: i64,
    operations: Vec<Operation<Register>>,
    counters: BTreeMap<String, Increments>,
}

enum Outcome {
    Done(Reply),
    Refused,
    Unknown,
}

impl Session {
    fn call(&mut self, command: &[&str]) -> Outcome {
        let connection = self.connection.take().or_else(|| self.node.plain().connect_within(TIMEOUT).ok());
        let Some(mut client) = connection else { return Outcome::Refused };
        let Ok(reply) = client.call(command) else { return Outcome::Unknown };
        self.connection = Some(client);
        match reply {
            reply if reply.is_refusal() => Outcome::Refused,
            Reply::Error(_) => Outcome::Unknown,
            reply => Outcome::Done(reply),
        }
    }

    /// Whether it was answered.
    pub fn read(&mut self, key: &str) -> Result<bool> {
        self.access(&["GET", key], None)
    }

    pub fn write(&mut self, key: &str) -> Result<bool> {
        self.last_value += 1;
        self.access(&["SET", key, &self.last_value.to_string(), "GET"], Some(self.last_value))
    }

    fn access(&mut self, command: &[&str], wrote: Option<i64>) -> Result<bool> {
        let call_time = self.now();
        let (found, return_time) = match self.call(command) {
            Outcome::Done(Reply::Nil) => (Some(None), self.now()),
            Outcome::Done(reply) => (Some(Some(reply.number()?)), self.now()),
            Outcome::Unknown if wrote.is_some() => (None, i64::MAX),
            Outcome::Unknown | Outcome::Refused => return Ok(false),
        };
        let op = Access { key: command[1].into(), found, wrote };
        self.operations.push(Operation { client_id: None, call_time, return_time, op, metadata: None });
        Ok(found.is_some())
    }

    fn increment(&mut self, key: String) -> bool {
        let outcome = self.call(&["INCR", &key]);
        let increments = self.counters.entry(key).or_default();
        increments.acknowledged += i64::from(matches!(outcome, Outcome::Done(_)));
        increments.unknown += i64::from(matches!(outcome, Outcome::Unknown));
        matches!(outcome, Outcome::Done(_))
    }

    fn now(&self) -> i64 {
        self.origin.elapsed().as_nanos() as i64
    }
}

pub struct Clients {
    origin: Instant,
    sessions: i64,
    running: Vec<Background<Session>>,
}

impl Clients {
    /// Each client stays with its node, and works on a register and a counter under each tag.
    pub fn start(nodes: &[Node], tags: &[String]) -> Self {
        let mut clients = Self { origin: Instant::now(), sessions: 0, running: Vec::new() };
        for node in nodes.repeat(CLIENTS_PER_NODE) {
            let (session, tags) = (clients.session(node), tags.to_vec());
            clients.running.push(Background::start(session, PAUSE, move |session| {
                let tag = &tags[fastrand::usize(..tags.len())];
                match fastrand::u8(..4) {
                    0 => session.write(tag),
                    1 => Ok(session.increment(format!("{tag}counter"))),
                    _ => session.read(tag),
                }
            }));
        }
        clients
    }

    /// One more client, for the test itself to drive.
    pub fn session(&mut self, node: Node) -> Session {
        self.sessions += 1;
        let (operations, counters) = Default::default();
        Session {
            node,
            connection: None,
            origin: self.origin,
            last_value: self.sessions << 32,
            operations,
            counters,
        }
    }

    pub fn advance(&self) -> Result<()> {
        self.running.iter().try_for_each(|client| client.advance(20))
    }

    pub fn finish(self, mut sessions: Vec<Session>) -> Result<History> {
        for client in self.running {
            sessions.push(client.finish()?);
        }
        Ok(History(sessions))
    }
}

pub struct History(Vec<Session>);

impl History {
    pub fn verdict(&self) -> Verdict {
        let all = || self.0.iter().flat_map(|session| &session.operations);
        let seen: HashSet<_> = all().filter_map(|operation| operation.op.found?).collect();
        // An unanswered write whose value nobody saw can be put last, where it changes nothing. Each
        // one that is left in doubles the search.
        let matters = |access: &Access| {
            access.found.is_some() || access.wrote.is_some_and(|value| seen.contains(&value))
        };
        let operations: Vec<_> = all().filter(|operation| matters(&operation.op)).cloned().collect();
        println!("checking {} of {} operations", operations.len(), all().count());
        check_operations_timeout(&operations, PATIENCE)
    }

    /// Each counter equals its acknowledged increments, plus at most the unknown ones.
    pub fn verify_counters(&self, client: &mut Client) -> Result<()> {
        let mut totals = BTreeMap::<_, Increments>::new();
        for (key, increments) in self.0.iter().flat_map(|session| &session.counters) {
            let total = totals.entry(key).or_default();
            total.acknowledged += increments.acknowledged;
            total.unknown += increments.unknown;
        }
        ensure!(!totals.is_empty(), "no counter was used");
        for (key, total) in totals {
            let value = client.call(&["INCRBY", key, "0"])?.number()?;
            ensure!(
                (0..=total.unknown).contains(&(value - total.acknowledged)),
                "{key} is {value} after {total:?}"
            );
        }
        Ok(())
    }
}
