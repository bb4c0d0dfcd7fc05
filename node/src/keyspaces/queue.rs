//! Which of a keyspace's pending writes this node sends when. It has no I/O and no clock. The writes
//! themselves are in the store, so a new primary makes its queue from there.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use shoal_map::{Vnode, WriteQueue};
use shoal_source::FailureKind;

/// What a write takes besides its key and value: its entry, and its place here.
const ITEM_BYTES: usize = 256;
const BATCH_BYTES: usize = 1 << 20;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);

pub type Name = Arc<[u8]>;

#[derive(Default)]
pub struct Queue {
    rule: WriteQueue,
    max_bytes: usize,
    items: HashMap<Name, Item>,
    /// Those that wait for their batch to fill, and since when.
    gathering: VecDeque<(Duration, Name)>,
    /// Those that go as soon as their time has come.
    scheduled: BTreeSet<(Duration, Name)>,
    bytes: usize,
    dead: usize,
    /// The last write that was sent met an outage.
    failing: bool,
}

struct Item {
    vnode: Vnode,
    bytes: usize,
    state: State,
    failures: u32,
    /// The failures that were no outage, and for which it alone was to blame.
    refusals: u32,
    /// A batch with it has failed, so it goes by itself.
    alone: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Queued,
    Sending,
    Dead,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Batch {
    pub keys: Vec<(Vnode, Name)>,
    /// Each is a call of its own.
    pub alone: bool,
}

/// How a source takes writes.
#[derive(Clone, Copy)]
pub struct Appetite {
    pub takes_batches: bool,
    pub calls_at_once: usize,
}

impl Queue {
    pub fn configure(&mut self, rule: WriteQueue, max_bytes: usize) {
        (self.rule, self.max_bytes) = (rule, max_bytes);
    }

    /// The pending writes, and the dead letters.
    pub fn lengths(&self) -> (usize, usize) {
        (self.items.len() - self.dead, self.dead)
    }

    pub fn has_room_for(&self, key: &[u8]) -> bool {
        self.bytes < self.max_bytes && (!self.is_full() || self.items.contains_key(key))
    }

    fn is_full(&self) -> bool {
        self.bytes >= self.max_bytes || self.items.len() >= self.rule.max_pending as usize
    }

    /// Whether it is worth waiting for room.
    pub fn is_moving(&self) -> bool {
        !self.failing && self.dead < self.items.len()
    }

    /// A key was written. One that is queued keeps its place, and one that is being sent is queued
    /// again when that has ended.
    pub fn push(&mut self, vnode: Vnode, key: &[u8], value_bytes: usize, now: Duration) {
        let (name, state) = self.remove(key).unwrap_or_else(|| (key.into(), State::Dead));
        if state == State::Dead {
            self.gathering.push_back((now, name.clone()));
        }
        self.insert(vnode, name, value_bytes, if state == State::Dead { State::Queued } else { state });
    }

    /// A write that was found in the store. It is not sent before `at`, and is dead without one.
    pub fn adopt(&mut self, vnode: Vnode, key: &[u8], value_bytes: usize, at: Option<Duration>) {
        if !self.items.contains_key(key) {
            let name = Name::from(key);
            self.scheduled.extend(at.map(|at| (at, name.clone())));
            self.insert(vnode, name, value_bytes, if at.is_some() { State::Queued } else { State::Dead });
        }
    }

    fn insert(&mut self, vnode: Vnode, name: Name, value_bytes: usize, state: State) {
        let bytes = ITEM_BYTES + 2 * name.len() + value_bytes;
        self.bytes += bytes;
        self.dead += usize::from(state == State::Dead);
        self.items.insert(name, Item { vnode, bytes, state, failures: 0, refusals: 0, alone: false });
    }

    fn remove(&mut self, key: &[u8]) -> Option<(Name, State)> {
        let (name, item) = self.items.remove_entry(key)?;
        self.bytes -= item.bytes;
        self.dead -= usize::from(item.state == State::Dead);
        Some((name, item.state))
    }

    /// For one that is being sent, or is dead.
    pub fn forget(&mut self, key: &[u8]) {
        self.remove(key);
    }

    pub fn keep_vnodes(&mut self, wanted: impl Fn(Vnode) -> bool) {
        let others = self.items.iter().filter(|(_, item)| !wanted(item.vnode));
        for name in others.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.remove(&name);
        }
        self.gathering.retain(|(_, name)| self.items.contains_key(name));
        self.scheduled.retain(|(_, name)| self.items.contains_key(name));
    }

    /// What is to be sent now. Each key must come back through one of the methods below, or be forgotten.
    pub fn take(&mut self, now: Duration, hurry: bool, appetite: Appetite) -> Batch {
        let (size, interval) = (self.rule.batch_size as usize, self.rule.interval);
        let is_overdue = self.gathering.front().is_some_and(|(since, _)| *since + interval <= now);
        if hurry || is_overdue || self.is_full() || self.gathering.len() >= size {
            self.scheduled.extend(self.gathering.drain(..size.min(self.gathering.len())));
        }
        let (mut batch, mut bytes) = (Batch::default(), 0);
        while let Some((_, name)) = self.scheduled.first().filter(|(at, _)| *at <= now) {
            if let Some(item) = self.items.get_mut(name).filter(|item| item.state == State::Queued) {
                let alone = item.alone || !appetite.takes_batches;
                let room = if alone { appetite.calls_at_once } else { size };
                if !batch.keys.is_empty()
                    && (alone != batch.alone || batch.keys.len() >= room || bytes >= BATCH_BYTES)
                {
                    break;
                }
                (item.state, batch.alone, bytes) = (State::Sending, alone, bytes + item.bytes);
                batch.keys.push((item.vnode, name.clone()));
            }
            self.scheduled.pop_first();
        }
        batch
    }

