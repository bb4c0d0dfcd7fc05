//! The command line, the password file and signals.

use std::process::Command;

use crate::process::{Node, eventually};

#[test]
fn bad_flags_are_named() {
    let busy = Node::start(&[]);
    let cases: [(&[&str], &str); 5] = [
        (&["--memory", "1GB"], "such as 512Mi"),
        (&["--eviction-policy", "fifo"], "choose one of adaptive, lru"),
        (&["--cluster-id", "x"], "--tls-dir"),
        (&["--password-file", "/no/such/file"], "/no/such/file"),
        (&["--port", busy.address.rsplit(':').next().unwrap()], "cannot listen on 127.0.0.1"),
    ];
    for (flags, says) in cases {
        let output = Command::new(env!("CARGO_BIN_EXE_shoal-node")).args(flags).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(says), "{flags:?}: {error}");
    }
}

#[test]
fn the_password_is_required_and_follows_its_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{feff}first\r\n").unwrap();
    let node = Node::start(&["--password-file", file.path().to_str().unwrap()]);
    let mut client = node.connect();
    client.check(
        "
        GET k => -NOAUTH Authentication required.
        HELLO 3 => -NOAUTH HELLO must be called...
        AUTH wrong => -WRONGPASS...
        AUTH someone first => -WRONGPASS...
        HELLO 3 AUTH default first => %[...
        GET k => _
        ",
    );
    std::fs::write(&file, "second").unwrap();
    eventually("the new password works", || node.connect().inline("AUTH second") == "+OK");
    node.connect().check("AUTH first => -WRONGPASS...");
    client.check("PING => +PONG");

    let mut stranger = node.connect();
    stranger.send(b"*2\r\n$4\r\nAUTH\r\n$100000\r\n");
    assert!(stranger.reply().contains("over the limit of 2048"));
}

#[test]
fn sigterm_closes_connections_and_exits_cleanly() {
    let mut node = Node::start(&[]);
    let mut client = node.connect();
    client.check("PING => +PONG");
    assert!(
        Command::new("sh").args(["-c", &format!("kill {}", node.child.id())]).status().unwrap().success()
    );
    assert_eq!(client.reply(), "");
    eventually("it exits", || node.child.try_wait().unwrap().is_some_and(|status| status.success()));
}
