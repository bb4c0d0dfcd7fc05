//! The Secrets that a spec names for its nodes, the same on both platforms.

use std::collections::BTreeSet;

use shoal_crds::{Resolved, SecretKey};
use shoal_format::{KeyError, Keyring, MIN_KEY_BYTES};
use shoal_map::{SecretRef, SecretValues};

/// For all values together, which go to a node in one message.
const SECRET_BYTES: usize = 2 << 20;

pub fn named_secrets(spec: &Resolved) -> BTreeSet<SecretRef> {
    spec.settings.secrets().cloned().collect()
}

pub fn key_of(SecretRef { name, key }: &SecretRef) -> SecretKey {
    SecretKey { name: name.clone(), key: key.clone() }
}

/// Refuses a value that is named among `keys`, and cannot serve as an encryption key.
pub fn check_key(keys: &[SecretRef], name: &SecretRef, value: Vec<u8>) -> Result<Vec<u8>, String> {
    match keys.contains(name).then(|| Keyring::new(&[&value])) {
        Some(Err(KeyError::Short { bytes, .. })) => Err(format!(
            "{name} has {bytes} bytes, and an encryption key needs {MIN_KEY_BYTES}: make one with `openssl rand -base64 32`"
        )),
        _ => Ok(value),
    }
}

/// Takes what reading a Secret gave. An error names the Secret, and quotes no value.
pub fn keep(
    values: &mut SecretValues,
    name: &SecretRef,
    read: Result<Vec<u8>, String>,
) -> Result<(), String> {
    let value = read?;
    let others = values.0.iter().filter(|(other, _)| *other != name).map(|(_, value)| value.len());
    if value.len() + others.sum::<usize>() > SECRET_BYTES {
        return Err(format!(
            "with {name}, the Secrets that the spec names are over {} MiB",
            SECRET_BYTES >> 20
        ));
    }
    values.0.insert(name.clone(), value);
    Ok(())
}
