//! Moves a connection's bytes between its socket and its buffers, and keeps those within the pool.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use super::{Connection, Stop};
use crate::client::pool::OWN_BYTES;
use crate::client::tls::{Tls, send};
use crate::commands::Error;
use crate::limits::STALL_TIMEOUT;
use crate::stats::Counter;

/// The input buffer starts at the first size, and doubles up to the second while reads fill it.
pub(super) const MIN_READ_BYTES: usize = OWN_BYTES / 2;
const MAX_READ_BYTES: usize = 64 << 10;
/// A connection with more than this is using the pool in earnest: it must keep moving, and gives
/// the memory back when it is done.
const LARGE_BYTES: usize = 512 << 10;
/// After an error, input is discarded for this long, so that a client that is still sending can
/// finish and read the error instead of a reset.
const LINGER: Duration = Duration::from_secs(2);

impl Connection {
    /// Waits for the pool, after giving back what this connection can.
    pub(super) async fn reserve(&mut self, bytes: usize) -> Result<(), Stop> {
        let deadline = Instant::now() + STALL_TIMEOUT;
        while self.caller.executor.lease.reserve(bytes).is_err() {
            if Instant::now() > deadline {
                return Err(self.pool_is_full());
            }
            self.drain_to(0).await?;
            self.output = Vec::new();
            self.caller.batch.shrink();
            self.account();
            sleep(Duration::from_millis(5)).await;
        }
        Ok(())
    }

    fn pool_is_full(&self) -> Stop {
        let limit = self.node.limits.pool_bytes;
        Stop::Refused(Error::new(format!("OOM clients' buffers are at their limit of {limit} bytes")))
    }

    /// Sends what the socket will take. It waits only past the output limit, because many clients
    /// write a whole pipeline before they read any of it.
    #[inline]
    pub(super) async fn flush(&mut self) -> Result<(), Stop> {
        poll_fn(|context| Poll::Ready(self.poll_send(context))).await?;
        if !self.output.is_empty() {
            let limits = &self.node.limits;
            let allowed = match self.node.pool.used_bytes() {
                _ if !self.caller.session.authenticated => 0,
                used if used >= limits.pool_bytes / 4 * 3 => 0,
                _ => limits.output_bytes / 2,
            };
            self.account();
            Box::pin(self.drain_to(allowed)).await?;
        }
        self.account();
        Ok(())
    }

