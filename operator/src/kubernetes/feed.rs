//! Turns one cluster's spec and pods into what its supervisor and its children are to go by.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Node, Pod};
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Resource as _, ResourceExt as _};
use shoal_crds::Resolved;
use tokio::sync::watch;
use tokio::time::sleep;

use super::admission::{Admission, Answer, Question};
use super::caches::{Guarded, Scope};
use super::cluster::Cluster;
use super::objects::ZONE_LABEL;
use super::revision::Revision;
use super::sidecars::Sidecars;
use super::volumes::Volume;
use super::{call, cause, pods};
use crate::autoscaling::nodes_in_force;
use crate::channel;
use crate::spec::planner_spec;
use crate::status::Obstacle;
use crate::supervisor::{Desired, Inputs, Processes, Supervisor};

const RETRY: Duration = Duration::from_secs(1);

pub struct Feed {
    cluster: Arc<Cluster>,
    /// The latest valid spec, with the number of nodes in force, and its generation. Failover goes on
    /// by it while a later one is invalid.
    spec: Option<(Resolved, i64)>,
    /// By host.
    zones: HashMap<String, String>,
    admission: Admission,
    /// The worst of any pod that is up to date.
    sidecars: Sidecars,
    running: Option<Running>,
}

struct Running {
    desired: watch::Sender<Desired>,
    processes: watch::Sender<Processes>,
    _supervisor: Supervisor,
}

impl Feed {
    pub fn new(cluster: &Arc<Cluster>) -> Self {
        Self {
            cluster: cluster.clone(),
            spec: None,
            zones: HashMap::new(),
            admission: Admission::default(),
            sidecars: Sidecars::Ready,
            running: None,
        }
    }

    pub async fn run(mut self, mut changes: watch::Receiver<()>) {
        let mut credentials = self.cluster.credentials.subscribe();
        loop {
            changes.mark_unchanged();
            let generation = self.cluster.generation();
            let (spec, fed) = (self.read_spec(), self.feed().await);
            let must_retry = fed.is_err() || self.admission.is_asking() || self.sidecars != Sidecars::Ready;
            channel::set(&self.cluster.unfed, spec.and(fed).err().map(|it| (it, generation)));
            tokio::select! {
                Ok(()) = changes.changed() => {}
                _ = credentials.changed() => {}
                () = sleep(RETRY), if must_retry => {}
            }
        }
    }

    fn read_spec(&mut self) -> Result<(), Obstacle> {
        if let Some(object) = self.cluster.context.caches.cluster(&self.cluster.owner) {
            let mut resolved =
                resolve(&object).map_err(|message| Obstacle { reason: "InvalidSpec", message })?;
            let status = object.0.as_ref().ok().and_then(|object| object.status.clone()).unwrap_or_default();
            resolved.nodes =
                nodes_in_force(&resolved, status.autoscaling.as_ref(), status.nodes.max(0) as usize);
            self.spec = Some((resolved, object.meta().generation.unwrap_or_default()));
        }
        Ok(())
    }

    async fn feed(&mut self) -> Result<(), Obstacle> {
        let Some((spec, generation)) = self.spec.clone() else { return Ok(()) };
        let cluster = self.cluster.clone();
        let (context, owner) = (&cluster.context, &cluster.owner);
        let (set, pods) = (context.caches.stateful_set(owner), context.caches.pods(owner));
        self.find_zones(&pods).await?;

        channel::update(&cluster.wanted, |wanted| {
            (wanted.tls, wanted.network_policy) = (Some(spec.tls.clone()), Some(spec.network_policy.clone()));
            // During a pause the nodes keep their mode, and so does the URL.
            wanted.tls_mode = Some(spec.settings.tls).filter(|_| !spec.paused || set.is_none());
            (wanted.paused, wanted.service) = (spec.paused, Some(spec.service.clone()));
            wanted.volume = Volume::of(&spec);
            wanted.monitoring = Some(spec.monitoring.clone());
            wanted.region_service = Some(spec.region_service.clone());
        });

        let (revision, answer) = self.admit(&spec, set.as_deref(), &pods);
        // Nothing restarts during a pause, but the status should say that something waits.
        let unpaused = spec
            .paused
            .then(|| self.choose(&Resolved { paused: false, ..spec.clone() }, set.as_deref(), &pods));
        let (goal, now) = (unpaused.as_ref().or(revision.as_ref()), Timestamp::now());
        let is_outdated = |pod: &Pod| goal.is_some_and(|goal| goal.outdates(pod, set.as_deref()));
        let process = |pod: &Arc<Pod>| {
            let zone = pods::host(pod).and_then(|host| self.zones.get(host)).cloned().unwrap_or_default();
            let mut process = pods::process(owner, pod, zone, is_outdated(pod));
            process.unready = Sidecars::of(pod, now) != Sidecars::Ready;
            Some((owner.ordinal_of(pod)?, process))
        };
        let processes = pods.iter().filter_map(process).collect();
        // A pod that is about to be replaced needs nobody's help.
        let staying = pods.iter().filter(|pod| !is_outdated(pod));
        self.sidecars = staying.map(|pod| Sidecars::of(pod, now)).max().unwrap_or_default();
        channel::update(&cluster.wanted, |wanted| {
            wanted.revision = revision;
            if answer != Answer::Pending {
                wanted.generation = generation;
            }
        });
        // Until a template is admitted, the pods look up to date, and no plan must speak for its generation.
        let generation = cluster.wanted.borrow().generation;
        self.supervise(Desired { spec: planner_spec(&spec), generation }, processes);
        match (answer, &self.sidecars) {
            (Answer::Pending, _) => Ok(()),
            (Answer::Refused(obstacle), _) => Err(obstacle),
            (_, Sidecars::Failing(why)) => Err(Obstacle { reason: "SidecarFailing", message: why.clone() }),
            _ => Ok(()),
        }
    }

