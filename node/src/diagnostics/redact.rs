//! Keeps passwords and the values of encrypted keyspaces out of the slow log and from monitors.

use shoal_resp::Args;

use crate::commands::Command;
use crate::node::Node;

/// The arguments from which on nothing may be shown, since one could be a password.
fn secret_from(command: &Command) -> usize {
    match command.name {
        "auth" => 1,
        "hello" | "shoal.restore|records" => 2,
        "config|set" => 3,
        _ => usize::MAX,
    }
}

/// The same for the values of encrypted keyspaces. A script may take any argument to any key. The database
/// does not count, since a transaction may select another before the command runs.
fn values_from(node: &Node, from_script: bool, command: &Command, args: Args<'_>) -> usize {
    let is_secret = || from_script || command.keys(args).any(|key| node.keyspaces.encrypts(0, key));
    match command.name {
        _ if !node.encryption.is_wanted() => usize::MAX,
        "eval" | "eval_ro" => 1,
        "evalsha" | "evalsha_ro" => 3,
        "script|load" => 2,
        name if is_secret() => 1 + usize::from(name.contains('|')),
        _ => usize::MAX,
    }
}

/// A command's words as others may see them.
pub fn shown<'a>(
    node: &Node,
    from_script: bool,
    command: &Command,
    args: Args<'a>,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let (secret_from, values_from) = (secret_from(command), values_from(node, from_script, command, args));
    let mut keys = command.keys(args).peekable();
    args.from(0).enumerate().map(move |(index, word)| {
        let is_key = keys.next_if(|key| std::ptr::eq(*key, word)).is_some();
        if index < secret_from && (index < values_from || is_key) { word } else { b"(redacted)" }
    })
}
