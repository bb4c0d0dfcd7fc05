//! References to Secrets, and the Secrets that stand beside a CacheCluster in a file.

use std::fmt;

use k8s_openapi::ByteString;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub struct SecretKey {
    /// The name of a Secret in the cluster's own namespace.
    pub name: String,
    /// The key in that Secret.
    pub key: String,
}

/// The Secrets of one namespace. One is judged only when it is asked for, and no error quotes it.
#[derive(Clone, Default, PartialEq)]
pub struct Secrets(Vec<Value>);

impl Secrets {
    /// An object that names no namespace is in the cluster's, as with `kubectl apply --namespace`.
    pub(crate) fn among(objects: Vec<Value>, namespace: &str) -> Self {
        let is_ours = |object: &Value| {
            object["kind"] == "Secret"
                && object["metadata"]["namespace"].as_str().is_none_or(|found| found == namespace)
        };
        Self(objects.into_iter().filter(is_ours).collect())
    }

    pub fn get(&self, SecretKey { name, key }: &SecretKey) -> Result<Vec<u8>, String> {
        let secret = self.0.iter().rfind(|secret| secret["metadata"]["name"] == **name);
        let secret =
            secret.ok_or_else(|| format!("the file has no Secret {name} in the cluster's namespace"))?;
        match (&secret["stringData"][key], &secret["data"][key]) {
            (Value::String(text), _) => Ok(text.clone().into_bytes()),
            (Value::Null, Value::Null) => Err(format!("Secret {name} has no key {key}")),
            (Value::Null, encoded) => ByteString::deserialize(encoded)
                .map(|bytes| bytes.0)
                .map_err(|_| format!("data.{key} of Secret {name} is not base64: put it under stringData")),
            _ => Err(format!("stringData.{key} of Secret {name} is not text: put it in quotes")),
        }
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().map(|secret| &secret["metadata"]["name"])).finish()
    }
}
