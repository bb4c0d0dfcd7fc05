//! The autoscaler, and what it is set against.

use std::time::Duration;

use shoal_autoscaler::{Activity, Evicts, History, Policy, Signals, State, bare_score, decide};

use crate::cluster::{cpu, hit_rate};
use crate::load::Demand;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// Knows the model and the load to come, and resizes in no time.
    Oracle,
    Shoal,
    /// As Kubernetes's HorizontalPodAutoscaler: in proportion to CPU, when that is 10% off its target.
    CpuOnly,
    /// The largest step up over one threshold, and one node down under the other.
    BareScore,
}

impl Rule {
    pub const ALL: [Self; 4] = [Self::Oracle, Self::Shoal, Self::CpuOnly, Self::BareScore];

    pub fn name(self) -> &'static str {
        match self {
            Self::Oracle => "oracle",
            Self::Shoal => "Shoal",
            Self::CpuOnly => "CPU only",
            Self::BareScore => "bare score",
        }
    }
}

/// The fewest nodes that meet the targets now, and that leave the next ten minutes' keys room to warm.
pub fn oracle(policy: &Policy, now: Demand, soon: Demand) -> usize {
    // No memory mends a scan's misses, so it buys none for them.
    let keys = Demand::steady(now.commands, now.working_set.max(soon.working_set));
    let suffices = |nodes: &usize| {
        cpu(now.commands, *nodes) <= policy.targets.cpu
            && hit_rate(keys, *nodes as f64) >= policy.targets.hit_rate
    };
    (policy.min_nodes..policy.max_nodes).find(suffices).unwrap_or(policy.max_nodes)
}

/// A rule that goes by readings. All have the same bounds, cooldowns and largest step up.
pub struct Scaler<'a> {
    rule: Rule,
    policy: &'a Policy,
    pub state: State,
    history: History,
    stepped_at: Duration,
}

impl<'a> Scaler<'a> {
    pub fn new(rule: Rule, policy: &'a Policy, nodes: usize) -> Self {
        Self {
            rule,
            policy,
            state: State::new(nodes),
            history: History::default(),
            stepped_at: Duration::ZERO,
        }
    }

    pub fn nodes(&mut self, activity: Activity, now: Duration) -> usize {
        let Policy { window, up, down, .. } = self.policy;
        if self.rule == Rule::Shoal {
            let spec_nodes = self.state.spec_nodes;
            let cluster = shoal_autoscaler::Cluster { spec_nodes, factor: 3, evicts: Evicts::Any, activity };
            self.state = decide(self.policy, &cluster, self.state.clone(), &mut self.history, now).state;
        } else if let Activity::Calm { lasted, reading: Ok(reading) } = activity
            && lasted >= *window
        {
            let wished = self.wish(&reading.signals);
            let cooldown = if wished > self.state.nodes { up.cooldown } else { down.cooldown };
            if wished != self.state.nodes && now - self.stepped_at >= cooldown {
                (self.state.nodes, self.stepped_at) = (wished, now);
            }
        }
        self.state.nodes
    }

    fn wish(&self, signals: &Signals) -> usize {
        let (policy, nodes) = (self.policy, self.state.nodes);
        let (ratio, score) = (signals.cpu / policy.targets.cpu, bare_score(policy, signals));
        let wished = match self.rule {
            Rule::CpuOnly if (ratio - 1.0).abs() > 0.1 => (nodes as f64 * ratio).ceil() as usize,
            Rule::BareScore if score > policy.up.threshold => usize::MAX,
            Rule::BareScore if score < policy.down.threshold => nodes - 1,
            _ => nodes,
        };
        wished.clamp(policy.lowest_step(nodes), policy.highest_step(nodes))
    }
}
