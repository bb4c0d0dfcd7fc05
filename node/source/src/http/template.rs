//! A URL with a place for the key. Whatever the key is, it stays in that place.

use hyper::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use crate::Failure;
use crate::FailureKind::{Refused, Unreachable};

const PLACE: &str = "{key}";
/// All but the characters that mean nothing anywhere in a URL.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub struct Template {
    pub uses_tls: bool,
    /// The host, and perhaps a port.
    pub address: String,
    /// The path and the query.
    target: String,
    key_is_in_path: bool,
}

impl Template {
    pub fn parse(url: &str) -> Result<Self, Failure> {
        let invalid = || Unreachable.because("the URL must be like https://host/path/{key}");
        let (scheme, rest) = url.split_once("://").ok_or_else(invalid)?;
        let (address, target) = rest.split_at(rest.find('/').ok_or_else(invalid)?);
        let is_whole = target.contains(PLACE) && target.replace(PLACE, "key").parse::<Uri>().is_ok();
        if !matches!(scheme, "http" | "https") || address.contains(['@', '{']) || !is_whole {
            return Err(invalid());
        }
        Ok(Self {
            uses_tls: scheme == "https",
            address: address.to_owned(),
            target: target.to_owned(),
            key_is_in_path: target.split('?').next().is_some_and(|path| path.contains(PLACE)),
        })
    }

    /// Many servers decode `%2F` before they resolve `..`, so no encoding keeps such a key in its place.
    pub fn target(&self, key: &[u8]) -> Result<Uri, Failure> {
        let mut segments = key.split(|byte| matches!(byte, b'/' | b'\\'));
        let is_only_slashes = segments.clone().all(<[u8]>::is_empty);
        if self.key_is_in_path && (is_only_slashes || segments.any(|part| matches!(part, b"." | b".."))) {
            return Err(
                Refused.because("a key that is empty, or has . or .. as a segment, would name another path")
            );
        }
        let target = self.target.replace(PLACE, &percent_encode(key, ENCODED).to_string());
        target.parse().map_err(|_| Refused.because("the key is too long for a URL"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(url: &str, key: &[u8]) -> Option<String> {
        Template::parse(url).unwrap().target(key).ok().map(|target| target.to_string())
    }

    #[test]
    fn a_key_cannot_leave_its_place() {
        let in_path = |key: &[u8]| target("http://site/pages/{key}?v=1", key);
        assert_eq!(in_path(b"a/b?c#d %\r\n\xff").unwrap(), "/pages/a%2Fb%3Fc%23d%20%25%0D%0A%FF?v=1");
        assert_eq!(in_path(b"{key}a..b").unwrap(), "/pages/%7Bkey%7Da..b?v=1");
        for key in ["", "/", ".", "..", "../x", "a/../../x", "..\\x"] {
            assert_eq!(in_path(key.as_bytes()), None, "{key}");
        }
        assert_eq!(target("http://site/?q={key}", b"../x&y=1").unwrap(), "/?q=..%2Fx%26y%3D1");
    }

    #[test]
    fn the_key_can_be_no_part_of_the_host() {
        for url in ["http://{key}.site/{key}", "http://site{key}", "http://me@site/{key}", "ftp://site/{key}"]
        {
            assert!(Template::parse(url).is_err(), "{url}");
        }
    }
}
