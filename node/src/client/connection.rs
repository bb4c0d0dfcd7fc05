//! One client's socket: read what there is, run it, write once.

mod buffers;

use std::future::poll_fn;
use std::io;
use std::task::Poll;

use shoal_resp::Reply;
use tokio::net::TcpStream;
use tokio::time::Instant;

use self::buffers::MIN_READ_BYTES;
use super::blocked::{hang_up, relay_mail};
use super::mail::Reader;
use super::pipeline::{Pause, Pipeline};
use super::tls::Tls;
use super::{Caller, Replies, Session, Unblock};
use crate::commands::{Command, Error, Flags};
use crate::node::Node;
use crate::stats::Counter;

/// Output is sent on the way once there is this much.
const FLUSH_BYTES: usize = 128 << 10;
/// The replies of a blocking command that found nothing.
const GAVE_UP: [&[u8]; 3] = [b"*-1\r\n", b"$-1\r\n", b"_\r\n"];

pub struct Connection {
    node: &'static Node,
    stream: TcpStream,
    tls: Option<Box<Tls>>,
    caller: Caller,
    pipeline: Pipeline,
    output: Vec<u8>,
    /// Output before this has been sent.
    sent: usize,
}

enum Stop {
    /// The client has gone, or asked to.
    Finished,
    Refused(Error),
    Io(io::Error),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl Connection {
    pub fn new(stream: TcpStream, tls: Option<Box<Tls>>, session: Session) -> Self {
        let mut pipeline = Pipeline::default();
        pipeline.input.reserve_exact(MIN_READ_BYTES);
        Self {
            node: session.node,
            stream,
            tls,
            caller: Caller::new(session),
            pipeline,
            output: Vec::new(),
            sent: 0,
        }
    }

    pub async fn run(mut self) -> io::Result<()> {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        self.caller.session.client.set_waker(&waker);
        let Err(stop) = self.serve().await;
        self.caller.executor.tally.flush(&self.node.stats);
        match stop {
            Stop::Finished => {}
            Stop::Refused(error) => {
                error.write(&mut Reply::new(&mut self.output, self.caller.session.protocol))
            }
            Stop::Io(error) => return Err(error),
        }
        // Boxed, as are the other rare paths: every connection's future would otherwise carry them.
        Box::pin(self.close()).await
    }

    async fn serve(&mut self) -> Result<std::convert::Infallible, Stop> {
        loop {
            let muted = self.caller.session.replies != Replies::On;
            let pause = if muted { Box::pin(self.run_muted()).await } else { self.run_batch().await? };
            if self.caller.session.profile_outdated {
                self.caller.session.update_profile();
            }
            self.caller.executor.tally.flush(&self.node.stats);
            if self.caller.session.quit {
                return Err(Stop::Finished);
            }
            // After the replies, so that an invalidation never overtakes the value that it is about.
            if self.caller.session.client.has_mail() {
                Box::pin(self.deliver_mail()).await?;
            }
            self.flush().await?;
            match pause {
                Pause::Input(at_least) => self.read(at_least).await?,
                Pause::Window => tokio::task::yield_now().await,
                Pause::Task(task) => Box::pin(self.run_task(task, muted)).await?,
                Pause::Broken(error) => {
                    return Err(Stop::Refused(Error::new(format!("ERR Protocol error: {error}"))));
                }
            }
        }
    }

    #[inline]
    async fn run_batch(&mut self) -> Result<Pause, Stop> {
        let (start, before) = (self.caller.executor.read_clock(), self.caller.executor.tally.commands);
        let pause = loop {
            let pause = self.pipeline.run(&mut self.caller, &mut self.output);
            let roomy = !self.caller.batch.is_full() && self.output.len() - self.sent < FLUSH_BYTES;
            // A stranger's errors are sent window by window, so that they never add up.
            let goes_on = self.caller.session.authenticated && !self.caller.session.quit;
            if !(matches!(pause, Pause::Window) && roomy && goes_on) {
                break pause;
            }
        };
        let count = self.caller.executor.tally.commands - before;
        while !self.caller.batch.is_empty() {
            self.caller.batch.advance(&mut self.caller.executor, &mut self.output).await;
            if !self.caller.batch.is_empty() {
                self.flush().await?;
            }
        }
        if count > 0 {
            self.caller.session.client.note_activity(start);
        }
        // A task has yet to run, and is timed by itself.
        let answered = count.saturating_sub(matches!(pause, Pause::Task(_)).into());
        if answered > 0 {
            let took = self.caller.time_batch(start, count, || self.pipeline.last());
            self.node.diagnostics.latency.record(took, answered);
        }
        Ok(pause)
    }

    /// One window, with its replies thrown away.
    async fn run_muted(&mut self) -> Pause {
        let (mut unwanted, was_off) = (Vec::new(), self.caller.session.replies == Replies::Off);
        self.caller.session.client.note_activity(self.caller.executor.read_clock());
        let pause = self.pipeline.run(&mut self.caller, &mut unwanted);
        self.caller.batch.finish(&mut self.caller.executor, &mut unwanted).await;
        // Only `RESET` turns replies on from within a window.
        if was_off && self.caller.session.replies == Replies::On {
            Reply::new(&mut self.output, self.caller.session.protocol).status("RESET");
        }
        pause
    }

    async fn run_task(&mut self, command: &'static Command, muted: bool) -> Result<(), Stop> {
        let blocks = command.flags.has(Flags::BLOCKS);
        if blocks {
            self.drain_to(0).await?;
        }
        let client = self.caller.session.client.clone();
        client.set_blocked(blocks);
        let (start, reply_start) = (Instant::now(), self.output.len());
        let (reader, mut pushes) = (Reader::of(&self.caller.session), Vec::new());
        let mut task = self.caller.run_task(command, self.pipeline.last_args(), &mut self.output);
        // A task is never dropped halfway, since it may be between two writes.
        let hung_up = tokio::select! {
            biased;
            () = &mut task => false,
            () = hang_up(&self.stream), if blocks => true,
            _ = relay_mail(&self.stream, self.tls.as_deref_mut(), &client, reader, &mut pushes), if blocks => true,
        };
        if hung_up {
            client.close();
            (&mut task).await;
        }
        drop(task);
        self.caller.session.profile_outdated = true;
        if !blocks {
            let took = start.elapsed();
            self.caller.note_time(command, self.pipeline.last_args(), took);
            // A login that was made to wait says nothing of the load.
            if !command.flags.has(Flags::NO_AUTH) {
                self.node.diagnostics.latency.record(took, 1);
            }
        }
        let unblocked = client.set_blocked(false);
        if muted && command.name != "client|reply" {
            self.output.truncate(reply_start);
        } else if unblocked == Some(Unblock::Error) && GAVE_UP.contains(&&self.output[reply_start..]) {
            self.output.truncate(reply_start);
            self.output.extend(b"-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n");
        }
        if !pushes.is_empty() {
            self.output.splice(reply_start..reply_start, pushes);
        }
        if self.caller.has_locks() {
            let sent = poll_fn(|context| Poll::Ready(self.poll_send(context))).await;
            self.caller.unlock().await;
            sent?;
        }
        if hung_up { Err(Stop::Finished) } else { Ok(()) }
    }

    async fn deliver_mail(&mut self) -> Result<(), Stop> {
        let inbox = self.caller.session.client.take_mail();
        if inbox.overflowed {
            self.node.stats.add(Counter::StalledConnections, 1);
            return Err(Stop::Refused(Error::fixed(
                "ERR output buffer limit: messages came faster than they were read",
            )));
        }
        for push in inbox.pushes {
            self.reserve(push.bytes()).await?;
            push.write(Reader::of(&self.caller.session), &mut self.output);
            if self.output.len() - self.sent >= FLUSH_BYTES {
                self.flush().await?;
            }
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }
}
