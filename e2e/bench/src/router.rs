//! A cluster client that treats both systems alike: it sends each key to its slot's primary,
//! follows redirections, and asks another node for the slots when one fails.

use std::collections::hash_map::{Entry, HashMap};
use std::time::Duration;

use anyhow::{Context, bail};
use shoal_map::{VNODES, vnode_of};

use crate::client::{Client, Reply, encode};

const MOST_REDIRECTIONS: usize = 16;
const BATCH: usize = 1000;

pub struct Router {
    seeds: Vec<u16>,
    timeout: Duration,
    /// The port of each slot's primary.
    owners: Vec<u16>,
    clients: HashMap<u16, Client>,
}

/// A command whose second word is its key.
pub type Request = Vec<String>;

impl Router {
    pub fn connect(seeds: Vec<u16>, timeout: Duration) -> anyhow::Result<Self> {
        let owners = vec![seeds[0]; VNODES];
        let mut router = Self { seeds, timeout, owners, clients: HashMap::new() };
        crate::rig::wait_for("the slots", || router.refresh(None))?;
        Ok(router)
    }

    /// One attempt. After a failure the slots have been asked for anew.
    pub fn call(&mut self, request: &Request) -> anyhow::Result<Reply> {
        let slot = slot_of(request);
        let outcome = self.follow(request, slot);
        if outcome.is_err() {
            // If this fails too, the next attempt asks again.
            let _ = self.refresh(Some(self.owners[slot]));
        }
        outcome
    }

    /// Pipelined, with replies in order. A request that fails is repeated until it succeeds.
    pub fn call_all(&mut self, requests: &[Request]) -> anyhow::Result<Vec<Reply>> {
        let mut by_port = HashMap::<u16, Vec<usize>>::new();
        for (index, request) in requests.iter().enumerate() {
            by_port.entry(self.owners[slot_of(request)]).or_default().push(index);
        }
        let mut replies = vec![None; requests.len()];
        for (port, indices) in by_port {
            for batch in indices.chunks(BATCH) {
                let answers = self.exchange(port, batch.iter().map(|index| &requests[*index]));
                for (index, answer) in batch.iter().zip(answers.unwrap_or_default()) {
                    replies[*index] = answer.successful().ok();
                }
            }
        }
        let mut repeat = |request| crate::rig::wait_for("a request to succeed", || self.call(request));
        replies
            .into_iter()
            .zip(requests)
            .map(|(reply, request)| reply.map_or_else(|| repeat(request), Ok))
            .collect()
    }

    fn follow(&mut self, request: &Request, slot: usize) -> anyhow::Result<Reply> {
        let (mut port, mut asking) = (self.owners[slot], None);
        for _ in 0..MOST_REDIRECTIONS {
            let reply = self.exchange(port, asking.iter().chain([request]))?.pop().context("no reply")?;
            let Reply::Error(error) = &reply else { return Ok(reply) };
            let Some((kind @ ("MOVED" | "ASK"), target)) = error.split_once(' ') else {
                return reply.successful();
            };
            port = target.rsplit(':').next().unwrap_or_default().parse()?;
            asking = (kind == "ASK").then(|| vec!["ASKING".to_owned()]);
            if kind == "MOVED" {
                self.owners[slot] = port;
            }
        }
        bail!("redirected {MOST_REDIRECTIONS} times")
    }

    fn exchange<'a>(
        &mut self,
        port: u16,
        requests: impl IntoIterator<Item = &'a Request>,
    ) -> anyhow::Result<Vec<Reply>> {
        let (mut encoded, mut count) = (Vec::new(), 0);
        for request in requests {
            encode(&mut encoded, request.iter().map(String::as_bytes));
            count += 1;
        }
        let client = match self.clients.entry(port) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(Client::with_timeout(port, self.timeout)?),
        };
        client.exchange(&encoded, count).inspect_err(|_| drop(self.clients.remove(&port)))
    }

    fn refresh(&mut self, suspect: Option<u16>) -> anyhow::Result<()> {
        self.seeds.rotate_left(1);
        let seed = *self.seeds.iter().find(|seed| Some(**seed) != suspect).context("no other node to ask")?;
        let reply = self.exchange(seed, [&vec!["CLUSTER".to_owned(), "SLOTS".to_owned()]])?.remove(0);
        for range in slot_ranges(reply)? {
            self.owners.get_mut(range.slots).context("no such slot")?.fill(range.port);
        }
        Ok(())
    }
}

fn slot_of(request: &Request) -> usize {
    vnode_of(request[1].as_bytes()).index()
}

pub struct SlotRange {
    pub slots: std::ops::Range<usize>,
    /// Of the primary.
    pub port: u16,
    pub copies: usize,
}

/// Reads the reply to CLUSTER SLOTS.
pub fn slot_ranges(reply: Reply) -> anyhow::Result<Vec<SlotRange>> {
    let range = |range: &Reply| {
        let Reply::Array(fields) = range else { return None };
        let [Reply::Integer(first), Reply::Integer(last), Reply::Array(primary), ..] = &fields[..] else {
            return None;
        };
        let Reply::Integer(port) = primary.get(1)? else { return None };
        Some(SlotRange {
            slots: *first as usize..*last as usize + 1,
            port: *port as u16,
            copies: fields.len() - 2,
        })
    };
    let ranges = if let Reply::Array(ranges) = &reply { ranges.iter().map(range).collect() } else { None };
    ranges.with_context(|| format!("CLUSTER SLOTS answered {reply:?}"))
}