    pub(super) async fn drain_to(&mut self, unsent_bytes: usize) -> Result<(), Stop> {
        while self.output.len() - self.sent > unsent_bytes {
            self.node.pool.patiently(self.stream.writable()).await.ok_or_else(|| self.stalled())??;
            poll_fn(|context| Poll::Ready(self.poll_send(context))).await?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    fn stalled(&self) -> Stop {
        let unsent = self.output.len() - self.sent;
        self.node.stats.add(Counter::StalledConnections, 1);
        let reason = match unsent {
            0 => "ERR a large request stayed incomplete for too long".to_owned(),
            _ => format!(
                "ERR output buffer limit: {unsent} bytes of replies went unread for too long; later commands get no reply"
            ),
        };
        tracing::warn!(client = self.caller.session.client.id, reason, "closing a connection");
        Stop::Refused(Error::new(reason))
    }

    /// Returns whether anything was sent. With output left, the task is woken when more can be.
    #[inline]
    pub(super) fn poll_send(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        let before = self.sent;
        while self.sent < self.output.len() {
            let (frugal, unsent) = (self.is_frugal(), &self.output[self.sent..]);
            let written = match &mut self.tls {
                None => Pin::new(&mut self.stream).poll_write(context, unsent),
                Some(tls) => tls.poll_write(context, &self.stream, unsent, frugal),
            };
            match written? {
                Poll::Ready(count) => self.sent += count,
                Poll::Pending => break,
            }
        }
        let moved = self.sent > before;
        if self.sent >= self.output.len() - self.sent {
            self.output.drain(..std::mem::take(&mut self.sent));
        }
        Ok(moved)
    }

    /// Returns when there is more input or mail, or when output has moved.
    #[inline]
    pub(super) async fn read(&mut self, at_least: usize) -> Result<(), Stop> {
        let filled = self.pipeline.input.len() == self.pipeline.input.capacity();
        self.pipeline.compact();
        if filled || at_least > self.pipeline.input.capacity() {
            Box::pin(self.grow_input(at_least)).await?;
        } else if self.caller.executor.lease.held_bytes() > 0 && self.output.is_empty() {
            self.shrink(at_least);
        }
        if self.caller.executor.lease.held_bytes() > LARGE_BYTES {
            let moved = Box::pin(self.node.pool.patiently(poll_fn(|context| self.poll_move(context)))).await;
            return moved.ok_or_else(|| self.stalled())?;
        }
        poll_fn(|context| self.poll_move(context)).await
    }

    #[inline]
    fn poll_move(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Stop>> {
        if self.caller.session.client.is_closing() {
            return Poll::Ready(Err(Stop::Finished));
        }
        if self.caller.session.client.has_mail() || (!self.output.is_empty() && self.poll_send(context)?) {
            return Poll::Ready(Ok(()));
        }
        let frugal = self.is_frugal();
        let Some(tls) = &mut self.tls else {
            let read = pin!(self.stream.read_buf(&mut self.pipeline.input)).poll(context)?;
            return read.map(|count| if count == 0 { Err(Stop::Finished) } else { Ok(()) });
        };
        let lease = frugal.then_some(&mut self.caller.executor.lease);
        let read = tls.poll_read(context, &mut self.stream, &mut self.pipeline.input, lease);
        // Part of a record may have come, which is no input yet.
        self.account();
        read.map(|read| match read {
            Ok(0) => Err(Stop::Finished),
            Ok(_) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::OutOfMemory => Err(self.pool_is_full()),
            Err(error) => Err(error.into()),
        })
    }

    /// Whether TLS should hold as little as it can, at the cost of more system calls.
    #[inline]
    fn is_frugal(&self) -> bool {
        self.tls.is_some() && (!self.caller.session.authenticated || self.node.pool.is_tight())
    }

    async fn grow_input(&mut self, at_least: usize) -> Result<(), Stop> {
        // A client that fills the buffer every time would otherwise keep the thread to itself.
        tokio::task::yield_now().await;
        let capacity = self.pipeline.input.capacity();
        let required = at_least > capacity;
        let wanted = if required {
            (at_least + MIN_READ_BYTES).max(capacity + capacity / 2)
        } else if self.caller.session.authenticated && !self.node.pool.is_tight() {
            (2 * capacity).min(MAX_READ_BYTES).max(capacity)
        } else {
            capacity
        };
        if required {
            self.reserve(wanted - capacity).await?;
        } else if self.caller.executor.lease.reserve(wanted - capacity).is_err() {
            return Ok(());
        }
        self.pipeline.input.reserve_exact(wanted - self.pipeline.input.len());
        self.account();
        Ok(())
    }

    /// With no output left, gives back what the next request is not known to need.
    fn shrink(&mut self, at_least: usize) {
        if self.caller.executor.lease.held_bytes() > LARGE_BYTES || self.node.pool.is_tight() {
            self.pipeline.shrink_to(if at_least > MIN_READ_BYTES { 2 * at_least } else { MIN_READ_BYTES });
            self.output = Vec::new();
            self.caller.batch.shrink();
            self.account();
        }
    }

    #[inline]
    fn account(&mut self) {
        let output_bytes = self.output.capacity().max(OWN_BYTES - MIN_READ_BYTES);
        let capacity = self.pipeline.capacity_bytes() + output_bytes + self.caller.batch.capacity_bytes();
        let records = self.tls.as_deref().map_or(0, Tls::held_bytes);
        self.caller.executor.lease.settle(capacity + records, output_bytes - self.output.len());
    }

    /// Sends the rest of the output while discarding input, for as long as the client keeps reading.
    pub(super) async fn close(self) -> io::Result<()> {
        let Self { node, stream, mut tls, output, sent, caller, pipeline } = self;
        drop(pipeline);
        let (mut reader, mut writer) = stream.into_split();
        let mut discard = pin!(async {
            let _ended_either_way = tokio::io::copy(&mut reader, &mut tokio::io::sink()).await;
        });
        let (mut rest, mut reading) = (&output[sent..], true);
        while !rest.is_empty() {
            tokio::select! {
                written = node.pool.patiently(send(writer.as_ref(), tls.as_deref_mut(), rest)) => rest = &rest[written.ok_or(io::ErrorKind::TimedOut)??..],
                () = &mut discard, if reading => reading = false,
            }
        }
        if let Some(tls) = tls {
            node.pool.patiently(writer.write_all(&tls.farewell())).await.ok_or(io::ErrorKind::TimedOut)??;
        }
        writer.shutdown().await?;
        let linger = if caller.session.client.is_closing() { LINGER / 20 } else { LINGER };
        drop((output, caller));
        if reading {
            timeout(linger, discard).await?;
        }
        Ok(())
    }
}
