//! The table and the plot of docs/autoscaling.md.

use std::ops::Range;

use shoal_autoscaler::Policy;

use crate::load::{PARTS, WEEK_HOURS};
use crate::rules::Rule;
use crate::run::{Run, Tick, WEEK, run};

pub const SEEDS: Range<u64> = 0..8;

const LEFT: f64 = 44.0;
const HOUR_WIDTH: f64 = 5.0;
const NODE_HEIGHT: f64 = 3.4;
const PANEL_HEIGHT: f64 = 200.0;
const TOP_NODES: usize = 40;
/// The plot has one point for this many ticks.
const THINNING: usize = 10;

pub fn weeks(rule: Rule, policy: &Policy) -> Vec<Run> {
    SEEDS.map(|seed| run(rule, policy, &WEEK, seed)).collect()
}

pub fn mean(runs: &[Run], figure: impl Fn(&Run) -> f64) -> f64 {
    runs.iter().map(figure).sum::<f64>() / runs.len() as f64
}

pub fn table() -> String {
    let usual = Policy::default();
    let (mut blind, mut untuned) = (usual.clone(), usual.clone());
    (blind.forecast.enabled, untuned.tuning.enabled) = (false, false);
    let mut rows: Vec<_> = Rule::ALL.map(|rule| (rule.name(), weeks(rule, &usual))).into();
    rows.insert(2, ("Shoal without the forecast", weeks(Rule::Shoal, &blind)));
    rows.insert(3, ("Shoal without tuning", weeks(Rule::Shoal, &untuned)));
    let least = mean(&rows[0].1, Run::node_hours);
    let row = |(name, runs): &(&str, Vec<Run>)| {
        let hours = mean(runs, Run::node_hours);
        let counts: [fn(&Tick) -> bool; 4] =
            [Tick::is_off_target, |tick| tick.slow, |tick| tick.missing, |tick| tick.far_off];
        let [off, slow, missing, far] = counts.map(|counts| mean(runs, |run| run.minutes(counts)));
        let (steps, flaps) = (mean(runs, |run| run.steps.len() as f64), mean(runs, |run| run.flaps() as f64));
        let steps = if steps > 0.0 { format!("{steps:.0} | {flaps:.1}") } else { "- | -".to_owned() };
        let excess = (hours / least - 1.0) * 100.0;
        format!(
            "| {name} | {hours:.0} | {excess:+.1}% | {off:.0} | {slow:.0} | {missing:.0} | {far:.0} | {steps} |\n"
        )
    };
    "| rule | node-hours | against the oracle | minutes off target | in CPU or p99 | in hit rate | far off | steps | flaps |\n\
     | --- | --- | --- | --- | --- | --- | --- | --- | --- |\n"
        .to_owned()
        + &rows.iter().map(row).collect::<String>()
}

pub fn plot() -> String {
    let [oracle, others @ ..] =
        Rule::ALL.map(|rule| (rule, run(rule, &Policy::default(), &WEEK, SEEDS.start)));
    let (width, height) = (x(WEEK_HOURS) + 16.0, 56.0 + PANEL_HEIGHT * others.len() as f64);
    let mut shapes = vec![
        format!(r#"<rect width="{width}" height="{height}" fill="white"/>"#),
        text(LEFT, 20.0, "start", "Nodes over a week. Grey: the oracle. Red: off target."),
    ];
    let mut start = 0.0;
    for (end, name) in PARTS {
        shapes.push(text(x((start + end) / 2.0), height - 14.0, "middle", name));
        start = end;
    }
    for (index, (rule, run)) in others.iter().enumerate() {
        let base = PANEL_HEIGHT * (index + 1) as f64;
        shapes.push(format!(r#"<g transform="translate(0 {base})">"#));
        shapes.extend(panel(rule.name(), run, &oracle.1));
        shapes.push("</g>".to_owned());
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         font-family=\"sans-serif\" font-size=\"13\">\n{}\n</svg>\n",
        shapes.join("\n")
    )
}

/// Drawn upward from zero.
fn panel(name: &str, run: &Run, oracle: &Run) -> Vec<String> {
    let (right, top) = (x(WEEK_HOURS), y(TOP_NODES));
    let mut shapes = vec![format!(r##"<path d="{}V0H{LEFT}Z" fill="#d5d8dd"/>"##, outline(oracle))];
    let grid =
        |path: String| format!(r##"<path d="{path}" stroke="#8a8f98" stroke-width="0.4" fill="none"/>"##);
    for nodes in (0..=TOP_NODES).step_by(10) {
        shapes.push(grid(format!("M{LEFT} {:.1}H{right}", y(nodes))));
        shapes.push(text(LEFT - 6.0, y(nodes) + 4.0, "end", &nodes.to_string()));
    }
    shapes.extend(PARTS.map(|(end, _)| grid(format!("M{} 0V{top:.1}", x(end)))));
    shapes.push(format!(r##"<path d="{}" stroke="#0b6fb8" stroke-width="1.4" fill="none"/>"##, outline(run)));
    let spells = run.ticks.chunk_by(|one, next| one.is_off_target() == next.is_off_target());
    let bars: String = (spells.filter(|spell| spell[0].is_off_target()))
        .map(|spell| {
            let hours = spell.len() as f64 * WEEK_HOURS / run.ticks.len() as f64;
            format!("M{:.2} 9h{:.2}", x(spell[0].hour), hours * HOUR_WIDTH)
        })
        .collect();
    shapes.push(format!(r##"<path d="{bars}" stroke="#c8372d" stroke-width="8" fill="none"/>"##));
    shapes.push(format!(r#"<text x="{LEFT}" y="{:.1}" font-weight="bold">{name}</text>"#, top - 8.0));
    shapes
}

fn outline(run: &Run) -> String {
    let points: Vec<_> = run.ticks.iter().step_by(THINNING).collect();
    let levels = points.chunk_by(|one, next| one.running == next.running);
    let path: String = levels.map(|it| format!("H{:.1}V{:.1}", x(it[0].hour), y(it[0].running))).collect();
    format!("M{LEFT} {:.1}{path}H{}", y(points[0].running), x(WEEK_HOURS))
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

fn x(hour: f64) -> f64 {
    LEFT + hour * HOUR_WIDTH
}

fn y(nodes: usize) -> f64 {
    0.0 - nodes as f64 * NODE_HEIGHT
}
