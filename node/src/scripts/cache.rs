//! The scripts that `EVALSHA` can name. When there is no room, those that came with `EVAL` go
//! before those that were loaded, and among them the one unused for longest.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use shoal_script::{Script, Sha};

/// Besides its text.
const ENTRY_BYTES: usize = 320;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Evaluated,
    Loaded,
}

/// Lower ranks are dropped first.
type Rank = (Origin, u64);

pub struct Cache {
    limit_bytes: usize,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    scripts: HashMap<Sha, (Rank, Arc<Script>)>,
    order: BTreeMap<Rank, Sha>,
    bytes: usize,
    uses: u64,
}

impl Cache {
    pub fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, contents: Mutex::default() }
    }

    pub fn max_script_bytes(&self) -> usize {
        self.limit_bytes - ENTRY_BYTES
    }

    pub fn get(&self, sha: Sha) -> Option<(Arc<Script>, Origin)> {
        let contents = &mut *self.contents.lock();
        let (rank, script) = contents.scripts.get_mut(&sha)?;
        contents.order.remove(rank);
        contents.uses += 1;
        rank.1 = contents.uses;
        contents.order.insert(*rank, sha);
        Some((script.clone(), rank.0))
    }

    pub fn insert(&self, script: Arc<Script>, origin: Origin) {
        if script.text.len() > self.max_script_bytes() {
            return;
        }
        let contents = &mut *self.contents.lock();
        let origin = contents.remove(script.sha).map_or(origin, |old| old.max(origin));
        contents.uses += 1;
        contents.bytes += script.text.len() + ENTRY_BYTES;
        contents.order.insert((origin, contents.uses), script.sha);
        contents.scripts.insert(script.sha, ((origin, contents.uses), script));
        while contents.bytes > self.limit_bytes
            && let Some((_, sha)) = contents.order.pop_first()
        {
            contents.remove(sha);
        }
    }

    pub fn clear(&self) {
        *self.contents.lock() = Contents::default();
    }

    /// The number of scripts, and their bytes.
    pub fn usage(&self) -> (usize, usize) {
        let contents = self.contents.lock();
        (contents.scripts.len(), contents.bytes)
    }
}

impl Contents {
    fn remove(&mut self, sha: Sha) -> Option<Origin> {
        let (rank, script) = self.scripts.remove(&sha)?;
        self.order.remove(&rank);
        self.bytes -= script.text.len() + ENTRY_BYTES;
        Some(rank.0)
    }
}
