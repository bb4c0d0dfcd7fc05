//! Backups of a cluster that changes under them. The stream runs a step of the test between two requests, so
//! that nothing depends on timing.

use std::fs;
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};

use anyhow::Result;
use rustix::process::Signal;
use serde_json::json;
use shoal_e2e::Dataset;
use shoal_operator::backup::{Inventory, save_to_file};
use shoal_operator::client::Connection;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::{contents, elements, fill, operator, url};
use crate::support::{Alone, Dev, Node, call};

/// Shows `hook` the words of each request before it is sent.
struct Hooked<F> {
    stream: TcpStream,
    hook: F,
}

impl<F: Unpin> AsyncRead for Hooked<F> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<F: FnMut(&[&str]) -> Result<()> + Unpin> AsyncWrite for Hooked<F> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        std::task::ready!(self.stream.poll_write_ready(cx))?;
        let text = String::from_utf8_lossy(bytes);
        (self.hook)(&Vec::from_iter(text.lines().skip(2).step_by(2))).map_err(io::Error::other)?;
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

fn save(node: Node, file: &Path, hook: impl FnMut(&[&str]) -> Result<()> + Unpin) -> Result<Inventory> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let stream = TcpStream::connect(node.plain().address).await?;
        save_to_file(&mut Connection::new(Hooked { stream, hook }), file).await
    })
}

#[test]
fn a_large_collection_that_changes_between_its_pieces_is_saved_as_it_was_at_the_last() -> Result<()> {
    let (source, target, folder) = (Alone::start()?, Alone::start()?, tempfile::tempdir()?);
    let (client, file, mut steps) = (&mut source.node().client()?, &folder.path().join("backup"), 0);
    for prefix in ["", "gone:"] {
        fill(client, prefix, 9000)?;
    }
    save(source.node(), file, |words| {
        let ["SHOAL.BACKUP", "KEY", _, key, _, step] = *words else { return Ok(()) };
        let edits = match (key, step) {
            (_, "0") => "",
            ("list", _) => {
                "LPOP @ 9|LPUSH @ new#|RPUSH @ end#|LSET @ 20 set#|LINSERT @ AFTER 700 in#|LREM @ 1 #4|LTRIM @ 1 -3"
            }
            ("set", _) => "SPOP @ 300|SADD @ a# b# c# d# e#",
            ("hash", _) => "HSET @ 1 a# 2 a# 3 a# 4 a# new# x|HDEL @ #0 #1 #2 #3",
            ("zset", _) => "ZPOPMIN @ 50|ZREMRANGEBYSCORE @ #00 #20|ZINCRBY @ 0.25 7000|ZADD @ # new#",
            ("gone:list", _) => "DEL @|RPUSH @ replaced",
            _ => "DEL @",
        };
        steps += usize::from(step != "0");
        for edit in edits.split_terminator('|') {
            assert!(!call(client, &edit.replace('@', key).replace('#', step))?.is_error(""), "{edit}");
        }
        Ok(())
    })?;
    assert!(steps >= 12, "{steps}");
    operator("restore", file, &url(target.node()))?;
    assert_eq!(elements(&mut target.node().client()?, "gone:list")?, ["replaced"]);
    assert!(contents(target.node())? == contents(source.node())?);
    Ok(())
}

#[test]
fn a_backup_outlasts_a_failover_and_a_move_and_one_that_fails_leaves_the_old_file() -> Result<()> {
    let (mut dev, target, folder) = (Dev::start(json!({}))?, Alone::start()?, tempfile::tempdir()?);
    let (node, file) = (dev.node(0), &folder.path().join("backup"));
    Dataset::SMALL.write(&mut node.client()?)?;
    // Some vnodes of another node come after these keys.
    fill(&mut node.client()?, &dev.node(1).own_tag()?, 3000)?;
    let (expected, mut has_killed, mut has_moved) = (contents(node)?, false, false);
    save(node, file, |words| match words {
        [_, "KEY", _, _, _, "1"] if !std::mem::replace(&mut has_killed, true) => {
            dev.signal_node(Signal::KILL, 1)?;
            dev.edit(json!({"nodes": 4}))
        }
        [_, "SCAN", ..] if has_killed && !std::mem::replace(&mut has_moved, true) => {
            dev.wait_ready().map(drop)
        }
        _ => Ok(()),
    })?;
    assert!(has_killed && has_moved);
    operator("restore", file, &url(target.node()))?;
    assert!(contents(target.node())? == expected);
    Dataset::SMALL.verify(&mut target.node().client()?)?;

    let (before, mut requests) = (fs::read(file)?, 0);
    let failed = save(target.node(), file, |_| {
        requests += 1;
        if requests == 100 {
            assert!(call(&mut target.node().client()?, "CLIENT KILL TYPE normal")?.number()? > 0);
        }
        Ok(())
    });
    assert!(failed.is_err_and(|error| error.to_string().contains("connection")));
    assert!(fs::read(file)? == before && folder.path().read_dir()?.count() == 1);
    Ok(())
}
