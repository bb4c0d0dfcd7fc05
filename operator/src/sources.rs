//! The Secrets that keyspaces name, the same on both platforms.

use std::collections::BTreeSet;

use shoal_crds::{Resolved, SecretKey};
use shoal_map::{Keyspace, SecretRef, SecretValues};

/// For all values together, which go to a node in one message.
const SECRET_BYTES: usize = 2 << 20;

pub fn named_secrets(spec: &Resolved) -> BTreeSet<SecretRef> {
    spec.settings.keyspaces.iter().flat_map(Keyspace::secrets).cloned().collect()
}

pub fn key_of(SecretRef { name, key }: &SecretRef) -> SecretKey {
    SecretKey { name: name.clone(), key: key.clone() }
}

/// Takes what reading a Secret gave. An error says what is wrong, and quotes no value.
pub fn keep(
    values: &mut SecretValues,
    name: &SecretRef,
    read: Result<Vec<u8>, String>,
) -> Result<(), String> {
    let value = read.map_err(|problem| format!("spec.keyspaces: {problem}"))?;
    let others = values.0.iter().filter(|(other, _)| *other != name).map(|(_, value)| value.len());
    if value.len() + others.sum::<usize>() > SECRET_BYTES {
        return Err(format!(
            "spec.keyspaces: with {name}, their Secrets are over {} MiB",
            SECRET_BYTES >> 20
        ));
    }
    values.0.insert(name.clone(), value);
    Ok(())
}
