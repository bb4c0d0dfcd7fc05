//! Markdown tables, and the page that they are written into.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::Context;

use crate::chart::Chart;
use crate::sections::Section;

pub struct Outcome {
    pub markdown: String,
    pub chart: Option<Chart>,
}

pub struct Table<const COLUMNS: usize>(String);

impl<const COLUMNS: usize> Table<COLUMNS> {
    pub fn new(header: [&str; COLUMNS]) -> Self {
        Self(format!("| {} |\n| --- |{}", header.join(" | "), " ---: |".repeat(COLUMNS - 1)))
    }

    pub fn row(&mut self, cells: [String; COLUMNS]) {
        self.0 += &format!("\n| {} |", cells.join(" | "));
    }

    pub fn note(&mut self, text: &str) {
        self.0 += &format!("\n\n{text}");
    }

    pub fn finish(self, chart: Option<Chart>) -> Outcome {
        Outcome { markdown: self.0, chart }
    }
}

#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

impl Goal {
    /// The goal, and whether `measured` reaches it before any rounding.
    pub fn judge(self, measured: f64, unit: &str) -> String {
        match self {
            Self::AtLeast(goal) => verdict(format_args!("≥ {goal}{unit}"), measured >= goal),
            Self::AtMost(goal) => verdict(format_args!("≤ {goal}{unit}"), measured <= goal),
        }
    }
}

pub fn verdict(goal: impl fmt::Display, met: bool) -> String {
    format!("{goal}: {}", if met { "met" } else { "**missed**" })
}

pub fn ratio(value: f64) -> String {
    format!("{value:.2}×")
}

/// A whole number, with commas.
pub fn count(value: f64) -> String {
    let mut digits = format!("{value:.0}");
    let sign = usize::from(digits.starts_with('-'));
    for place in (sign + 1..digits.len().saturating_sub(2)).rev().step_by(3) {
        digits.insert(place, ',');
    }
    digits
}

/// A Markdown file with `<!-- bench:NAME -->` and `<!-- /bench:NAME -->` around each result.
pub struct Page {
    path: PathBuf,
}

impl Page {
    /// Looks for the markers now, rather than after minutes of measuring.
    pub fn open(path: PathBuf, sections: &[Section]) -> anyhow::Result<Self> {
        let page = Self { path };
        let text = page.read()?;
        sections.iter().try_for_each(|section| between_markers(&text, *section).map(drop))?;
        Ok(page)
    }

    pub fn fill(&self, section: Section, outcome: &Outcome, machine: &str) -> anyhow::Result<()> {
        let mut block = format!("\n{}\n\n", outcome.markdown);
        if let Some(chart) = &outcome.chart {
            let file = format!("{section}.svg");
            std::fs::write(self.path.with_file_name(&file), chart.svg())?;
            block += &format!("![{}]({file})\n\n", chart.title);
        }
        block += &format!("<sub>{machine}</sub>\n");
        let mut text = self.read()?;
        text.replace_range(between_markers(&text, section)?, &block);
        Ok(std::fs::write(&self.path, text)?)
    }

    fn read(&self) -> anyhow::Result<String> {
        std::fs::read_to_string(&self.path).with_context(|| format!("cannot read {}", self.path.display()))
    }
}

fn between_markers(text: &str, section: Section) -> anyhow::Result<Range<usize>> {
    let (open, close) = (format!("<!-- bench:{section} -->"), format!("<!-- /bench:{section} -->"));
    let start = text.find(&open).with_context(|| format!("the page lacks {open}"))? + open.len();
    let length = text[start..].find(&close).with_context(|| format!("the page lacks {close}"))?;
    Ok(start..start + length)
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;

    #[test]
    fn counts_are_grouped_in_thousands() {
        let counts = [0.4, 999.0, 1000.0, 123_456.0, 1_234_567.8, -100.0, -1000.0].map(count);
        assert_eq!(counts, ["0", "999", "1,000", "123,456", "1,234,568", "-100", "-1,000"]);
    }

    #[test]
    fn a_figure_that_only_rounds_to_its_goal_misses_it() {
        assert!(Goal::AtLeast(2.0).judge(1.999, "×").contains("missed"));
        assert_eq!(Goal::AtMost(0.5).judge(0.5, " s"), "≤ 0.5 s: met");
    }

    #[test]
    fn filling_a_page_replaces_one_result_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("page.md");
        let page = |result| format!("before\n<!-- bench:memory -->{result}<!-- /bench:memory -->\nafter");
        std::fs::write(&path, page("\nold\n")).unwrap();
        assert!(Page::open(path.clone(), &[Section::Latency]).is_err());

        let outcome = Outcome { markdown: "new".into(), chart: None };
        Page::open(path.clone(), &[Section::Memory])
            .unwrap()
            .fill(Section::Memory, &outcome, "here")
            .unwrap();
        assert_eq!(std::fs::read_to_string(path).unwrap(), page("\nnew\n\n<sub>here</sub>\n"));
    }

    #[test]
    fn the_manual_has_a_place_for_every_section() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/performance.md");
        Page::open(path.into(), Section::value_variants()).unwrap();
    }
}
