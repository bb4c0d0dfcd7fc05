//! The `shoal-node` program.

use clap::Parser;

fn main() -> anyhow::Result<()> {
    let flags = shoal_node::Flags::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    shoal_node::run(&flags)
}
