//! The commands that took long, for `SLOWLOG`, and the worst of each second, for `LATENCY`.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use shoal_map::Settings;
use shoal_resp::{Args, Protocol, Reply};

use super::redact;
use crate::client::Session;
use crate::clock;
use crate::commands::Command;
use crate::messaging::Parameter;
use crate::node::Node;

const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;
pub const MAX_SPIKES: usize = 160;

#[derive(Default)]
pub struct Slowlog {
    pub entries: Mutex<Entries>,
    pub spikes: Mutex<Spikes>,
}

impl Slowlog {
    /// Entries from before a keyspace was encrypted may show its values.
    pub fn forget_exposed(&self, old: &Settings, new: &Settings) {
        let was_encrypted = |prefix: &str| old.keyspaces.iter().any(|it| it.encrypted && it.prefix == prefix);
        if new.keyspaces.iter().any(|it| it.encrypted && !was_encrypted(&it.prefix)) {
            self.entries.lock().trim(0, 0);
        }
    }
}

#[derive(Default)]
pub struct Entries {
    /// Unix microseconds and the encoded entry, the latest first.
    pub list: VecDeque<(i64, Vec<u8>)>,
    bytes: usize,
    next_id: usize,
}

impl Entries {
    pub fn trim(&mut self, length: usize, bytes: usize) {
        while let Some((_, entry)) = {
            let over = self.list.len() > length || self.bytes > bytes;
            self.list.pop_back_if(|_| over)
        } {
            self.bytes -= entry.capacity();
        }
    }
}

#[derive(Default)]
pub struct Spikes {
    /// Unix seconds and milliseconds, the oldest first.
    pub list: VecDeque<(i64, i64)>,
    pub worst_ms: i64,
}

/// Less than this is noted nowhere.
#[inline]
pub fn threshold(node: &Node) -> Duration {
    let get = |parameter| node.messaging.parameters.get(parameter);
    // What turns each off, -1 and 0, becomes the largest number.
    let (slow_us, spike_ms) = (get(Parameter::SlowlogMicroseconds), get(Parameter::LatencyMilliseconds));
    Duration::from_micros((slow_us as u64).min(if spike_ms > 0 {
        (spike_ms as u64).saturating_mul(1000)
    } else {
        u64::MAX
    }))
}

#[cold]
pub fn note(session: &Session, command: &Command, args: Args<'_>, took: Duration) {
    let (node, now) = (session.node, clock::unix_time());
    let (slowlog, get) = (&node.diagnostics.slowlog, |parameter| node.messaging.parameters.get(parameter));
    let (second, took_ms) = (now.as_secs() as i64, took.as_millis() as i64);
    if (1..=took_ms).contains(&get(Parameter::LatencyMilliseconds)) {
        let spikes = &mut *slowlog.spikes.lock();
        let earlier = spikes.list.pop_back_if(|(at, _)| *at == second).map_or(0, |(_, ms)| ms);
        spikes.list.push_back((second, took_ms.max(earlier)));
        spikes.list.drain(..spikes.list.len().saturating_sub(MAX_SPIKES));
        spikes.worst_ms = spikes.worst_ms.max(took_ms);
    }
    if (0..=took.as_micros() as i64).contains(&get(Parameter::SlowlogMicroseconds)) {
        let (mut entry, entries) = (Vec::new(), &mut *slowlog.entries.lock());
        let mut reply = Reply::new(&mut entry, Protocol::Resp2);
        reply.array(6);
        reply.count(entries.next_id);
        reply.integer(second);
        reply.integer(took.as_micros() as i64);
        write_words(node, command, args, &mut reply);
        reply.text(&session.client.profile.lock().address);
        reply.text(session.name.as_deref().unwrap_or_default());
        (entries.next_id, entries.bytes) = (entries.next_id + 1, entries.bytes + entry.capacity());
        entries.list.push_front((now.as_micros() as i64, entry));
        entries.trim(get(Parameter::SlowlogLength) as usize, node.limits.slowlog_bytes);
    }
}

fn write_words(node: &Node, command: &Command, args: Args<'_>, reply: &mut Reply<'_>) {
    let kept = if args.len() > MAX_WORDS { MAX_WORDS - 1 } else { args.len() };
    reply.array(args.len().min(MAX_WORDS));
    for word in redact::shown(node, false, command, args).take(kept) {
        match word.split_at_checked(MAX_WORD_BYTES) {
            Some((start, rest @ [_, ..])) => {
                reply.bulk(&[start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat())
            }
            _ => reply.bulk(word),
        }
    }
    if kept < args.len() {
        reply.text(&format!("... ({} more arguments)", args.len() - kept));
    }
}
