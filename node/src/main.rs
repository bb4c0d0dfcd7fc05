//! The `shoal-node` program.

use std::process::ExitCode;

use clap::Parser;
use shoal_telemetry::logs::Level;

fn main() -> ExitCode {
    let flags = shoal_node::Flags::parse();
    flags.logs.start(Level::Info);
    flags.logs.conclude(shoal_node::run(&flags))
}
