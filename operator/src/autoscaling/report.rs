//! The autoscaler's part of a status, and when it is worth writing again.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use serde::{Deserialize, Serialize};
use shoal_autoscaler::{Decision, Event, Reason};
use shoal_crds::{AutoscalingStatus, CacheClusterStatus, SignalsStatus};

use crate::status::condition;

const AUTOSCALING: &str = "Autoscaling";

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Report {
    pub status: AutoscalingStatus,
    pub condition: Condition,
}

impl Report {
    pub(super) fn of(decision: &Decision, generation: i64, before: Option<&Self>) -> Self {
        let Decision { reason, message, .. } = decision;
        let mut status = AutoscalingStatus::of(decision);
        let mut condition =
            condition(AUTOSCALING, !reason.is_hold(), &reason.to_string(), message, generation);
        if let Some(before) = before {
            // During a move, the last reading still tells why it began.
            if status.signals.is_none() && !reason.is_fault() && *reason != Reason::SizeKept {
                let AutoscalingStatus { recommended_nodes, score, signals, .. } = before.status.clone();
                status = AutoscalingStatus { recommended_nodes, score, signals, ..status };
            }
            if before.condition.status == condition.status {
                condition.last_transition_time = before.condition.last_transition_time.clone();
            }
        }
        Self { status, condition }
    }

    /// Leaves `status` as the supervisor alone would have it.
    pub fn take_from(status: &mut CacheClusterStatus) -> Option<Self> {
        let condition = status.conditions.extract_if(.., |condition| condition.type_ == AUTOSCALING).last();
        Some(Self {
            status: status.autoscaling.take()?,
            condition: condition.unwrap_or_else(|| self::condition(AUTOSCALING, false, "", "", 0)),
        })
    }

    pub fn add_to(&self, status: &mut CacheClusterStatus) {
        status.autoscaling = Some(self.status.clone());
        status.conditions.push(self.condition.clone());
    }

    /// Readings never repeat, so only a large change of one counts.
    pub(super) fn is_news(&self, before: &Self, wording_counts: bool) -> bool {
        let essence = |Self { status, condition }: &Self| {
            let status = AutoscalingStatus { score: None, signals: None, ..status.clone() };
            (status, condition.reason.clone(), condition.observed_generation)
        };
        let is_reworded = self.condition.message != before.condition.message;
        essence(self) != essence(before)
            || is_reworded && (wording_counts || self.condition.status != "True")
            || match (self.figures(), before.figures()) {
                (Some(new), Some(old)) => new.iter().zip(old).any(|(new, old)| new.differs_from(old)),
                (new, old) => new.is_some() != old.is_some(),
            }
    }

    fn figures(&self) -> Option<[Figure; 7]> {
        let SignalsStatus {
            hit_rate,
            p99_latency_ms,
            cpu,
            memory,
            commands_per_second,
            evictions_per_second,
        } = *self.status.signals.as_ref()?;
        let figure = |value, amount, share| Figure { value, amount, share };
        Some([
            figure(self.status.score?, 0.05, 0.0),
            figure(hit_rate, 0.02, 0.0),
            figure(p99_latency_ms, 1.0, 0.3),
            figure(cpu, 0.05, 0.1),
            figure(memory, 0.05, 0.0),
            figure(commands_per_second, 10.0, 0.25),
            figure(evictions_per_second, 1.0, 0.5),
        ])
    }
}

/// A change counts when it is over both `amount` and `share` of the larger value.
struct Figure {
    value: f64,
    amount: f64,
    share: f64,
}

impl Figure {
    fn differs_from(&self, old: Self) -> bool {
        (self.value - old.value).abs() > self.amount.max(self.share * self.value.max(old.value))
    }
}

/// An event for a condition that needs someone's attention, when it begins.
pub(super) fn alarm(decision: &Decision, before: Option<&Report>) -> Option<Event> {
    let reason = decision.reason;
    let begins = before.is_none_or(|before| before.condition.reason != reason.to_string());
    (reason.is_warning() && begins).then(|| Event { reason, message: decision.message.clone() })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use shoal_autoscaler::{Baseline, Model, Signals, State, Step};

    use super::*;

    fn decision(reason: Reason, message: &str, cpu: Option<f64>) -> Decision {
        let baseline =
            Baseline { cpu: 0.812, commands_per_second: 9e4, hit_rate: 0.8, hit_rate_change: 0.031 };
        let at = Duration::from_micros(1_800_000_000_123_456);
        let step = Step { at, from: 4, to: 6, message: "why".into(), baseline: Some(baseline) };
        let model = Model { cpu_exponent: 0.81, curve_factor: 1.1 };
        Decision {
            state: State { nodes: 6, spec_nodes: 3, last_step: Some(step), model },
            reason,
            message: message.into(),
            recommended: cpu.map(|_| 6),
            score: cpu.map(|_| 0.0),
            signals: cpu.map(|cpu| Signals { cpu, ..Signals::default() }),
            events: Vec::new(),
        }
    }

    #[test]
    fn the_state_comes_back_from_a_status() {
        let decision = decision(Reason::Steady, "", Some(0.123_456));
        let (report, mut status) = (Report::of(&decision, 1, None), CacheClusterStatus::default());
        report.add_to(&mut status);
        let mut status: CacheClusterStatus =
            serde_json::from_str(&serde_json::json!(status).to_string()).unwrap();
        assert_eq!(status.autoscaling.as_ref().unwrap().state(), decision.state);
        assert_eq!(Report::take_from(&mut status), Some(report));
        assert_eq!(status, CacheClusterStatus::default());
    }

    #[test]
    fn noise_is_not_written_and_wording_only_now_and_then() {
        let before = Report::of(&decision(Reason::Steady, "a", Some(0.6)), 1, None);
        let is_news = |reason, message, cpu, wording_counts| {
            Report::of(&decision(reason, message, cpu), 1, Some(&before)).is_news(&before, wording_counts)
        };
        assert!(!is_news(Reason::Steady, "a", Some(0.64), true));
        assert!(!is_news(Reason::Steady, "b", Some(0.6), false));
        assert!(is_news(Reason::Steady, "b", Some(0.6), true));
        assert!(is_news(Reason::Steady, "a", Some(0.4), false));
        assert!(is_news(Reason::NoData, "a", None, false));
    }
}