    fn choose(&self, spec: &Resolved, set: Option<&StatefulSet>, pods: &[Arc<Pod>]) -> Revision {
        let in_use = pods.iter().filter_map(|pod| Revision::of_pod(pod));
        Revision::choose(
            spec,
            &self.cluster.context.default_image,
            set.and_then(Revision::of_template),
            in_use,
        )
    }

    /// The revision in force, which is the StatefulSet's own until a new pod template is admitted.
    fn admit(
        &mut self,
        spec: &Resolved,
        set: Option<&StatefulSet>,
        pods: &[Arc<Pod>],
    ) -> (Option<Revision>, Answer) {
        let (chosen, current) = (self.choose(spec, set, pods), set.and_then(Revision::of_template));
        if !chosen.pod_template.is_empty() && current.as_ref() != Some(&chosen) {
            let answer = self.admission.ask(&self.cluster, Some(Question::MayAdopt(chosen.clone())));
            return (if answer == Answer::Admitted { Some(chosen) } else { current }, answer);
        }
        let lacks_pods = set.and_then(|set| set.spec.as_ref()?.replicas) > Some(pods.len() as i32);
        match self.admission.ask(&self.cluster, lacks_pods.then(|| Question::WhyMissing(chosen.clone()))) {
            Answer::Pending => (Some(chosen), Answer::Admitted),
            answer => (Some(chosen), answer),
        }
    }

    fn supervise(&mut self, desired: Desired, processes: Processes) {
        if let Some(running) = &self.running {
            // In this order, no plan sees a new generation beside pods that look up to date.
            channel::set(&running.processes, processes);
            channel::set(&running.desired, desired);
        } else if let Some(credentials) = self.cluster.credentials.borrow().clone() {
            let (desired, processes) = (watch::Sender::new(desired), watch::Sender::new(processes));
            let inputs = Inputs {
                cluster: self.cluster.owner.uid.clone(),
                credentials,
                desired: desired.subscribe(),
                processes: processes.subscribe(),
                secrets: self.cluster.secrets.subscribe(),
                serving: self.cluster.serving.subscribe(),
                meter: self.cluster.meter.clone(),
            };
            let supervisor = Supervisor::start(self.cluster.clone(), inputs);
            self.running = Some(Running { desired, processes, _supervisor: supervisor });
        }
    }

    /// Fails rather than guess, since a zone that changes moves copies.
    async fn find_zones(&mut self, pods: &[Arc<Pod>]) -> Result<(), Obstacle> {
        let hosts: Vec<_> = pods.iter().filter_map(|pod| pods::host(pod)).collect();
        self.zones.retain(|host, _| hosts.contains(&host));
        for (pod, host) in pods.iter().filter_map(|pod| Some((pod, pods::host(pod)?))) {
            if !self.zones.contains_key(host) {
                let zone = self.read_zone(pod, host).await.map_err(|error| Obstacle {
                    reason: "ZoneUnknown",
                    message: format!("cannot read Node {host}: {}", cause(&error)),
                })?;
                self.zones.insert(host.clone(), zone.unwrap_or_default());
            }
        }
        Ok(())
    }

    async fn read_zone(&self, pod: &Pod, host: &str) -> kube::Result<Option<String>> {
        let context = &self.cluster.context;
        match call(Api::<Node>::all(context.client.clone()).get_metadata_opt(host)).await {
            Ok(node) => Ok(node.and_then(|node| node.labels().get(ZONE_LABEL).cloned())),
            // An operator that is limited to namespaces may well lack the right. Recent versions of
            // Kubernetes copy the label to a pod when they schedule it.
            Err(kube::Error::Api(status)) if status.code == 403 && context.caches.scope != Scope::All => {
                let zone = pod.labels().get(ZONE_LABEL).cloned();
                if zone.is_none() {
                    tracing::warn!(
                        host,
                        "the Node is forbidden and the pod has no zone label, so its zone is unknown"
                    );
                }
                Ok(zone)
            }
            Err(error) => Err(error),
        }
    }
}

fn resolve(object: &Guarded) -> Result<Resolved, String> {
    let decoded =
        object.0.as_ref().map_err(|error| format!("the CacheCluster cannot be decoded: {error}"))?;
    decoded.resolve().map_err(|invalid| invalid.to_string())
}
