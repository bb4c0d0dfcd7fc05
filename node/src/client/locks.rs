//! Taking a transaction's locks. A caller waits only for a vnode above all that it holds, so
//! callers cannot wait for each other in a ring.

use std::collections::BTreeSet;
use std::time::Duration;

use shoal_map::{Vnode, vnode_of};
use shoal_resp::Value;
use tokio::time::{Instant, sleep, timeout};

use super::gates::Passage;
use super::{Caller, Words};
use crate::commands::Error;
use crate::routing::{Merge, Token};

const VNODES_AT_ONCE: usize = 1024;
const RENEW_INTERVAL: Duration = Duration::from_secs(1);
/// The exception: a key that was not named beforehand may lie below the locks already held. That
/// wait is short, and of random length so that only one party to a deadlock gives up.
const OUT_OF_ORDER_WAIT_MS: std::ops::Range<u64> = 1000..2000;

const BUSY: Error = Error::fixed("BUSY a key stayed locked by another transaction or script");

#[derive(Default)]
pub struct Locks {
    token: Option<Token>,
    held: BTreeSet<Vnode>,
    passages: Vec<Passage>,
    /// When the first lock was taken, or all were last renewed.
    renewed: Option<Instant>,
}

impl Locks {
    #[inline]
    pub fn token_for(&self, vnode: Vnode) -> Option<Token> {
        self.token.filter(|_| self.held.contains(&vnode))
    }

    pub(super) fn are_due_for_renewal(&self) -> bool {
        self.renewed.is_some_and(|then| then.elapsed() > RENEW_INTERVAL)
    }
}

impl Caller {
    /// Keeps every other client from these keys until [`Caller::unlock`].
    pub fn lock<'a>(
        &mut self,
        keys: impl Iterator<Item = &'a [u8]>,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        self.lock_vnodes(keys.map(vnode_of).collect())
    }

    pub async fn lock_vnodes(&mut self, wanted: BTreeSet<Vnode>) -> Result<(), Error> {
        let node = self.session.node;
        if !self.has_locks() {
            self.locks.passages =
                timeout(node.hold_limit(), node.gates.pass(&wanted)).await.map_err(|_| BUSY)?;
        }
        let missing: Vec<Vnode> = wanted.difference(&self.locks.held).copied().collect();
        let (mut missing, mut at_once, mut since) = (&missing[..], VNODES_AT_ONCE, Instant::now());
        let out_of_order_wait = Duration::from_millis(fastrand::u64(OUT_OF_ORDER_WAIT_MS));
        while let Some(next) = missing.first() {
            self.keep_locks().await?;
            let taken = self.try_lock(&missing[..at_once.min(missing.len())]).await?;
            missing = &missing[taken..];
            at_once = (2 * taken).clamp(1, VNODES_AT_ONCE);
            if taken > 0 {
                since = Instant::now();
                continue;
            }
            let in_order = self.locks.held.last().is_none_or(|highest| highest < next);
            if since.elapsed() > if in_order { node.hold_limit() } else { out_of_order_wait } {
                return Err(BUSY);
            }
            sleep((since.elapsed() / 16).min(Duration::from_millis(4))).await;
        }
        Ok(())
    }

    /// Keeps the locks from running out while a long command works elsewhere, and fails if one has.
    /// The batch must be empty.
    pub(super) async fn keep_locks(&mut self) -> Result<(), Error> {
        if !self.locks.are_due_for_renewal() {
            return Ok(());
        }
        self.locks.renewed = Some(Instant::now());
        let (words, held) = (Words::new(&[b"vnode.stamp"]), self.locks.held.clone());
        let reply = self.on_vnodes(held.iter().map(|vnode| (*vnode, &words)), Merge::First).await;
        Value::read(&mut &reply[..]).map(Error::check).transpose().map(drop)
    }

    /// Never waits. False if another client has one of them.
    pub async fn lock_if_free(&mut self, wanted: &BTreeSet<Vnode>) -> Result<bool, Error> {
        let missing: Vec<Vnode> = wanted.difference(&self.locks.held).copied().collect();
        for some in missing.chunks(VNODES_AT_ONCE) {
            if self.try_lock(some).await? < some.len() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn locked_vnodes(&self) -> &BTreeSet<Vnode> {
        &self.locks.held
    }

    /// Asks for all in one round, and keeps those before the first refusal. Returns their number.
    async fn try_lock(&mut self, vnodes: &[Vnode]) -> Result<usize, Error> {
        let token = *self.locks.token.get_or_insert_with(|| Token::new(self.session.node));
        self.locks.renewed.get_or_insert_with(Instant::now);
        let words = Words::new(&[b"vnode.lock", &token.0.to_le_bytes()]);
        let reply = self.on_vnodes(vnodes.iter().map(|vnode| (*vnode, &words)), Merge::Array).await;
        let granted: Vec<bool> = match Value::read(&mut &reply[..]) {
            Some(Value::Array(answers)) => answers.iter().map(|answer| answer.integer() == Some(1)).collect(),
            other => {
                self.locks.held.extend(vnodes);
                return Err(if let Some(Value::Error(text)) = other { Error::new(text) } else { BUSY });
            }
        };
        let taken = granted.iter().take_while(|granted| **granted).count();
        self.locks.held.extend(&vnodes[..taken]);
        let surplus: Vec<Vnode> = vnodes
            .iter()
            .zip(granted)
            .skip(taken)
            .filter_map(|(vnode, granted)| granted.then_some(*vnode))
            .collect();
        self.release(token, &surplus).await;
        Ok(taken)
    }

    #[inline]
    pub fn has_locks(&self) -> bool {
        self.locks.token.is_some()
    }

    pub async fn unlock(&mut self) {
        if let Locks { token: Some(token), held, passages, .. } = std::mem::take(&mut self.locks) {
            self.release(token, &Vec::from_iter(held)).await;
            drop(passages);
        }
    }

    /// A lock that cannot be reached runs out by itself.
    async fn release(&mut self, token: Token, vnodes: &[Vnode]) {
        let words = Words::new(&[b"vnode.unlock", &token.0.to_le_bytes()]);
        for some in vnodes.chunks(VNODES_AT_ONCE) {
            self.on_vnodes(some.iter().map(|vnode| (*vnode, &words)), Merge::First).await;
        }
    }
}
