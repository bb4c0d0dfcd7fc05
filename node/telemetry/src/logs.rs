//! What is logged to standard error, and in what form.

use std::process::ExitCode;

use clap::ValueEnum;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt as _;
use tracing_subscriber::util::SubscriberInitExt as _;

const FORMAT_VARIABLE: &str = "SHOAL_LOG_FORMAT";
const LEVEL_VARIABLE: &str = "SHOAL_LOG_LEVEL";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Logs {
    /// How log lines are written
    #[arg(long = "log-format", env = FORMAT_VARIABLE, value_enum, ignore_case = true, default_value = "text")]
    pub format: Format,
    /// The least that is logged [default: info]
    #[arg(long = "log-level", env = LEVEL_VARIABLE, value_enum, ignore_case = true)]
    pub level: Option<Level>,
}

impl Logs {
    /// For the whole process, once.
    pub fn start(self, default_level: Level) {
        let level = match self.level.unwrap_or(default_level) {
            Level::Error => LevelFilter::ERROR,
            Level::Warn => LevelFilter::WARN,
            Level::Info => LevelFilter::INFO,
            Level::Debug => LevelFilter::DEBUG,
        };
        // Below `info`, libraries log every frame and request.
        let filter = Targets::new().with_target("shoal", level).with_default(level.min(LevelFilter::INFO));
        let registry = tracing_subscriber::registry().with(filter);
        let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
        match self.format {
            Format::Text => registry.with(lines).init(),
            Format::Json => registry.with(lines.json().flatten_event(true).with_span_list(false)).init(),
        }
    }

    /// The variables that make another Shoal program log in this way. Defaults are left out.
    pub fn environment(self) -> impl Iterator<Item = (&'static str, String)> {
        let format = Some(self.format).filter(|format| *format != Format::default());
        let values = [
            (FORMAT_VARIABLE, format.and_then(|format| format.to_possible_value())),
            (LEVEL_VARIABLE, self.level.and_then(|level| level.to_possible_value())),
        ];
        values.into_iter().filter_map(|(name, value)| Some((name, value?.get_name().to_owned())))
    }

    /// Says why the program ends, if it failed.
    pub fn conclude(self, outcome: anyhow::Result<()>) -> ExitCode {
        let Err(error) = outcome else { return ExitCode::SUCCESS };
        match self.format {
            Format::Text => eprintln!("error: {error:#}"),
            Format::Json => tracing::error!(error = format!("{error:#}"), "cannot go on"),
        }
        ExitCode::FAILURE
    }
}
