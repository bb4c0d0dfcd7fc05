//! Measures Shoal beside Valkey and memcached in one run, and prints the results as Markdown.

mod chart;
mod client;
mod cluster;
mod load;
mod open_loop;
mod process;
mod report;
mod rig;
mod router;
mod sections;
mod server;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::ensure;
use clap::{Parser, ValueEnum};

use crate::report::Page;
use crate::rig::Rig;
use crate::sections::Section;

/// Measures Shoal beside the valkey-server and memcached on PATH. Linux only; uses loopback only.
#[derive(Parser)]
struct Args {
    /// [default: all; traces only with --traces]
    sections: Vec<Section>,
    /// A fiftieth of the work, once: shows that everything runs, and measures nothing
    #[arg(long, conflicts_with_all = ["write", "repeats"])]
    quick: bool,
    /// How many runs each median is taken from
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    repeats: u8,
    /// A folder of cache traces with their reference.tsv
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,
    /// Put each result between its markers in this page, and the charts beside it
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
}

fn main() -> anyhow::Result<()> {
    let Args { mut sections, quick, repeats, traces, write } = Args::parse();
    if sections.is_empty() {
        sections = Section::value_variants().to_vec();
        sections.retain(|section| *section != Section::Traces || traces.is_some());
    }
    ensure!(write.is_none() || !cfg!(debug_assertions), "--write needs a release build");
    let page = write.map(|path| Page::open(path, &sections)).transpose()?;
    let rig = Rig::new(quick, repeats.into(), traces)?;
    let machine = rig.describe()?;
    println!("{machine}");

    let mut failed = Vec::new();
    for section in sections {
        let started = Instant::now();
        println!("\n## {section}\n");
        match section.measure(&rig) {
            Ok(outcome) => {
                println!("{}", outcome.markdown);
                match (&page, &outcome.chart) {
                    (Some(page), _) => page.fill(section, &outcome, &machine)?,
                    (None, Some(chart)) => {
                        let path = rig.programs.join(format!("{section}.svg"));
                        std::fs::write(&path, chart.svg())?;
                        eprintln!("The chart is in {}", path.display());
                    }
                    (None, None) => {}
                }
            }
            Err(error) => {
                eprintln!("{section} failed: {error:#}");
                failed.push(section.to_string());
            }
        }
        eprintln!("{section} took {:.0?}", started.elapsed());
    }
    ensure!(failed.is_empty(), "could not measure: {}", failed.join(", "));
    Ok(())
}
