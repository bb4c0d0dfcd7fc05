//! `ACL LOG`, the audit log, and the slowing of failed logins.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Client, eventually};

use super::{PASSWORD, ask, check, log_in, root, start, user};
use crate::support::Dev;

/// A node that is slow to answer is left out of the reply.
fn await_entries(admin: &mut Client, command: &str, count: usize) -> Result<String> {
    eventually(|| {
        let log = ask(admin, command)?;
        ensure!(log.matches("entry-id").count() == count, "not {count} entries: {log}");
        Ok(log)
    })
}

#[test]
fn refusals_and_admin_commands_are_logged_without_passwords_forged_lines_or_floods() -> Result<()> {
    let dev = start(&[root(), user("app", json!([{"prefix": "own:", "allow": ["read"]}]))])?;
    let (admin, app) =
        (&mut log_in(&dev.node(1).plain(), "root")?, &mut log_in(&dev.node(0).plain(), "app")?);
    check(admin, "ACL USERS => [app default root]\nACL LOG RESET => OK\nACL LOG => []")?;
    check(app, &format!("AUTH {PASSWORD} app => -WRONGPASS...\nSET other:a {PASSWORD} => -NOPERM..."))?;
    check(app, "GET other:a => -NOPERM...\nEVAL return(redis.pcall('publish','a','b')) 0 => -NOPERM...")?;
    ensure!(app.call(&["GET", "x\"\r\nINFO audit: forged \u{1b}[2J"])?.is_error("NOPERM"));
    let log = await_entries(admin, "ACL LOG", 4)?;
    for entry in [
        "[count 1 reason auth context toplevel object AUTH username (unknown) age-seconds ",
        "[count 2 reason key context toplevel object other:a username app ",
        "[count 1 reason channel context lua object a username app ",
    ] {
        ensure!(log.contains(entry) && !log.contains(PASSWORD), "{entry} in {log}");
    }
    await_entries(admin, "ACL LOG 1", 1)?;

    let (flood, started) =
        (Vec::from_iter((0..2000).map(|it| ["GET".into(), format!("flood:{it}")])), Instant::now());
    app.pipeline::<String>(&flood)?;
    let most_lines = 100 + 10 * (started.elapsed().as_secs() as usize + 1);
    await_entries(admin, "ACL LOG 1000", 128)?;
    let near = &mut log_in(&dev.node(0).plain(), "root")?;
    check(near, &format!("CONFIG SET slowlog-max-len 7 requirepass {PASSWORD} => -ERR...\nFLUSHDB => OK"))?;
    check(near, "CLIENT KILL USER app => 1\nCLIENT KILL USER ghost => -ERR No such user...")?;
    let log = eventually(|| {
        let log = dev.node_log(0)?;
        ensure!(log.contains("audit: left out user=app kind=key lines=") && log.contains("ghost"), "{log}");
        Ok(log)
    })?;
    for line in [
        r#"user=(unknown) reason=auth command=auth object="AUTH""#,
        r#"user=app reason=key command=set object="other:a""#,
        r#"object="x\"\r\nINFO audit: forged \x1b[2J""#,
        r#"user=root db=0 command=config|set arguments="slowlog-max-len 7""#,
        "user=root db=0 command=flushdb",
    ] {
        ensure!(
            log.lines().any(|it| it.contains("client=127.0.0.1:") && it.contains(line)),
            "{line} in {log}"
        );
    }
    ensure!(!log.contains(PASSWORD) && log.matches("flood:").count() <= most_lines, "{log}");
    ensure!(!dev.output()?.contains(PASSWORD) && !format!("{:?}", dev.map()?).contains(PASSWORD));

    guessing_is_slow(&dev)?;
    ensure!(near.info_number("acl_access_denied_auth")? >= 9);
    Ok(())
}

/// A new connection for each guess, and no waiting for one before the next, gains nothing.
fn guessing_is_slow(dev: &Dev) -> Result<()> {
    let (mut guessers, started) = (Vec::new(), Instant::now());
    for _ in 0..8 {
        let mut guesser = dev.node(0).client()?;
        guesser.send(&[["AUTH", "app", "guess"]])?;
        guessers.push(guesser);
    }
    guessers.iter_mut().try_for_each(|guesser| check(guesser, "=> -WRONGPASS..."))?;
    ensure!(started.elapsed() >= Duration::from_millis(5 * 250), "{:?}", started.elapsed());
    log_in(&dev.node(0).plain(), "app").map(drop)
}
