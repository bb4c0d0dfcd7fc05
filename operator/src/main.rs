//! The `shoal-operator` program.

use std::io::{self, Write as _};
use std::process::ExitCode;

use clap::Parser;
use shoal_operator::{kubernetes, local};
use tracing::Level;

/// Runs CacheClusters on Kubernetes or as local processes.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run every CacheCluster of a Kubernetes cluster
    Run(kubernetes::Args),
    /// Run the CacheCluster in a file as local processes
    Dev(local::Args),
    /// Print the CustomResourceDefinition
    Crd,
}

#[tokio::main]
async fn main() -> ExitCode {
    let command = Command::parse();
    // `dev` prints its events itself.
    let level = if matches!(command, Command::Dev(_)) { Level::WARN } else { Level::INFO };
    tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).with_max_level(level).init();
    let result = match command {
        Command::Run(args) => kubernetes::run(args).await,
        Command::Dev(args) => local::run(args).await,
        Command::Crd => io::stdout().write_all(shoal_crds::crd_yaml().as_bytes()).map_err(Into::into),
    };
    result
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
