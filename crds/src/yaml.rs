//! All that knows the YAML library, which is archived and may have to be replaced.

use std::fmt;

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct SyntaxError {
    pub line: Option<usize>,
    pub message: String,
}

impl From<serde_yaml::Error> for SyntaxError {
    fn from(error: serde_yaml::Error) -> Self {
        Self { line: error.location().map(|location| location.line()), message: error.to_string() }
    }
}

pub fn write(value: &Value) -> String {
    serde_yaml::to_string(value).expect("JSON is YAML")
}

/// Every document of `text`, with an empty one as null.
pub fn read(text: &str) -> Result<Vec<Value>, SyntaxError> {
    let read_one = |document| {
        let mut value = serde_yaml::Value::deserialize(document)?;
        value.apply_merge()?;
        serde_json::to_value(value).map_err(|error| SyntaxError { line: None, message: error.to_string() })
    };
    serde_yaml::Deserializer::from_str(text).map(read_one).collect()
}

/// The line of the key at `path` in a document, or else of the nearest key above it that exists.
/// A number in `path` picks an item of a list.
pub(crate) fn line_of(text: &str, document: usize, path: &[&str]) -> Option<usize> {
    (1..=path.len()).rev().find_map(|length| {
        let document = serde_yaml::Deserializer::from_str(text).nth(document)?;
        Some(Seek(&path[..length]).deserialize(document).err()?.location()?.line())
    })
}

/// Fails at the end of a path, because the library gives positions only to errors.
struct Seek<'a>(&'a [&'a str]);

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a mapping or a list")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let (name, rest) = self.0.split_first().ok_or_else(|| de::Error::custom("found"))?;
        while let Some(on_path) = map.next_key_seed(Key { name, last: rest.is_empty() })? {
            if on_path {
                map.next_value_seed(Seek(rest))?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let (index, rest) = self.0.split_first().ok_or_else(|| de::Error::custom("found"))?;
        for _ in 0..index.parse::<usize>().map_err(de::Error::custom)? {
            items.next_element::<IgnoredAny>()?;
        }
        items.next_element_seed(Seek(rest))?;
        while items.next_element::<IgnoredAny>()?.is_some() {}
        Ok(())
    }
}

/// Says whether a key is `name`, or fails on it if the path ends there.
struct Key<'a> {
    name: &'a str,
    last: bool,
}

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = bool;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<bool, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<bool, E> {
        if key == self.name && self.last { Err(E::custom("found")) } else { Ok(key == self.name) }
    }
}
