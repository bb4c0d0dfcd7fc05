//! The history of reads, in a Secret: the names of keys may be session ids or addresses.

use anyhow::ensure;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Patch, PatchParams};
use serde_json::json;

use super::apply::name_taken;
use super::cluster::Cluster;
use super::{OPERATOR, plain};

const KEY: &str = "history";

fn name(cluster: &Cluster) -> String {
    format!("{}-history", cluster.owner.name)
}

pub async fn load(cluster: &Cluster) -> anyhow::Result<Option<Vec<u8>>> {
    let Some(stored) = cluster.api::<Secret>().get_opt(&name(cluster)).await.map_err(plain)? else {
        return Ok(None);
    };
    ensure!(cluster.owner.owns(&stored.metadata), name_taken("Secret", &name(cluster)));
    Ok(stored.data.and_then(|mut data| data.remove(KEY)).map(|bytes| bytes.0))
}

pub async fn store(cluster: &Cluster, history: Vec<u8>) -> anyhow::Result<()> {
    let (api, name) = (cluster.api::<Secret>(), name(cluster));
    let found = api.get_metadata_opt(&name).await.map_err(plain)?;
    ensure!(found.is_none_or(|found| cluster.owner.owns(&found.metadata)), name_taken("Secret", &name));
    let (metadata, data) = (cluster.owner.metadata(&name), json!({KEY: ByteString(history)}));
    let object = json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": data});
    let params = PatchParams::apply(OPERATOR).force();
    api.patch_metadata(&name, &params, &Patch::Apply(object)).await.map(drop).map_err(plain)
}
