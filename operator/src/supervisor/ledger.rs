//! The stored state, and this supervisor's copy of it.

use std::sync::Arc;

use anyhow::Context as _;
use shoal_api::{DecodeError, decode_map, encode_map};
use shoal_map::Epoch;
use shoal_planner::State;

use super::platform::bounded;
use super::{Platform, Record, StoreError, Version};

pub struct Ledger<P> {
    platform: Arc<P>,
    /// The latest state that is known to have been stored. It outlives a deleted record.
    state: Arc<State>,
    version: Option<Version>,
    standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The store holds this state, as far as is known.
    Current,
    /// The store must be read before anything is planned.
    Unknown,
    /// The store held this state once, and now holds an older one, a corrupt one or none.
    Lost,
}

impl<P: Platform> Ledger<P> {
    pub fn new(platform: Arc<P>) -> Self {
        Self { platform, state: Arc::default(), version: None, standing: Standing::Unknown }
    }

    pub fn state(&self) -> &Arc<State> {
        &self.state
    }

    pub fn epoch(&self) -> Epoch {
        self.state.map.epoch
    }

    pub fn version(&self) -> Option<&Version> {
        self.version.as_ref()
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    pub fn doubt(&mut self) {
        self.standing = Standing::Unknown;
    }

    pub async fn reload(&mut self) -> anyhow::Result<()> {
        self.doubt();
        let (record, version) = bounded(self.platform.load()).await.context("cannot read the map")?.unzip();
        let stored = record.map(|record| decode(&record)).transpose()?.unwrap_or_default();
        self.version = version;
        if stored.map.epoch < self.epoch() {
            self.standing = Standing::Lost;
        } else {
            self.state = Arc::new(stored);
            self.standing = Standing::Current;
        }
        Ok(())
    }

    pub async fn store(&mut self, state: Arc<State>) -> Result<(), StoreError> {
        let memo = serde_json::to_string(&state.memo).context("cannot encode the planner's notes")?;
        let record = Record { map: encode_map(&state.map), memo };
        // Once stored, a map that nodes refuse would stop the cluster from ever changing again.
        decode_map(&record.map).context("the planned map is not valid")?;

        self.doubt();
        self.version = Some(bounded(self.platform.store(&record, self.version.as_ref())).await?);
        self.state = state;
        self.standing = Standing::Current;
        Ok(())
    }
}

/// A corrupt record counts as none, since the nodes have the map. One that a later version of the
/// operator wrote is left alone.
fn decode(record: &Record) -> Result<State, DecodeError> {
    let map = match decode_map(&record.map) {
        Ok(map) => map,
        Err(error @ (DecodeError::Format(_) | DecodeError::UnknownName { .. })) => return Err(error),
        Err(error) => {
            tracing::warn!(%error, "ignoring the stored map, which is corrupt");
            return Ok(State::default());
        }
    };
    let memo = serde_json::from_str(&record.memo)
        .inspect_err(|error| tracing::warn!(%error, "ignoring the planner's stored notes, which are corrupt"))
        .unwrap_or_default();
    Ok(State { map, memo })
}
