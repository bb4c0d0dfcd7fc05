//! Simulates a week of load under the autoscaler and three other rules, and writes the table and
//! the plot of docs/autoscaling.md.

mod cluster;
#[cfg(test)]
mod goals;
mod load;
mod report;
mod rules;
mod run;

use std::{fs, io};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/autoscaling.md");
const PLOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/autoscaling.svg");
const MARKER: &str = "<!-- The example `week` writes what follows. -->\n";

fn main() -> io::Result<()> {
    let (page, table) = (fs::read_to_string(PAGE)?, report::table());
    let (text, _) =
        page.split_once(MARKER).ok_or_else(|| io::Error::other(format!("{PAGE} lacks {MARKER}")))?;
    print!("{table}");
    fs::write(PAGE, format!("{text}{MARKER}\n{table}"))?;
    fs::write(PLOT, report::plot())
}
