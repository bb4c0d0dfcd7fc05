//! The names of Secrets, and their values, to and from protobuf.

use shoal_map::{SecretRef, SecretValues};

use crate::proto;

impl From<SecretRef> for proto::SecretRef {
    fn from(SecretRef { name, key }: SecretRef) -> Self {
        Self { name, key }
    }
}

impl From<proto::SecretRef> for SecretRef {
    fn from(proto::SecretRef { name, key }: proto::SecretRef) -> Self {
        Self { name, key }
    }
}

impl From<SecretValues> for proto::PushSecretsRequest {
    fn from(values: SecretValues) -> Self {
        let encode = |(SecretRef { name, key }, value)| proto::SecretValue { name, key, value };
        Self { values: values.0.into_iter().map(encode).collect() }
    }
}

impl From<proto::PushSecretsRequest> for SecretValues {
    fn from(request: proto::PushSecretsRequest) -> Self {
        let decode = |proto::SecretValue { name, key, value }| (SecretRef { name, key }, value);
        Self(request.values.into_iter().map(decode).collect())
    }
}
