//! The default user's password, which follows a file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use parking_lot::RwLock;
use ring::hmac;

const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

/// Kept as a tag under a random key, which ring compares in constant time.
#[derive(Debug)]
pub struct Password {
    path: PathBuf,
    key: hmac::Key,
    tag: RwLock<hmac::Tag>,
}

impl Password {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &crate::node::random_bytes::<32>());
        let tag = RwLock::new(read(path, &key)?);
        Ok(Self { path: path.to_owned(), key, tag })
    }

    pub fn accepts(&self, attempt: &[u8]) -> bool {
        hmac::verify(&self.key, attempt, self.tag.read().as_ref()).is_ok()
    }

    /// A file that has become unusable leaves the last password in force.
    pub async fn follow(&self) {
        let mut usable = true;
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let outcome = read(&self.path, &self.key).map(|tag| *self.tag.write() = tag);
            if usable && let Err(error) = &outcome {
                tracing::warn!(error = format!("{error:#}"), "keeping the last password");
            }
            usable = outcome.is_ok();
        }
    }
}

fn read(path: &Path, key: &hmac::Key) -> anyhow::Result<hmac::Tag> {
    let bytes =
        std::fs::read(path).with_context(|| format!("cannot read the password in {}", path.display()))?;
    // Editors and `echo` add a byte-order mark or a line end that is no part of the password.
    let mut password = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes);
    while let [before @ .., b'\r' | b'\n'] = password {
        password = before;
    }
    ensure!(!password.is_empty(), "the password file {} is empty", path.display());
    ensure!(!password.contains(&0), "the password file {} has NUL bytes; save it as UTF-8", path.display());
    Ok(hmac::sign(key, password))
}
