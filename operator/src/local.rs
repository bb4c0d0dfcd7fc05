//! `shoal-operator dev`: a CacheCluster as child processes on loopback, under the same supervisor
//! as on Kubernetes.

mod console;
mod directory;
mod fleet;
mod launch;
mod manifest;
mod platform;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use shoal_crds::Resolved;
use shoal_map::SecretValues;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::MissedTickBehavior;

use self::console::say;
use self::directory::Directory;
use self::fleet::Fleet;
use self::launch::{Launcher, Ports, Template};
use self::manifest::Manifest;
use self::platform::Local;
use crate::spec::planner_spec;
use crate::supervisor::{Desired, Inputs, Supervisor};

/// How often the file is read, and nodes that wait to start or to stop are looked at.
const TICK: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A YAML file with one CacheCluster. Edits are applied while the cluster runs
    pub file: PathBuf,
    /// Node i listens from this port + 10i: +0 plain, +1 cluster, +2 peer, +3 metrics
    #[arg(long, value_name = "PORT", default_value_t = 6379, value_parser = clap::value_parser!(u16).range(1..))]
    pub base_port: u16,
    /// Keeps the map, the certificates, the nodes' logs and status.json [default: a temporary one]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Only check the file, and print the spec with its defaults filled in
    #[arg(long)]
    pub check: bool,
}

/// Runs until a signal asks it to stop.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let manifest = Manifest::open(&args.file)?;
    if args.check {
        say(manifest.effective_yaml().trim_end());
        return Ok(());
    }
    let ports = Ports::new(args.base_port);
    let directory = Directory::open(args.data_dir.as_deref(), manifest.name())?;
    ports.check_first(manifest.spec().nodes)?;
    let credentials = directory.issue_certificates()?;
    let cluster = directory.cluster_id().to_owned();
    let fleet = Fleet::new(Launcher::new(&directory, manifest.name(), ports)?, Template::of(manifest.spec()));
    let processes = fleet.subscribe();
    say(format!("Starting {} from {}; its files are in {}", manifest.name(), args.file.display(), directory));

    let platform = Arc::new(Local::new(directory, fleet, ports));
    let (desired, wishes) = watch::channel(Desired { spec: planner_spec(manifest.spec()), generation: 1 });
    let secrets = watch::Sender::new(manifest.source_secrets());
    let inputs = Inputs { cluster, credentials, desired: wishes, processes, secrets: secrets.subscribe() };
    let supervisor = Supervisor::start(platform.clone(), inputs);
    let outcome = follow(manifest, &platform, &desired, &secrets, ports).await;
    drop(supervisor);
    platform.close();
    say("Stopped");
    outcome
}

async fn follow(
    mut manifest: Manifest,
    platform: &Local,
    desired: &watch::Sender<Desired>,
    secrets: &watch::Sender<SecretValues>,
    ports: Ports,
) -> anyhow::Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut child_ended = signal(SignalKind::child())?;
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = interrupt.recv() => return Ok(()),
            _ = terminate.recv() => return Ok(()),
            _ = child_ended.recv() => {}
            _ = ticks.tick() => match manifest.poll(|spec| ports.check_range(spec.nodes)) {
                Ok(Some(spec)) => apply(spec, platform, desired),
                Ok(None) => {}
                Err(error) => console::warn("EditRefused", format!("{error:#}; the cluster stays as it was")),
            },
        }
        let values = manifest.source_secrets();
        if *secrets.borrow() != values {
            secrets.send_replace(values);
        }
        platform.change_fleet(|_| {});
    }
}

fn apply(spec: &Resolved, platform: &Local, desired: &watch::Sender<Desired>) {
    let generation = desired.borrow().generation + 1;
    console::note("EditApplied", format!("generation {generation}"));
    // First, or the new generation could read as ready before its nodes are seen to be outdated.
    platform.change_fleet(|fleet| fleet.set_template(Template::of(spec)));
    desired.send_replace(Desired { spec: planner_spec(spec), generation });
}