    pub fn delivered(&mut self, key: &[u8]) {
        self.failing = false;
        self.remove(key);
    }

    /// It was not sent after all, or the key has been written again meanwhile.
    pub fn put_back(&mut self, name: &Name, now: Duration) {
        if let Some(item) = self.items.get_mut(name).filter(|item| item.state == State::Sending) {
            item.state = State::Queued;
            self.gathering.push_back((now, name.clone()));
        }
    }

    /// Returns whether that makes it a dead letter. An outage never does, however long it lasts.
    pub fn failed(&mut self, name: &Name, kind: FailureKind, was_alone: bool, now: Duration) -> bool {
        let is_answer = matches!(kind, FailureKind::Refused | FailureKind::Failed);
        self.failing = !matches!(kind, FailureKind::Refused | FailureKind::Busy);
        let Some(item) = self.items.get_mut(name).filter(|item| item.state == State::Sending) else {
            return false;
        };
        item.refusals += u32::from(is_answer && was_alone);
        if item.refusals >= self.rule.attempts {
            item.state = State::Dead;
            self.dead += 1;
            return true;
        }
        // A batch may also have been too much for the timeout.
        item.alone |= is_answer || kind == FailureKind::Lost;
        let backoff = FIRST_BACKOFF.saturating_mul(1 << item.failures.min(16)).min(LONGEST_BACKOFF);
        (item.state, item.failures) = (State::Queued, item.failures.saturating_add(1));
        self.scheduled.insert((now + backoff, name.clone()));
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BATCHES: Appetite = Appetite { takes_batches: true, calls_at_once: 2 };

    fn queue_of(keys: &str) -> Queue {
        let mut queue = Queue::default();
        let rule = WriteQueue { batch_size: 3, attempts: 2, max_pending: 5, ..WriteQueue::default() };
        queue.configure(rule, 1 << 20);
        keys.bytes().for_each(|key| queue.push(Vnode(key.into()), &[key], 1, Duration::ZERO));
        queue
    }

    fn take(queue: &mut Queue, seconds: u64) -> String {
        let batch = queue.take(Duration::from_secs(seconds), false, BATCHES);
        batch.keys.iter().map(|(_, name)| char::from(name[0])).collect()
    }

    fn fail(queue: &mut Queue, keys: &str, kind: FailureKind, seconds: u64) -> Vec<bool> {
        let (alone, now) = (keys.len() == 1, Duration::from_secs(seconds));
        keys.bytes().map(|key| queue.failed(&Name::from([key]), kind, alone, now)).collect()
    }

    #[test]
    fn a_batch_goes_when_it_is_full_or_old_and_has_each_key_once() {
        assert_eq!(take(&mut queue_of("abab"), 4), "");
        let mut queue = queue_of("abacd");
        assert_eq!([0, 4, 5, 9].map(|seconds| take(&mut queue, seconds)), ["abc", "", "d", ""]);
    }

    #[test]
    fn a_key_is_never_sent_twice_at_once() {
        let mut queue = queue_of("a");
        assert_eq!(take(&mut queue, 5), "a");
        queue.push(Vnode(0), b"a", 1, Duration::from_secs(5));
        assert_eq!(take(&mut queue, 60), "");
        queue.put_back(&Name::from(*b"a"), Duration::from_secs(60));
        assert_eq!(take(&mut queue, 65), "a");
    }

    #[test]
    fn only_a_write_that_is_refused_by_itself_becomes_a_dead_letter() {
        let mut queue = queue_of("abc");
        for seconds in (0..300).step_by(10) {
            assert_eq!(take(&mut queue, seconds), "abc");
            assert_eq!(fail(&mut queue, "abc", FailureKind::Unreachable, seconds), [false; 3]);
            assert!(take(&mut queue, seconds).is_empty() && !queue.is_moving());
        }
        assert_eq!(take(&mut queue, 300), "abc");
        assert_eq!(fail(&mut queue, "abc", FailureKind::Refused, 300), [false; 3]);
        assert_eq!([310; 2].map(|seconds| take(&mut queue, seconds)), ["ab", "c"]);
        [b"a", b"b"].into_iter().for_each(|key| queue.delivered(key));
        assert_eq!(fail(&mut queue, "c", FailureKind::Refused, 310), [false]);
        assert_eq!(take(&mut queue, 320), "c");
        assert_eq!(fail(&mut queue, "c", FailureKind::Refused, 320), [true]);
        assert_eq!((take(&mut queue, 999), queue.lengths()), (String::new(), (0, 1)));
        queue.push(Vnode(0), b"c", 1, Duration::ZERO);
        assert_eq!((take(&mut queue, 999), queue.lengths()), ("c".to_owned(), (1, 0)));
    }

    #[test]
    fn a_full_queue_has_room_only_for_its_own_keys_until_vnodes_leave() {
        let mut queue = queue_of("abcde");
        assert!(queue.has_room_for(b"a") && !queue.has_room_for(b"f"));
        queue.keep_vnodes(|vnode| vnode.0 == u16::from(b'e'));
        assert!(queue.has_room_for(b"f"));
        queue.adopt(Vnode(0), b"a", 1 << 20, Some(Duration::from_secs(9)));
        assert!(!queue.has_room_for(b"a"));
        assert_eq!([0, 8, 9].map(|seconds| take(&mut queue, seconds)), ["e", "", "a"]);
    }
}
