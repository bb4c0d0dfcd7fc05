//! What `dev` tells the person who runs it.

use std::fmt::Display;
use std::io::Write;

use k8s_openapi::jiff::Timestamp;

pub fn say(text: impl Display) {
    // A reader that has gone away is no reason to end a cluster.
    let _ = writeln!(std::io::stdout(), "{text}");
}

pub fn note(reason: &str, message: impl Display) {
    event("Normal", reason, message);
}

pub fn warn(reason: &str, message: impl Display) {
    event("Warning", reason, message);
}

fn event(kind: &str, reason: &str, message: impl Display) {
    say(format_args!("{}  {kind:<7}  {reason:<16}  {message}", Timestamp::now().strftime("%H:%M:%S%.3fZ")));
}
