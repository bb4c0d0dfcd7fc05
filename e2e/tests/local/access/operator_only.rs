//! A node that has heard from nobody yet, with the test in the operator's place.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use shoal_api::{Callee, Identity, control_client, proto, tls};
use shoal_e2e::eventually;
use shoal_map::{Assignment, Epoch, Map, SecretRef, SecretValues, Settings, User, VNODES};
use shoal_operator::pki::{Authority, Role};
use tempfile::TempDir;

use super::check;
use crate::support::{Node, Ports, Process, program};

fn launch(node: Node, authority: &Authority, folder: &TempDir) -> Result<Process> {
    for (name, contents) in authority.issue(Role::Node)?.files() {
        fs::write(folder.path().join(name), contents)?;
    }
    let mut command = Command::new(program("shoal-node")?);
    command.args(["--cluster-id=demo", "--name=demo-0", "--threads=1", "--exit-with-stdin"]);
    for (offset, flag) in (0..).zip(["port", "cluster-port", "peer-port", "http-port"]) {
        command.arg(format!("--{flag}={}", node.port + offset));
    }
    command.arg("--tls-dir").arg(folder.path()).stdin(Stdio::piped());
    Ok(Process(command.stderr(File::create(folder.path().join("log"))?).spawn()?))
}

enum Push<'a> {
    Map(&'a Map),
    Secrets(&'a SecretValues),
    Certificates,
}

/// The reason, if the node refuses.
fn push(node: Node, authority: &Authority, role: Role, what: &Push<'_>) -> Result<Option<String>> {
    let credentials = authority.issue(role)?.credentials()?;
    let introduction =
        Identity::operator("demo").calling(Callee { name: "demo-0".into(), incarnation: None });
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let channel = tls::connect(&format!("127.0.0.1:{}", node.peer_port()), &credentials).await?;
        let mut client = control_client(channel, introduction);
        let refusal = match *what {
            Push::Map(map) => client.push_map(proto::PushMapRequest { map: Some(map.into()) }).await.err(),
            Push::Certificates => {
                client.push_certificates(proto::PushCertificatesRequest::default()).await.err()
            }
            Push::Secrets(values) => {
                client.push_secrets(proto::PushSecretsRequest::from(values.clone())).await.err()
            }
        };
        Ok(refusal.map(|status| format!("{:?}", status.code())))
    })
}

#[test]
fn nobody_gets_in_until_the_operator_itself_has_pushed_a_map_and_secrets() -> Result<()> {
    let (ports, folder, authority) = (Ports::claim()?, TempDir::new()?, Authority::generate()?);
    let (node, name) = (ports.node(0), SecretRef { name: "test".into(), key: "password".into() });
    let _process = launch(node, &authority, &folder)?;
    let answer = |role, what: Push<'_>, wanted: Option<&str>| {
        eventually(|| {
            let refusal = push(node, &authority, role, &what)?;
            ensure!(refusal.as_deref() == wanted, "{refusal:?}");
            Ok(())
        })
    };
    let map = |epoch, passwords| Map {
        epoch: Epoch(epoch),
        settings: Settings {
            users: [User { passwords, ..User::unrestricted_default() }].into(),
            ..Settings::default()
        },
        members: Vec::new(),
        vnodes: vec![Assignment::default(); VNODES],
    };
    let values = |password: &str| SecretValues([(name.clone(), password.into())].into());
    let mut early = eventually(|| node.client())?;
    early.send(&[["PING"]])?;

    answer(Role::Node, Push::Map(&map(9, Vec::new())), Some("PermissionDenied"))?;
    answer(Role::Node, Push::Secrets(&values("forged")), Some("PermissionDenied"))?;
    answer(Role::Node, Push::Certificates, Some("PermissionDenied"))?;
    answer(Role::Operator, Push::Certificates, Some("InvalidArgument"))?;
    answer(Role::Operator, Push::Map(&map(1, vec![name.clone()])), None)?;
    let reply = early.receive()?;
    ensure!(reply.is_error("NOAUTH") || reply.is_error("CLUSTERDOWN"), "{reply:?}");
    let client = &mut node.client()?;
    check(client, "PING => -NOAUTH...\nAUTH forged => -WRONGPASS...\nAUTH default real => -WRONGPASS...")?;

    answer(Role::Operator, Push::Secrets(&values("real")), None)?;
    eventually(|| check(client, "AUTH real => OK\nPING => PONG"))?;
    let log = fs::read_to_string(folder.path().join("log"))?;
    for call in ["PushMap", "PushSecrets"] {
        ensure!(log.contains(&format!("audit: refused reason=peer call={call}")), "{log}");
    }
    Ok(())
}
