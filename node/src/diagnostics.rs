//! What a node notes about itself for people and tools to look at.

pub mod latency;
pub mod monitor;
pub mod slowlog;
pub mod vitals;

use shoal_resp::Args;

use crate::commands::Command;

#[derive(Default)]
pub struct Diagnostics {
    pub latency: latency::Latency,
    pub monitors: monitor::Monitors,
    pub slowlog: slowlog::Slowlog,
    pub vitals: vitals::Vitals,
}

/// The arguments from which on nothing may be shown, since one could be a password.
fn secret_from(command: &Command) -> usize {
    match command.name {
        "auth" => 1,
        "hello" => 2,
        "config|set" => 3,
        _ => usize::MAX,
    }
}

/// A command's words as others may see them.
fn shown<'a>(command: &Command, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let secret_from = secret_from(command);
    args.from(0).enumerate().map(move |(index, word)| if index < secret_from { word } else { b"(redacted)" })
}
