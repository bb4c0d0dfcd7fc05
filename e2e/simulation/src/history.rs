//! What the clients asked and were told, and the checks on it.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use shoal_map::{Consistency, Vnode};

use crate::data::{Data, LIST, Write};
use crate::linearizability::{self, Access};
use crate::{Verdict, Violation};

/// Most requests go to one in this many vnodes, so that they meet.
const HOT: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It has not been carried out.
    Waiting,
    Refused,
    /// It was carried out, and the client has not heard whether it counts.
    Unknown,
    Acknowledged(Duration),
}

/// What a read is entitled to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    Linearizable,
    Within(Duration),
    Unbounded,
}

/// The value that it writes is its own index in the history.
#[derive(Clone, Debug)]
pub struct Operation {
    pub vnode: Vnode,
    pub key: usize,
    pub write: Option<Write>,
    pub invoked: Duration,
    pub status: Status,
    /// The value that it read or replaced.
    pub saw: Vec<u32>,
    pub reading: Reading,
}

impl Operation {
    pub fn new(vnode: Vnode, key: usize, write: Option<Write>, invoked: Duration) -> Self {
        Self {
            vnode,
            key,
            write,
            invoked,
            status: Status::Waiting,
            saw: Vec::new(),
            reading: Reading::Linearizable,
        }
    }

    fn acknowledged(&self) -> Option<Duration> {
        if let Status::Acknowledged(at) = self.status { Some(at) } else { None }
    }
}

/// What the planner has declared of one vnode.
#[derive(Clone, Default)]
struct Losses {
    /// When it started again empty under `strong`, which reads as a deletion of every key.
    emptied: Vec<Duration>,
    /// It lost writes under a level that lets old values come back.
    anything_goes: bool,
}

pub struct History {
    pub operations: Vec<Operation>,
    losses: Vec<Losses>,
}

type Indexed<'a> = (u32, &'a Operation);

impl History {
    pub fn new(vnodes: usize) -> Self {
        Self { operations: Vec::new(), losses: vec![Losses::default(); vnodes] }
    }

    pub fn is_hot(&self, vnode: Vnode) -> bool {
        vnode.index().is_multiple_of(HOT)
    }

    pub fn choose_vnode(&self, rng: &mut Rng) -> Vnode {
        let any = rng.usize(..self.losses.len());
        Vnode(if rng.u8(..8) == 0 { any } else { any / HOT * HOT } as u16)
    }

    pub fn begin(&mut self, operation: Operation) -> usize {
        self.operations.push(operation);
        self.operations.len() - 1
    }

    pub fn declare_loss(&mut self, vnode: Vnode, now: Duration, emptied: bool, level: Consistency) {
        let losses = &mut self.losses[vnode.index()];
        losses.emptied.extend(emptied.then_some(now));
        losses.anything_goes |= level != Consistency::Strong;
    }

    /// Holds the cluster to its promises as though it had declared nothing.
    pub fn forgive_nothing(&mut self) {
        self.losses.fill(Losses::default());
    }

    /// `outcome` is what each vnode holds at the `end`.
    pub fn check(&mut self, outcome: &[Data], end: Duration) -> Verdict {
        for (vnode, data) in (0..).map(Vnode).zip(outcome) {
            for (key, value) in data.0.iter().enumerate() {
                let read = Operation::new(vnode, key, None, end);
                self.begin(Operation { saw: value.clone(), status: Status::Acknowledged(end), ..read });
            }
        }
        let mut sorted: Vec<Indexed> = (0..).zip(&self.operations).collect();
        sorted.sort_by_key(|(_, operation)| (operation.vnode, operation.key));
        let by_key = || sorted.chunk_by(|(_, a), (_, b)| (a.vnode, a.key) == (b.vnode, b.key));
        let (lists, registers) =
            (by_key().filter(|it| it[0].1.key == LIST), by_key().filter(|it| it[0].1.key != LIST));
        for operations in lists.chain(registers) {
            let Operation { vnode, key, .. } = *operations[0].1;
            let losses = &self.losses[vnode.index()];
            let verdict = check_origins(operations).and_then(|()| match key {
                _ if losses.anything_goes => Ok(()),
                LIST if losses.emptied.is_empty() => check_list(operations),
                LIST => Ok(()),
                _ => check_register(operations, &losses.emptied),
            });
            verdict
                .map_err(|(violation, detail)| (violation, format!("vnode {vnode}, key {key}: {detail}")))?;
        }
        Ok(())
    }
}

