//! Keys that are written once and must all be there afterwards.

use std::sync::LazyLock;

use anyhow::ensure;

use crate::{Client, Reply};

/// A pipeline is sent whole before a reply is read, so its short direction must fit a socket's buffer.
const PIPELINE_COMMANDS: usize = 512;
const PIPELINE_BYTES: usize = 1 << 20;

/// Also the longest value.
const NOISE_BYTES: usize = 1 << 18;

/// Values are cut from this, since making each afresh would cost a test more than storing it.
static NOISE: LazyLock<String> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(0);
    (0..2 * NOISE_BYTES).map(|_| random.alphanumeric()).collect()
});

/// A value follows from its key's index, and does not compress.
#[derive(Clone, Copy, Debug)]
pub struct Dataset {
    pub prefix: &'static str,
    pub keys: usize,
    pub value_bytes: usize,
}

impl Dataset {
    /// Enough to touch every node, and cheap to move.
    pub const SMALL: Self = Self { prefix: "data", keys: 2000, value_bytes: 64 };

    pub fn key(&self, index: usize) -> String {
        format!("{}:{index}", self.prefix)
    }

    pub fn value(&self, index: usize) -> String {
        // Stepping by a prime gives each of the first NOISE_BYTES keys a piece of its own.
        let start = index * 40_009 % NOISE_BYTES;
        NOISE[start..start + self.value_bytes].to_owned()
    }

    pub fn write(&self, client: &mut Client) -> anyhow::Result<()> {
        let set = |index| vec!["SET".into(), self.key(index), self.value(index)];
        self.for_each(client, set, |index, reply| {
            ensure!(reply == Reply::ok(), "SET {} answered {reply:?}", self.key(index));
            Ok(())
        })
    }

    /// Deletes all but the first `keys`, and writes those again in case they were evicted.
    pub fn cut_to(self, keys: usize, client: &mut Client) -> anyhow::Result<Self> {
        let delete = |index| vec!["DEL".into(), self.key(keys + index)];
        Self { keys: self.keys - keys, ..self }.for_each(client, delete, |_, reply| {
            ensure!(!reply.is_error(""), "DEL answered {reply:?}");
            Ok(())
        })?;
        let kept = Self { keys, ..self };
        kept.write(client).map(|()| kept)
    }

    /// How many keys are gone. A wrong value or an error is never excused.
    pub fn missing(&self, client: &mut Client) -> anyhow::Result<usize> {
        let mut missing = 0;
        let get = |index| vec!["GET".into(), self.key(index)];
        self.for_each(client, get, |index, reply| {
            missing += usize::from(reply == Reply::Nil);
            let right = reply == Reply::Nil || reply == Reply::Text(self.value(index));
            ensure!(right, "GET {} answered {:.200}", self.key(index), format!("{reply:?}"));
            Ok(())
        })?;
        Ok(missing)
    }

    pub fn verify(&self, client: &mut Client) -> anyhow::Result<()> {
        let missing = self.missing(client)?;
        ensure!(missing == 0, "{missing} of {} keys are gone", self.keys);
        Ok(())
    }

    /// Sends one command for each key, in pipelines, and hands each reply to `check`.
    pub fn for_each(
        &self,
        client: &mut Client,
        command: impl Fn(usize) -> Vec<String>,
        mut check: impl FnMut(usize, Reply) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let depth = (PIPELINE_BYTES / (self.value_bytes + 1)).min(PIPELINE_COMMANDS);
        for first in (0..self.keys).step_by(depth) {
            let commands: Vec<_> = (first..self.keys).take(depth).map(&command).collect();
            (first..).zip(client.pipeline(&commands)?).try_for_each(|(index, reply)| check(index, reply))?;
        }
        Ok(())
    }
}
