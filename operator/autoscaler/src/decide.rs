//! One round: follow the spec, judge the reading, and step if the cooldown allows.

use std::time::Duration;

use crate::capacity::{Capacity, room};
use crate::trend::Trend;
use crate::{
    Activity, Baseline, Cluster, Decision, Event, History, Hold, Mode, Model, Policy, Reason, Signals, State,
    Step, nodes_in_force,
};

pub fn decide(
    policy: &Policy,
    cluster: &Cluster,
    state: State,
    history: &mut History,
    now: Duration,
) -> Decision {
    let mut round = Round { policy, cluster, state, history, now, events: Vec::new() };
    if let Some(step) = &mut round.state.last_step {
        // A clock that was set back must not stretch a cooldown.
        step.at = step.at.min(now);
    }
    if let Some((reason, message)) = round.follow_spec().or_else(|| round.take_back()) {
        return round.finish(reason, message);
    }
    match cluster.activity.signals(policy, round.state.nodes) {
        Ok(signals) => round.judge(signals),
        Err(Hold { reason, message }) => {
            round.history.pressed_since = None;
            round.finish(reason, message)
        }
    }
}

/// For a cluster without `spec.autoscaling`. `None` once `spec.nodes` alone gives its size.
pub fn wind_down(spec_nodes: usize, state: State) -> Option<Decision> {
    let message = format!("Autoscaling is off. {}", size_kept(spec_nodes, state.nodes));
    (nodes_in_force(None, spec_nodes, &state) != spec_nodes).then(|| unread(state, Reason::SizeKept, message))
}

fn size_kept(spec_nodes: usize, nodes: usize) -> String {
    format!("The cluster keeps its {nodes} nodes until spec.nodes, now {spec_nodes}, is changed")
}

fn unread(state: State, reason: Reason, message: String) -> Decision {
    Decision { state, reason, message, recommended: None, score: None, signals: None, events: Vec::new() }
}

struct Round<'a> {
    policy: &'a Policy,
    cluster: &'a Cluster,
    state: State,
    history: &'a mut History,
    now: Duration,
    events: Vec<Event>,
}

/// The count that the readings call for, and why.
struct Wish {
    nodes: usize,
    why: &'static str,
    is_pressed: bool,
}

type Verdict = (Reason, String);

