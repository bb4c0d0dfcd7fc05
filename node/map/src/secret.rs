//! Secrets. The map names them, and their values travel apart from it.

use std::collections::BTreeMap;
use std::fmt;

/// One key of a Secret in the cluster's namespace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SecretRef {
    pub name: String,
    pub key: String,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct SecretValues(pub BTreeMap<SecretRef, Vec<u8>>);

impl fmt::Display for SecretRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "key {} of Secret {}", self.key, self.name)
    }
}

impl fmt::Debug for SecretValues {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}
