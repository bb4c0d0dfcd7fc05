//! The user's file, and its edits.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use kube::ResourceExt;
use shoal_crds::{CacheCluster, Resolved, Secrets, read_manifest, read_secrets, yaml};
use shoal_map::SecretValues;

use crate::named_secrets::{check_key, keep, key_of, named_secrets};

/// More than the API server takes in one object.
const LARGEST_FILE: u64 = 4 << 20;

/// The file's bytes, or why they cannot be read.
type Contents = Result<Vec<u8>, String>;

pub struct Manifest {
    path: PathBuf,
    /// A pipe can be read only once.
    follows_edits: bool,
    cluster: CacheCluster,
    spec: Resolved,
    secrets: Secrets,
    /// What was last applied or refused.
    judged: Contents,
    last_read: Contents,
}

impl Manifest {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let contents = read(path);
        let (cluster, spec) = parse(path, &contents)?;
        let secrets = read_secrets(contents.as_deref().unwrap_or_default());
        let (judged, last_read) = (contents.clone(), contents);
        Ok(Self {
            path: path.to_owned(),
            follows_edits: path.is_file(),
            cluster,
            spec,
            secrets,
            judged,
            last_read,
        })
    }

    pub fn name(&self) -> &str {
        self.cluster.metadata.name.as_deref().unwrap_or_default()
    }

    pub fn namespace(&self) -> &str {
        namespace(&self.cluster)
    }

    pub fn spec(&self) -> &Resolved {
        &self.spec
    }

    /// Those of the last edit that was not refused, whether or not it changed the spec.
    pub fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    /// The values that the settings name.
    pub fn secret_values(&self) -> SecretValues {
        secret_values(&self.spec, self.secrets()).expect("a file that lacks one is refused")
    }

    pub fn effective_yaml(&self) -> String {
        let mut cluster = self.cluster.clone();
        cluster.spec.replication.write_quorum = Some(self.spec.write_quorum.into());
        yaml::write(&serde_json::json!(cluster))
    }

    /// The new spec, when the file has come to mean something else and `admit` takes it. Each
    /// refusal is given once.
    pub fn poll(
        &mut self,
        admit: impl Fn(&Resolved) -> anyhow::Result<()>,
    ) -> anyhow::Result<Option<&Resolved>> {
        if !self.follows_edits {
            return Ok(None);
        }
        // Half of a file that is being saved can be a valid manifest, so an edit counts only when
        // two reads in a row agree.
        let before = std::mem::replace(&mut self.last_read, read(&self.path));
        if before != self.last_read || before == self.judged {
            return Ok(None);
        }
        self.judged = before;
        let (cluster, spec) = parse(&self.path, &self.judged)?;
        for (field, new, old) in [
            ("name", &*cluster.name_any(), self.name()),
            ("namespace", namespace(&cluster), self.namespace()),
        ] {
            ensure!(
                new == old,
                "{}: metadata.{field} cannot change while the cluster runs: put back {old:?}, or start dev again",
                self.path.display()
            );
        }
        admit(&spec)?;
        self.secrets = read_secrets(self.judged.as_deref().unwrap_or_default());
        let changed = spec != self.spec;
        (self.cluster, self.spec) = (cluster, spec);
        Ok(changed.then_some(&self.spec))
    }
}

fn namespace(cluster: &CacheCluster) -> &str {
    cluster.metadata.namespace.as_deref().filter(|name| !name.is_empty()).unwrap_or("default")
}

fn read(path: &Path) -> Contents {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 > LARGEST_FILE => Err(format!("it is over {} MiB", LARGEST_FILE >> 20)),
        Ok(_) => Ok(bytes),
        Err(error) => Err(error.to_string()),
    }
}

fn parse(path: &Path, contents: &Contents) -> anyhow::Result<(CacheCluster, Resolved)> {
    let bytes = contents.as_ref().map_err(|problem| anyhow!("cannot read {}: {problem}", path.display()))?;
    let (cluster, spec) = read_manifest(bytes).with_context(|| path.display().to_string())?;
    secret_values(&spec, &read_secrets(bytes)).map_err(|problem| anyhow!("{}: {problem}", path.display()))?;
    Ok((cluster, spec))
}

fn secret_values(spec: &Resolved, secrets: &Secrets) -> Result<SecretValues, String> {
    let mut values = SecretValues::default();
    for name in &named_secrets(spec) {
        let read = secrets.get(&key_of(name));
        keep(
            &mut values,
            name,
            read.and_then(|value| check_key(&spec.settings.encryption_keys, name, value)),
        )?;
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAD: &str = "apiVersion: shoalcache.io/v1alpha1\nkind: CacheCluster\nmetadata: {name: demo}\n";

    fn nodes_after(manifest: &mut Manifest, text: &str) -> anyhow::Result<Option<u8>> {
        std::fs::write(&manifest.path, text)?;
        Ok(manifest.poll(|_| Ok(()))?.map(|spec| spec.nodes))
    }

    #[test]
    fn an_edit_counts_once_and_only_when_the_file_is_at_rest() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("{HEAD}spec: {{nodes: 5}}")).unwrap();
        let mut manifest = Manifest::open(file.path()).unwrap();
        let whole = format!("{HEAD}spec: {{nodes: 6}}");
        let commented = format!("{whole} # more");
        let seen = [HEAD, &whole, &whole, &whole, &commented, &commented]
            .map(|text| nodes_after(&mut manifest, text).unwrap());
        assert_eq!(seen, [None, None, Some(6), None, None, None]);

        let renamed = HEAD.replace("demo", "other");
        let refused = [&renamed; 3].map(|text| nodes_after(&mut manifest, text).is_err());
        assert_eq!(refused, [false, true, false]);
        assert_eq!(manifest.spec().nodes, 6);
    }
}