/// Every value that was seen comes from a write that was carried out on this key, and only once.
fn check_origins(operations: &[Indexed]) -> Verdict {
    let carried_out =
        |it: &Operation| it.write.is_some() && !matches!(it.status, Status::Waiting | Status::Refused);
    let written: BTreeSet<u32> =
        operations.iter().filter(|(_, it)| carried_out(it)).map(|(id, _)| *id).collect();
    for (id, operation) in operations {
        let mut saw = operation.saw.clone();
        saw.sort_unstable();
        if !saw.is_sorted_by(|a, b| a < b) || !saw.iter().all(|value| written.contains(value)) {
            return Err((Violation::AppliedTwice, format!("request {id} saw {:?}", operation.saw)));
        }
    }
    Ok(())
}

/// The last operation is the read at the end, which gives the order of all appends.
fn check_list(operations: &[Indexed]) -> Verdict {
    let order = &operations[operations.len() - 1].1.saw;
    // When each acknowledged operation ended, and how long the list was by then.
    let mut lengths = Vec::new();
    for &(id, operation) in operations.iter().filter(|(_, it)| it.reading == Reading::Linearizable) {
        let Some(at) = operation.acknowledged() else { continue };
        if operation.write.is_some() && !order.contains(&id) {
            return Err((
                Violation::LostWrite,
                format!("append {id}, acknowledged at {at:?}, is not in {order:?}"),
            ));
        }
        let after: Vec<u32> = operation.saw.iter().copied().chain(operation.write.map(|_| id)).collect();
        if !order.starts_with(&after) {
            return Err((
                Violation::NotLinearizable,
                format!("request {id} saw {after:?}, but it became {order:?}"),
            ));
        }
        lengths.push((at, after.len()));
    }
    for (id, operation) in operations {
        let (since, violation) = match (operation.reading, operation.acknowledged()) {
            (Reading::Linearizable, Some(_)) => (operation.invoked, Violation::NotLinearizable),
            (Reading::Within(limit), Some(at)) => (at.saturating_sub(limit), Violation::StaleRead),
            _ => continue,
        };
        let due = lengths.iter().filter(|(at, _)| *at < since).map(|(_, length)| *length).max().unwrap_or(0);
        if !operation.saw.starts_with(&order[..due]) {
            return Err((
                violation,
                format!("request {id} saw {:?} after {:?}", operation.saw, &order[..due]),
            ));
        }
    }
    Ok(())
}

fn check_register(operations: &[Indexed], emptied: &[Duration]) -> Verdict {
    let relevant = || operations.iter().filter(|(_, it)| it.reading == Reading::Linearizable);
    let answered = relevant().filter(|(_, it)| it.acknowledged().is_some());
    let seen: BTreeSet<u32> = answered.flat_map(|(_, it)| it.saw.first().copied()).collect();
    let (mut accesses, mut deletions) = (Vec::new(), emptied.to_vec());
    for &(id, operation) in relevant() {
        let (invoked, writes) =
            (operation.invoked, operation.write.map(|it| (it == Write::Set).then_some(id)));
        match (operation.status, writes) {
            (Status::Acknowledged(returned), _) => {
                accesses.push(Access {
                    invoked,
                    returned,
                    saw: Some(operation.saw.first().copied()),
                    writes,
                });
            }
            (Status::Unknown, Some(None)) => deletions.push(invoked),
            // A write of unknown outcome that nobody saw may as well not have happened.
            (Status::Unknown, Some(Some(id))) if seen.contains(&id) => {
                accesses.push(Access { invoked, returned: Duration::MAX, saw: None, writes });
            }
            _ => {}
        }
    }
    if linearizability::holds(&mut accesses, &mut deletions) {
        return Ok(());
    }
    Err((
        Violation::NotLinearizable,
        format!("no order explains {accesses:?}, with possible deletions at {deletions:?}"),
    ))
}