impl Round<'_> {
    fn finish(self, reason: Reason, message: String) -> Decision {
        Decision { events: self.events, ..unread(self.state, reason, message) }
    }

    fn follow_spec(&mut self) -> Option<Verdict> {
        let (asked, before) = (self.cluster.spec_nodes, self.state.nodes);
        let nodes = nodes_in_force(Some(self.policy), asked, &self.state);
        let is_edited = std::mem::replace(&mut self.state.spec_nodes, asked) != asked;
        if self.policy.mode == Mode::Recommend {
            if nodes != before {
                (self.state.nodes, self.state.last_step, *self.history) = (nodes, None, History::default());
            }
            return None;
        }
        if is_edited && nodes != asked {
            let message = format!(
                "spec.nodes is now {asked}, but autoscaling sets the size, which is {nodes}: change minNodes or \
                 maxNodes instead"
            );
            self.events.push(Event { reason: Reason::NodesIgnored, message });
        }
        let why = match nodes {
            _ if nodes == before => return None,
            _ if nodes < before => "maxNodes allows no more",
            _ if is_edited && asked >= nodes => "spec.nodes was raised",
            _ => "minNodes allows no fewer",
        };
        Some(self.step(nodes, why.to_owned(), None))
    }

    /// A stalled move would hold every later decision, growth included.
    fn take_back(&mut self) -> Option<Verdict> {
        let nodes = self.policy.bound(self.state.last_step.as_ref()?.from);
        let is_stuck = self.cluster.activity == Activity::DoesNotFit && self.policy.mode == Mode::Auto;
        (is_stuck && nodes > self.state.nodes).then(|| {
            self.history.too_few = Some((self.state.nodes, self.history.last_stored));
            self.step(nodes, "the data does not fit".to_owned(), None)
        })
    }

    fn judge(mut self, signals: &Signals) -> Decision {
        let (policy, nodes) = (self.policy, self.state.nodes);
        self.learn(signals);
        let model = if policy.tuning.enabled { self.state.model } else { Model::default() };
        let capacity = Capacity::new(policy, self.cluster, signals, model, nodes, self.history);
        let (score, wish) = (capacity.score(), self.wish(&capacity, signals));
        let cooldown = if wish.nodes > nodes { policy.up.cooldown } else { policy.down.cooldown };
        let why = || format!("{} ({})", wish.why, figures(score, signals));
        let mut recommended = wish.nodes;
        let (reason, message) = if policy.mode == Mode::Recommend {
            recommended = self.advise(wish.nodes, why);
            self.advice(recommended)
        } else if wish.nodes == nodes && wish.is_pressed {
            (Reason::AtMaximum, format!("maxNodes allows no more nodes, although {}", wish.why))
        } else if wish.nodes == nodes {
            (Reason::Steady, format!("Staying at {nodes} nodes: {}", wish.why))
        } else if self.since_step().is_some_and(|elapsed| elapsed < cooldown) {
            (Reason::CoolingDown, format!("The next step waits for its cooldown, although {}", wish.why))
        } else {
            let promise = (self.history.watched, signals.hit_rate_change(2.0));
            self.history.outgrown = (wish.nodes > nodes).then_some(promise);
            let baseline = policy.tuning.enabled.then(|| capacity.baseline(wish.nodes));
            self.step(wish.nodes, why(), baseline)
        };
        let (recommended, score, signals) = (Some(recommended), Some(score), Some(signals.clone()));
        Decision { recommended, score, signals, ..self.finish(reason, message) }
    }

    fn learn(&mut self, signals: &Signals) {
        let (policy, nodes, now) = (self.policy, self.state.nodes, self.now);
        self.history.advance(policy, nodes, now);
        if !signals.is_evicting() {
            self.history.roomy_at = Some(self.history.watched);
        }
        if signals.is_saturated() {
            // The commands would rise with every node that is added, and pass for a trend.
            self.history.load = Trend::default();
        } else {
            self.history.load.note(now, signals.commands_per_second, policy.forecast.window);
        }
        self.history.last_stored = signals.memory * room(self.cluster, nodes);
        self.history.stored.note(now, self.history.last_stored, policy.down.cooldown);
        if self.since_step().is_some_and(|elapsed| elapsed > policy.tuning.window) {
            self.events.extend(self.history.trial.conclude(&policy.tuning, &mut self.state));
        }
        self.history.trial.observe(&self.state, signals);
    }

    fn wish(&mut self, capacity: &Capacity, signals: &Signals) -> Wish {
        let (Policy { down, .. }, history, nodes) = (self.policy, &mut *self.history, self.state.nodes);
        let (watched, cause) = (history.watched, capacity.cause_to_grow());
        history.pressed_since = cause.map(|_| history.pressed_since.unwrap_or(watched));
        match cause {
            Some(_) => history.needed(nodes, nodes),
            None => history.needed(capacity.shrunk(false), capacity.shrunk(true)),
        }
        if let Some(why) = cause
            .filter(|_| history.pressed_since.is_some_and(|at| watched - at >= capacity.patience_to_grow()))
        {
            return Wish { nodes: capacity.grown(), why, is_pressed: true };
        }
        // A cache that is read and has long been evicting is known to work without all of its keys.
        let churns = !signals.is_idle() && history.roomy_at.is_none_or(|at| watched - at >= down.cooldown);
        let patience = if churns { down.cooldown } else { down.evict_after.max(down.cooldown) };
        let keeping = history.keeping.highest(watched, down.cooldown).min(nodes);
        let fewest = history.evicting.highest(watched, patience).min(keeping);
        let why = if fewest < keeping {
            "reads can do without the keys that do not fit on fewer nodes"
        } else if fewest < nodes {
            "fewer nodes hold every key and meet the targets"
        } else if nodes <= self.policy.min_nodes {
            "minNodes allows no fewer"
        } else {
            capacity.objection(nodes - 1, true).unwrap_or(match capacity.objection(nodes - 1, false) {
                Some(_) => "fewer nodes would evict keys, which waits for scaleDown.evictAfter",
                None => "fewer nodes have not been enough for a whole cooldown yet",
            })
        };
        Wish { nodes: fewest, why, is_pressed: false }
    }

    fn step(&mut self, to: usize, why: String, baseline: Option<Baseline>) -> Verdict {
        self.events.extend(self.history.trial.conclude(&self.policy.tuning, &mut self.state));
        let from = std::mem::replace(&mut self.state.nodes, to);
        let reason = if to > from { Reason::ScaledUp } else { Reason::ScaledDown };
        let message = format!("From {from} to {to} nodes, because {why}");
        self.state.last_step = Some(Step { at: self.now, from, to, message: message.clone(), baseline });
        self.history.needed(to, to);
        self.events.push(Event { reason, message: message.clone() });
        (reason, message)
    }

    /// Advice changes no more often than the size would.
    fn advise(&mut self, wished: usize, why: impl Fn() -> String) -> usize {
        let (Policy { up, down, .. }, nodes) = (self.policy, self.state.nodes);
        let (wished, advice) = (self.policy.bound(wished), self.history.advice);
        let standing = advice.map_or(nodes, |(advised, _)| advised);
        let cooldown = if wished > standing { up.cooldown } else { down.cooldown };
        if wished == standing || advice.is_some_and(|(_, at)| self.now.abs_diff(at) < cooldown) {
            return standing;
        }
        self.history.advice = Some((wished, self.now));
        let is_bound = self.policy.bound(nodes) == wished && wished != nodes;
        let why = if is_bound { "of minNodes and maxNodes".to_owned() } else { why() };
        let message = format!("{wished} nodes are recommended and there are {nodes}, because {why}");
        self.events.push(Event { reason: Reason::Recommended, message });
        wished
    }

    fn advice(&self, recommended: usize) -> Verdict {
        let State { nodes, spec_nodes, .. } = self.state;
        let kept =
            if nodes == spec_nodes { String::new() } else { format!(". {}", size_kept(spec_nodes, nodes)) };
        (Reason::Recommended, format!("{recommended} nodes are recommended, and the mode only reports{kept}"))
    }

    fn since_step(&self) -> Option<Duration> {
        self.state.last_step.as_ref().map(|step| self.now - step.at)
    }
}

fn figures(score: f64, signals: &Signals) -> String {
    let Signals { hit_rate, cpu, memory, commands_per_second, evictions_per_second, .. } = signals;
    format!(
        "score {score:.2}, hit rate {hit_rate:.2}, p99 {:.1} ms, CPU {cpu:.2}, memory {memory:.2}, \
         {commands_per_second:.0} commands and {evictions_per_second:.0} evictions a second",
        signals.p99_seconds * 1000.0
    )
}
