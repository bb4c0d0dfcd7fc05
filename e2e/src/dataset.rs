//! Keys that are written once and must all be there afterwards.

use anyhow::ensure;

use crate::{Client, Reply};

/// Keeps a pipeline's requests and replies within the sockets' buffers.
const PIPELINE_BYTES: usize = 64 << 10;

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
        let mut bytes = vec![0; self.value_bytes];
        fastrand::Rng::with_seed(index as u64).fill(&mut bytes);
        bytes.iter_mut().for_each(|byte| *byte = b'0' + *byte % 64);
        String::from_utf8(bytes).expect("the bytes are ASCII")
    }

    pub fn write(&self, client: &mut Client) -> anyhow::Result<()> {
        let set = |index| vec!["SET".into(), self.key(index), self.value(index)];
        self.for_each(client, set, |index, reply| {
            ensure!(reply == Reply::ok(), "SET {} answered {reply:?}", self.key(index));
            Ok(())
        })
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
        let depth = PIPELINE_BYTES.div_ceil(self.value_bytes + 64);
        for first in (0..self.keys).step_by(depth) {
            let commands: Vec<_> = (first..self.keys).take(depth).map(&command).collect();
            (first..).zip(client.pipeline(&commands)?).try_for_each(|(index, reply)| check(index, reply))?;
        }
        Ok(())
    }
}
