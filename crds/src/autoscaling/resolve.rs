//! From `spec.autoscaling` as it was written to checked, typed values.

use std::time::Duration;

use shoal_autoscaler::{Forecast, Policy, ScaleDown, ScaleUp, Targets, Tuning, Weights};

use super::spec::PrometheusSpec;
use super::{AutoscalingSpec, Queries, rules};
use crate::{Invalid, SecretKey};

#[derive(Clone, Debug, PartialEq)]
pub struct Autoscaling {
    pub policy: Policy,
    pub prometheus: Prometheus,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Prometheus {
    pub url: String,
    pub timeout: Duration,
    pub login: Option<Login>,
    pub ca: Option<SecretKey>,
    pub queries: Queries,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Login {
    Basic { username: String, password: SecretKey },
    Bearer(SecretKey),
}

impl AutoscalingSpec {
    /// Applies the limits of single fields. The rules between fields are the caller's.
    pub(crate) fn resolve(&self) -> Result<Autoscaling, Invalid> {
        Ok(Autoscaling { policy: self.policy()?, prometheus: self.prometheus.resolve()? })
    }

    fn policy(&self) -> Result<Policy, Invalid> {
        let Self { targets, weights, scale_up, scale_down, forecast, tuning, .. } = self;
        Ok(Policy {
            mode: rules::MODE.read(&self.mode)?,
            interval: rules::INTERVAL.read(&self.prometheus.interval)?,
            window: rules::WINDOW.read(&self.prometheus.window)?,
            min_nodes: rules::MIN_NODES.read(self.min_nodes)? as usize,
            max_nodes: rules::MAX_NODES.read(self.max_nodes)? as usize,
            targets: Targets {
                hit_rate: rules::HIT_RATE_TARGET.read(targets.hit_rate)?,
                p99_latency: rules::LATENCY_TARGET.read(&targets.p99_latency)?,
                cpu: rules::CPU_TARGET.read(targets.cpu)?,
                memory: rules::MEMORY_TARGET.read(targets.memory)?,
            },
            weights: Weights {
                hit_rate: rules::HIT_RATE_WEIGHT.read(weights.hit_rate)?,
                p99_latency: rules::LATENCY_WEIGHT.read(weights.p99_latency)?,
                cpu: rules::CPU_WEIGHT.read(weights.cpu)?,
                memory: rules::MEMORY_WEIGHT.read(weights.memory)?,
            },
            up: ScaleUp {
                threshold: rules::UP_THRESHOLD.read(scale_up.threshold)?,
                cooldown: rules::UP_COOLDOWN.read(&scale_up.cooldown)?,
                max_step: rules::UP_STEP.read(scale_up.max_step)?,
                after: rules::UP_AFTER.read(&scale_up.after)?,
                min_hit_rate_gain: rules::MIN_GAIN.read(scale_up.min_hit_rate_gain)?,
            },
            down: ScaleDown {
                threshold: rules::DOWN_THRESHOLD.read(scale_down.threshold)?,
                cooldown: rules::DOWN_COOLDOWN.read(&scale_down.cooldown)?,
                max_step: rules::DOWN_STEP.read(scale_down.max_step)?,
                headroom: rules::HEADROOM.read(scale_down.headroom)?,
                evict_after: rules::EVICT_AFTER.read(&scale_down.evict_after)?,
            },
            forecast: Forecast {
                enabled: forecast.enabled,
                window: rules::FORECAST_WINDOW.read(&forecast.window)?,
                horizon: rules::HORIZON.read(&forecast.horizon)?,
            },
            tuning: Tuning {
                enabled: tuning.enabled,
                window: rules::TUNING_WINDOW.read(&tuning.window)?,
                max_correction: rules::MAX_CORRECTION.read(tuning.max_correction)?,
            },
        })
    }
}

impl PrometheusSpec {
    fn resolve(&self) -> Result<Prometheus, Invalid> {
        let secret = |key: &Option<SecretKey>, field| key.as_ref().map(|key| key.read(field)).transpose();
        let username = self.username.as_deref().map(|name| rules::USERNAME.read(name)).transpose()?;
        let basic = username.zip(secret(&self.password_from, rules::PASSWORD_FROM)?);
        let basic = basic.map(|(username, password)| Login::Basic { username, password });
        Ok(Prometheus {
            url: self.url.as_deref().map(|url| rules::URL.read(url)).transpose()?.unwrap_or_default(),
            timeout: rules::TIMEOUT.read(&self.timeout)?,
            login: basic.or(secret(&self.token_from, rules::TOKEN_FROM)?.map(Login::Bearer)),
            ca: secret(&self.ca_from, rules::CA_FROM)?,
            queries: self.queries.resolve()?,
        })
    }
}

impl Queries {
    fn resolve(&self) -> Result<Self, Invalid> {
        let queries = [
            (rules::HIT_RATE_QUERY, &self.hit_rate),
            (rules::LATENCY_QUERY, &self.p99_latency),
            (rules::CPU_QUERY, &self.cpu),
            (rules::MEMORY_QUERY, &self.memory),
            (rules::COMMANDS_QUERY, &self.commands),
            (rules::READS_QUERY, &self.reads),
            (rules::EVICTIONS_QUERY, &self.evictions),
            (rules::CURVE_QUERY, &self.projected_hit_rate),
            (rules::NODES_QUERY, &self.nodes),
            (rules::AGE_QUERY, &self.sample_age),
        ];
        for (limit, query) in queries {
            query.as_deref().map(|text| limit.read(text)).transpose()?;
        }
        Ok(self.clone())
    }
}
