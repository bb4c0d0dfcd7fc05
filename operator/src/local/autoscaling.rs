//! `dev` as the autoscaler's host. It also tells the supervisor what is wanted, since that follows
//! from the file and from the autoscaler's report together.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use shoal_autoscaler::Event;
use shoal_crds::{Resolved, SecretKey, Secrets};
use tokio::sync::watch;

use super::console;
use super::manifest::Manifest;
use super::platform::Local;
use crate::autoscaling::{self, Host, Report, View, nodes_in_force};
use crate::spec::planner_spec;
use crate::supervisor::{Desired, StoreError, Version};

pub struct Wishes {
    platform: Arc<Local>,
    namespace: String,
    name: String,
    file: Mutex<File>,
    pub desired: watch::Sender<Desired>,
    changes: watch::Sender<()>,
}

struct File {
    spec: Resolved,
    generation: i64,
    secrets: Secrets,
    /// The nodes that were wanted before the last edit.
    running: usize,
}

impl File {
    fn desired(&self, report: Option<&Report>) -> Desired {
        let nodes = nodes_in_force(&self.spec, report.map(|report| &report.status), self.running);
        Desired { spec: planner_spec(&Resolved { nodes, ..self.spec.clone() }), generation: self.generation }
    }
}

impl Wishes {
    pub fn new(platform: Arc<Local>, manifest: &Manifest) -> Self {
        let file = File {
            spec: manifest.spec().clone(),
            generation: 1,
            secrets: manifest.secrets().clone(),
            running: 0,
        };
        Self {
            desired: watch::Sender::new(file.desired(platform.report().as_ref())),
            platform,
            namespace: manifest.namespace().to_owned(),
            name: manifest.name().to_owned(),
            file: Mutex::new(file),
            changes: watch::Sender::default(),
        }
    }

    /// Runs until it is dropped.
    pub async fn autoscale(&self) {
        autoscaling::run(self, self.changes.subscribe(), self.platform.supervised.subscribe()).await;
    }

    pub fn set_spec(&self, spec: &Resolved, generation: i64) {
        let mut file = self.file();
        (file.spec, file.generation) = (spec.clone(), generation);
        file.running = self.desired.borrow().spec.nodes;
        self.desired.send_replace(file.desired(self.platform.report().as_ref()));
        self.changes.send_replace(());
    }

    pub fn set_secrets(&self, secrets: &Secrets) {
        let mut file = self.file();
        if file.secrets != *secrets {
            file.secrets = secrets.clone();
        }
    }

    fn file(&self) -> MutexGuard<'_, File> {
        self.file.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Host for Wishes {
    fn view(&self) -> Option<View> {
        let file = self.file();
        Some(View {
            namespace: self.namespace.clone(),
            name: self.name.clone(),
            spec: file.spec.clone(),
            generation: file.generation,
            report: self.platform.report(),
            running: file.running,
            version: Version(file.generation.to_string()),
        })
    }

    async fn secret(&self, key: &SecretKey) -> Result<Vec<u8>, String> {
        self.file().secrets.get(key)
    }

    async fn store(&self, report: Option<&Report>, expected: &Version) -> Result<(), StoreError> {
        let file = self.file();
        if expected.0 != file.generation.to_string() {
            return Err(StoreError::Conflict);
        }
        self.platform.store_report(report)?;
        self.desired.send_replace(file.desired(report));
        Ok(())
    }

    async fn announce(&self, Event { reason, message }: &Event) {
        let print = if reason.is_warning() { console::warn } else { console::note };
        print(&reason.to_string(), message);
    }
}
