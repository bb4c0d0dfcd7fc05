//! `spec.hotKeys`. The comments on fields are the text of `kubectl explain`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, rules};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct HotKeysSpec {
    /// Let every node answer the reads of a hot key from a copy of its own. A `strong` read never
    /// comes from one.
    pub enabled: bool,
    /// A key is hot once it is read more often than this in the whole cluster, and until it is read
    /// less than half as often.
    pub reads_per_second: i64,
}

impl Default for HotKeysSpec {
    fn default() -> Self {
        Self { enabled: true, reads_per_second: shoal_map::HOT_READS_PER_SECOND as i64 }
    }
}

impl HotKeysSpec {
    pub(crate) fn resolve(&self) -> Result<Option<u64>, Invalid> {
        let threshold = rules::HOT_READS_PER_SECOND.read(self.reads_per_second)? as u64;
        Ok(self.enabled.then_some(threshold))
    }
}
