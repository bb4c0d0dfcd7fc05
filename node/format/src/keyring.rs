//! AES-256-GCM with keys that can be rotated.
//!
//! ```text
//! | fingerprint 8 | salt 12 | counter 8 | ciphertext | tag 16 |
//! ```
//!
//! Random nonces would wear a key out after 2^32 uses. So each keyring draws a salt, seals with a key that it
//! derives from the salt, and counts its nonces: no two processes share a derived key, and none repeats a nonce.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Prk, Salt};
use ring::rand::{SecureRandom, SystemRandom};

pub const MIN_KEY_BYTES: usize = 32;
pub const MAX_KEYS: usize = 16;
/// What sealing adds to a text's length.
pub const SEAL_BYTES: usize = PREFIX_BYTES + TAG_BYTES;
const SALT_BYTES: usize = 12;
const PREFIX_BYTES: usize = 8 + SALT_BYTES + 8;
const TAG_BYTES: usize = 16;

/// Names a key and tells nothing of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fingerprint(pub [u8; 8]);

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}", u64::from_be_bytes(self.0))
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("there must be between 1 and {MAX_KEYS} encryption keys, and there are {0}")]
    Count(usize),
    #[error("an encryption key needs at least {MIN_KEY_BYTES} bytes, and key {position} has {bytes}")]
    Short { position: usize, bytes: usize },
    #[error("the system gives no random bytes")]
    NoRandomness,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    #[error("the encryption key with fingerprint {0} is missing")]
    MissingKey(Fingerprint),
    #[error("the sealed data was altered")]
    Damaged,
}

struct Key {
    fingerprint: Fingerprint,
    secret: Prk,
}

impl Key {
    fn new(material: &[u8]) -> Key {
        let secret = Salt::new(HKDF_SHA256, b"shoal key").extract(material);
        let mut digest = [0; 32];
        let expanded = secret.expand(&[b"fingerprint"], HKDF_SHA256).and_then(|okm| okm.fill(&mut digest));
        expanded.expect("HKDF gives one digest's worth");
        Key { fingerprint: Fingerprint(std::array::from_fn(|at| digest[at])), secret }
    }

    fn derive(&self, salt: &[u8]) -> LessSafeKey {
        let info = [b"seal", salt];
        let okm = self.secret.expand(&info, &AES_256_GCM).expect("HKDF gives one digest's worth");
        LessSafeKey::new(UnboundKey::from(okm))
    }
}

/// The first key seals, and every key opens.
pub struct Keyring {
    keys: Vec<Key>,
    salt: [u8; SALT_BYTES],
    sealer: LessSafeKey,
    counter: AtomicU64,
}

impl Keyring {
    /// Where [`Keyring::open_in_place`] leaves the plain text.
    pub const TEXT_OFFSET: usize = PREFIX_BYTES;

    pub fn new<M: AsRef<[u8]>>(materials: &[M]) -> Result<Keyring, KeyError> {
        let materials: Vec<&[u8]> = materials.iter().map(|material| trimmed(material.as_ref())).collect();
        if !(1..=MAX_KEYS).contains(&materials.len()) {
            return Err(KeyError::Count(materials.len()));
        }
        let mut lengths = (1..).zip(materials.iter().map(|material| material.len()));
        if let Some((position, bytes)) = lengths.find(|(_, bytes)| *bytes < MIN_KEY_BYTES) {
            return Err(KeyError::Short { position, bytes });
        }
        let keys: Vec<Key> = materials.iter().map(|material| Key::new(material)).collect();
        let mut salt = [0; SALT_BYTES];
        SystemRandom::new().fill(&mut salt).map_err(|_| KeyError::NoRandomness)?;
        Ok(Keyring { sealer: keys[0].derive(&salt), keys, salt, counter: AtomicU64::new(0) })
    }

    /// The key that seals.
    pub fn current(&self) -> Fingerprint {
        self.keys[0].fingerprint
    }

    /// The key that `sealed` needs, unless it is too short to have been sealed.
    pub fn sealed_by(sealed: &[u8]) -> Option<Fingerprint> {
        sealed.first_chunk().filter(|_| sealed.len() >= SEAL_BYTES).copied().map(Fingerprint)
    }

    /// The result opens only with the same `context`.
    pub fn seal(&self, context: &[u8], plain: &[u8]) -> Vec<u8> {
        let counter = self.counter.fetch_add(1, Ordering::Relaxed).to_le_bytes();
        let mut sealed = Vec::with_capacity(plain.len() + SEAL_BYTES);
        for part in [&self.current().0[..], &self.salt, &counter, plain] {
            sealed.extend_from_slice(part);
        }
        let text = &mut sealed[PREFIX_BYTES..];
        let tag = self.sealer.seal_in_place_separate_tag(nonce(&counter), Aad::from(context), text);
        sealed.extend_from_slice(tag.expect("nothing is as long as GCM's limit of 64 GiB").as_ref());
        sealed
    }

    /// Opens `sealed` where it lies, and returns the part of it that is now the plain text.
    pub fn open_in_place<'a>(&self, context: &[u8], sealed: &'a mut [u8]) -> Result<&'a [u8], OpenError> {
        let fingerprint = Self::sealed_by(sealed).ok_or(OpenError::Damaged)?;
        let key = self.keys.iter().find(|key| key.fingerprint == fingerprint);
        let key = key.ok_or(OpenError::MissingKey(fingerprint))?;
        let (prefix, text) = sealed.split_at_mut(PREFIX_BYTES);
        let (salt, counter) = prefix[8..].split_at(SALT_BYTES);
        let opened = if fingerprint == self.current() && salt == self.salt {
            self.sealer.open_in_place(nonce(counter), Aad::from(context), text)
        } else {
            key.derive(salt).open_in_place(nonce(counter), Aad::from(context), text)
        };
        opened.map(|plain| &*plain).map_err(|_| OpenError::Damaged)
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_list().entries(self.keys.iter().map(|key| key.fingerprint.to_string())).finish()
    }
}

/// A key that is text stays the same key however its file was saved.
fn trimmed(material: &[u8]) -> &[u8] {
    str::from_utf8(material)
        .map_or(material, |text| text.trim_start_matches('\u{feff}').trim_ascii().as_bytes())
}

fn nonce(counter: &[u8]) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..8].copy_from_slice(counter);
    Nonce::assume_unique_for_key(nonce)
}
