//! The list of commands in `docs/commands.md`.

use super::catalog::public;
use super::topics::{TOPICS, topic_of};
use super::{Command, Flags};

/// A table in Markdown, with a row for each topic.
pub fn manual() -> String {
    let mut page = "| topic | commands |\n| --- | --- |\n".to_owned();
    let mut topics = TOPICS.to_vec();
    topics.sort_by_key(|(_, heading, _)| *heading);
    for (topic, heading, _) in topics {
        let mut commands: Vec<&Command> = public().filter(|command| topic_of(command) == topic).collect();
        commands.retain(|command| !command.flags.has(Flags::CONTAINER) || command.arity == -1);
        commands.sort_by_key(|command| command.name);
        let names =
            commands.iter().map(|command| format!("`{}`", command.name.replace('|', " ").to_uppercase()));
        page += &format!("| {heading} | {} |\n", names.collect::<Vec<_>>().join(", "));
    }
    page
}
