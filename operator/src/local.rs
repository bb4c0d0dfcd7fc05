//! `shoal-operator dev`: a CacheCluster as child processes on loopback, under the same supervisor
//! as on Kubernetes.

mod autoscaling;
mod certificates;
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
use shoal_telemetry::logs::Logs;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::MissedTickBehavior;

use self::autoscaling::Wishes;
use self::certificates::Keeper;
use self::console::say;
use self::directory::Directory;
use self::fleet::Fleet;
use self::launch::{Launcher, Ports, Template};
use self::manifest::Manifest;
use self::platform::Local;
use crate::autoscaling::nodes_in_force;
use crate::channel;
use crate::metrics::{Meter, Outcome, Registry};
use crate::supervisor::{Inputs, Supervisor};

/// How often the file is read, and nodes that wait to start or to stop are looked at.
const TICK: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A YAML file with one CacheCluster. Edits are applied while the cluster runs
    pub file: PathBuf,
    /// Node i listens from this port + 10i: +0 plain, +1 cluster, +2 peer, +3 metrics. The operator's
    /// own metrics are at this port + 9
    #[arg(long, value_name = "PORT", default_value_t = 6379, value_parser = clap::value_parser!(u16).range(1..))]
    pub base_port: u16,
    /// Keeps the map, the certificates, the nodes' logs and status.json [default: a temporary one]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Only check the file, and print the spec with its defaults filled in
    #[arg(long)]
    pub check: bool,
    #[command(flatten)]
    pub logs: Logs,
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
    let report = directory.load_report()?;
    ports.check_range(most_nodes(manifest.spec()))?;
    ports.check_first(nodes_in_force(manifest.spec(), report.as_ref().map(|report| &report.status), 0))?;
    let registry = Arc::new(Registry::default());
    registry.set_leading(true);
    let meter = registry.meter(manifest.namespace(), manifest.name());
    tokio::spawn(registry.serve(ports.listen_for_operator().await?));
    let mut keeper = Keeper::open(&directory, &manifest.spec().tls)?;
    let cluster = directory.cluster_id().to_owned();
    let launcher = Launcher::new(&directory, &manifest, ports, args.logs)?;
    let fleet = Fleet::new(launcher, Template::of(manifest.spec()));
    let processes = fleet.subscribe();
    say(format!("Starting {} from {}; its files are in {}", manifest.name(), args.file.display(), directory));

    mention_ignored(manifest.spec());

    let platform = Arc::new(Local::new(directory, fleet, ports, meter.clone(), report));
    let wishes = Wishes::new(platform.clone(), &manifest);
    let secrets = watch::Sender::new(manifest.secret_values());
    keeper.tend(&manifest, &platform);
    let inputs = Inputs {
        cluster,
        credentials: keeper.credentials.clone(),
        serving: keeper.serving.subscribe(),
        desired: wishes.desired.subscribe(),
        processes,
        secrets: secrets.subscribe(),
        meter: meter.clone(),
    };
    let supervisor = Supervisor::start(platform.clone(), inputs);
    meter.count_reconcile(Outcome::Success);
    let outcome = tokio::select! {
        outcome = follow(manifest, keeper, &platform, &wishes, &secrets, ports, &meter) => outcome,
        () = wishes.autoscale() => Ok(()),
    };
    drop(supervisor);
    platform.close();
    say("Stopped");
    outcome
}

async fn follow(
    mut manifest: Manifest,
    mut keeper: Keeper,
    platform: &Local,
    wishes: &Wishes,
    secrets: &watch::Sender<SecretValues>,
    ports: Ports,
    meter: &Meter,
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
            _ = ticks.tick() => match manifest.poll(|spec| ports.check_range(most_nodes(spec))) {
                Ok(Some(spec)) => {
                    apply(spec, platform, wishes);
                    meter.count_reconcile(Outcome::Success);
                }
                Ok(None) => {}
                Err(error) => {
                    meter.count_reconcile(Outcome::Error);
                    console::warn("EditRefused", format!("{error:#}; the cluster stays as it was"));
                }
            },
        }
        let mut values = manifest.secret_values();
        if manifest.spec().paused {
            // The nodes still go by the settings from before the pause.
            values.0 = secrets.borrow().0.clone().into_iter().chain(values.0).collect();
        }
        channel::set(secrets, values);
        keeper.tend(&manifest, platform);
        wishes.set_secrets(manifest.secrets());
        platform.change_fleet(|_| {});
    }
}

fn most_nodes(spec: &Resolved) -> u8 {
    spec.autoscaling.as_ref().map_or(0, |autoscaling| autoscaling.policy.max_nodes as u8).max(spec.nodes)
}

fn mention_ignored(spec: &Resolved) {
    for (field, is_empty) in
        [("podTemplate", spec.pod_template.is_empty()), ("service", spec.service.is_empty())]
    {
        if !is_empty {
            console::note("FieldIgnored", format!("spec.{field} has an effect only on Kubernetes"));
        }
    }
}

fn apply(spec: &Resolved, platform: &Local, wishes: &Wishes) {
    let generation = wishes.desired.borrow().generation + 1;
    console::note("EditApplied", format!("generation {generation}"));
    mention_ignored(spec);
    // First, or the new generation could read as ready before its nodes are seen to be outdated.
    platform.change_fleet(|fleet| fleet.set_template(Template::of(spec)));
    wishes.set_spec(spec, generation);
}
