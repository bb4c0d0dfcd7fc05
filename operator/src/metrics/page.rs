//! The operator's figures in Prometheus's text format.

use shoal_planner::Progress;
use shoal_telemetry::Kind::{Counter, Gauge};
use shoal_telemetry::{Kind, Page};

use super::{Figures, Key, Outcome};

type Read = fn(&Figures) -> Option<f64>;

/// The metrics that have one series for each cluster.
#[rustfmt::skip]
const PLAIN: &[(&str, Kind, &str, Read)] = &[
    ("failovers_total", Counter, "Times that vnodes lost their primary unplanned.", |it| Some(it.failovers as f64)),
    ("moves_total", Counter, "Moves that have finished.", |it| Some(it.moves as f64)),
    ("batch_timeouts_total", Counter, "Times that batches or handovers were abandoned.", |it| Some(it.batch_timeouts as f64)),
    ("map_errors_total", Counter, "Failed attempts to read or store the map.", |it| Some(it.map_errors as f64)),
    ("desired_nodes", Gauge, "Nodes that the cluster should have.", |it| Some(it.desired_nodes? as f64)),
    ("ready_nodes", Gauge, "Nodes that serve clients.", |it| Some(it.summary.as_ref()?.ready_nodes as f64)),
    ("vnodes_missing_copies", Gauge, "Vnodes with fewer live copies than they have had.", |it| Some(it.summary.as_ref()?.vnodes_short as f64)),
    ("vnodes_unavailable", Gauge, "Vnodes without a live primary.", |it| Some(it.summary.as_ref()?.vnodes_unserved as f64)),
    ("move_remaining_vnodes", Gauge, "Vnodes that are not yet where they belong.", |it| Some(progress(it)?.vnodes_left as f64)),
    ("move_remaining_bytes", Gauge, "Bytes that a move has yet to copy.", |it| Some(progress(it)?.bytes_left as f64)),
    ("imbalance_ratio", Gauge, "How far a node's bytes or keys stray from its share, at most.", |it| it.imbalance),
    ("last_data_loss_timestamp_seconds", Gauge, "When more copies were last lost than the quorum covers, or 0.", last_loss),
    ("autoscaling_score", Gauge, "The autoscaler's score, from 0 to 1.", |it| it.status.as_ref()?.autoscaling.as_ref()?.score),
    ("autoscaling_recommended_nodes", Gauge, "Where the autoscaler's next step would lead.", |it| Some(it.status.as_ref()?.autoscaling.as_ref()?.recommended_nodes? as f64)),
];

const OUTCOMES: [(Outcome, &str); 3] =
    [(Outcome::Success, "success"), (Outcome::Conflict, "conflict"), (Outcome::Error, "error")];

pub fn render(leading: bool, clusters: &[(Key, Figures)]) -> String {
    let mut page = Page::new(&[]);
    page.family("operator_build_info", Gauge, "The operator's version, as a label.")
        .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    page.gauge("operator_leader", "Whether this replica runs the clusters.", u8::from(leading));

    for (name, kind, help, read) in PLAIN {
        let name = format!("operator_{name}");
        let mut family = page.family(&name, *kind, help);
        for (key, value) in clusters.iter().filter_map(|(key, figures)| Some((key, read(figures)?))) {
            family.sample(&labels(key, None), value);
        }
    }
    let mut family = page.family("operator_reconciles_total", Counter, "Attempts to apply the spec.");
    for (key, figures) in clusters {
        for (outcome, name) in OUTCOMES {
            family.sample(&labels(key, Some(("result", name))), figures.reconciles[outcome as usize]);
        }
    }
    let mut family = page.family("operator_condition", Gauge, "Whether a condition of the status is true.");
    for (key, figures) in clusters {
        for condition in figures.status.iter().flat_map(|status| &status.conditions) {
            let holds = u8::from(condition.status == "True");
            family.sample(&labels(key, Some(("condition", &condition.type_))), holds);
        }
    }
    page.finish()
}

fn labels<'a>((namespace, name): &'a Key, more: Option<(&'a str, &'a str)>) -> Vec<(&'a str, &'a str)> {
    [("shoal_namespace", &**namespace), ("shoal_cluster", &**name)].into_iter().chain(more).collect()
}

fn progress(figures: &Figures) -> Option<Progress> {
    Some(figures.summary.as_ref()?.progress.unwrap_or_default())
}

fn last_loss(figures: &Figures) -> Option<f64> {
    Some(figures.summary.as_ref()?.last_loss.as_ref().map_or(0.0, |loss| loss.at.as_secs() as f64))
}
