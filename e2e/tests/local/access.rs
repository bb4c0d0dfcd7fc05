//! Users, their rights, and the audit log.

mod audit;
mod changes;
mod every_command;
mod operator_only;
mod paths;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shoal_e2e::{Client, Endpoint, Reply, eventually};

use crate::support::{Dev, call, secret};

const PASSWORD: &str = "hush-hush";

/// All users share one password.
fn user(name: &str, rights: Value) -> Value {
    json!({"name": name, "passwordsFrom": [secret("password")], "rights": rights})
}

fn root() -> Value {
    user("root", json!([{"prefix": "", "allow": ["admin"]}]))
}

/// Two nodes, so that half of the keys are forwarded. Returns once both let `root` in.
fn start(users: &[Value]) -> Result<Dev> {
    let spec = json!({"nodes": 2, "security": {"users": users}});
    let dev = Dev::start_with_secret(spec, json!({"password": format!("{PASSWORD}\n")}))?;
    for index in 0..2 {
        eventually(|| log_in(&dev.node(index).plain(), "root"))?;
    }
    Ok(dev)
}

fn log_in(endpoint: &Endpoint, user: &str) -> Result<Client> {
    let mut client = endpoint.connect()?;
    client.expect_ok(&["AUTH", user, PASSWORD])?;
    Ok(client)
}

fn spell(reply: &Reply) -> String {
    match reply {
        Reply::Nil => "nil".to_owned(),
        Reply::Integer(number) => number.to_string(),
        Reply::Text(text) => text.clone(),
        Reply::Error(error) => format!("-{error}"),
        Reply::Array(replies) => format!("[{}]", replies.iter().map(spell).collect::<Vec<_>>().join(" ")),
    }
}

fn ask(client: &mut Client, command: &str) -> Result<String> {
    Ok(spell(&call(client, command)?))
}

/// Each line is a command, `=>` and its reply, or with no command the next message. A reply that ends
/// in `...` need only begin so.
fn check(client: &mut Client, script: &str) -> Result<()> {
    for line in script.lines().filter(|line| !line.trim().is_empty()) {
        let (command, expected) = line.split_once("=>").context("a line has no =>")?;
        let (command, expected) = (command.trim(), expected.trim());
        let reply = if command.is_empty() { spell(&client.receive()?) } else { ask(client, command)? };
        let fits = expected.strip_suffix("...").map_or(reply == expected, |start| reply.starts_with(start));
        ensure!(fits, "{command:?} gave {reply:?}, not {expected:?}");
    }
    Ok(())
}

/// Waits until each node's `ACL LIST` has this text, or lacks it.
fn await_listing(dev: &Dev, text: &str, present: bool) -> Result<()> {
    (0..2).try_for_each(|index| {
        eventually(|| {
            let list = ask(&mut log_in(&dev.node(index).plain(), "root")?, "ACL LIST")?;
            ensure!(list.contains(text) == present, "{text:?} in {list}");
            Ok(())
        })
    })
}
