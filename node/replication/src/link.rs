//! One end of the ordered stream between two nodes. It outlives connections: frames stay in a
//! bounded backlog until the peer confirms them, and are sent again after a reconnect.
//!
//! Times are durations since any fixed moment on this node's own monotonic clock.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

/// Messages are gathered into frames of about this size at most.
const FRAME_BYTES: usize = 128 << 10;
/// With [`crate::TICK`] between looks, a peer hears something at least every 100 ms.
const HEARTBEAT: Duration = Duration::from_millis(70);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FrameHeader {
    /// Counts frames with a payload. A heartbeat repeats the number of the last one.
    pub sequence: u64,
    /// The last of the peer's frames that has arrived.
    pub acknowledged: u64,
    /// The sender's clock, in microseconds. Never zero.
    pub stamp: u64,
    /// One of the peer's stamps, or zero: all that was queued before that stamp arrived is in this
    /// frame or an earlier one. It bounds staleness without comparing two clocks.
    pub echo: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub header: FrameHeader,
    pub payload: Bytes,
}

/// What to do about a frame that has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// Messages were lost in one direction or the other, and the link is in order again.
    pub loss: bool,
    /// False for a payload that has been handled before.
    pub deliver: bool,
}

#[derive(Debug)]
struct Sealed {
    sequence: u64,
    echo: u64,
    queued_at: Duration,
    payload: Bytes,
}

#[derive(Debug, Default)]
pub struct Link {
    open: Vec<u8>,
    /// When `open` was first seen to hold something.
    open_since: Option<Duration>,
    backlog: VecDeque<Sealed>,
    backlog_bytes: usize,
    /// How many frames of the backlog have gone out on this connection.
    sent: usize,
    sequence: u64,
    /// Set when the backlog was dropped, until the peer confirms the gap. Nothing is queued meanwhile.
    overflowed_since: Option<Duration>,
    /// The time last passed in. Queueing is too frequent to read a clock for.
    now: Duration,
    last_sent: Option<Duration>,
    received: u64,
    unacknowledged_bytes: usize,
    last_heard: Option<Duration>,
    peer_stamp: u64,
    fresh_as_of: Option<Duration>,
}

impl Link {
    /// Has `encode` append whole messages, unless the backlog has been dropped. Returns whether it ran.
    #[inline]
    pub fn queue(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> bool {
        if self.overflowed_since.is_some() {
            return false;
        }
        self.open_since.get_or_insert(self.now);
        encode(&mut self.open);
        if self.open.len() >= FRAME_BYTES {
            self.seal();
        }
        true
    }

    fn seal(&mut self) {
        // A copy, so that the buffer keeps its capacity and the backlog holds no slack.
        let payload = if self.open.len() < 2 * FRAME_BYTES {
            Bytes::copy_from_slice(&self.open)
        } else {
            Bytes::from(std::mem::take(&mut self.open).into_boxed_slice())
        };
        self.open.clear();
        self.sequence += 1;
        self.backlog_bytes += payload.len();
        let queued_at = self.open_since.take().unwrap_or(self.now);
        self.backlog.push_back(Sealed { sequence: self.sequence, echo: self.peer_stamp, queued_at, payload });
    }

    /// Queued or sent, and not yet confirmed.
    #[inline]
    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes + self.open.len()
    }

    /// Drops the backlog to bound its memory. Both ends learn of the loss through [`Link::receive`].
    pub fn overflow(&mut self) {
        self.overflowed_since = Some(self.oldest_unconfirmed().unwrap_or(self.now));
        (self.open, self.open_since) = (Vec::new(), None);
        (self.backlog, self.backlog_bytes, self.sent) = (VecDeque::new(), 0, 0);
        self.sequence += 1;
        self.peer_stamp = 0;
        self.last_sent = None;
    }

    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.overflowed_since.is_some()
    }

    /// A new connection starts from the oldest unconfirmed frame.
    pub fn reconnect(&mut self) {
        self.sent = 0;
        self.last_sent = None;
    }

    /// Whether [`Link::next_frame`] has something to give.
    pub fn has_frame(&mut self, now: Duration) -> bool {
        self.now = now;
        !self.open.is_empty()
            || self.sent < self.backlog.len()
            || self.unacknowledged_bytes >= FRAME_BYTES
            || self.last_sent.is_none_or(|then| now.saturating_sub(then) >= HEARTBEAT)
    }

    pub fn next_frame(&mut self, now: Duration) -> Option<Frame> {
        if !self.has_frame(now) {
            return None;
        }
        if self.sent == self.backlog.len() && !self.open.is_empty() {
            self.seal();
        }
        let (sequence, echo, payload) = match self.backlog.get(self.sent) {
            Some(sealed) => {
                self.sent += 1;
                (sealed.sequence, sealed.echo, sealed.payload.clone())
            }
            None => (self.sequence, self.peer_stamp, Bytes::new()),
        };
        (self.last_sent, self.unacknowledged_bytes) = (Some(now), 0);
        let header =
            FrameHeader { sequence, acknowledged: self.received, stamp: now.as_micros() as u64 + 1, echo };
        Some(Frame { header, payload })
    }

    /// Call this before handling the payload, and [`Link::handled`] after.
    pub fn receive(&mut self, header: FrameHeader, payload_bytes: usize, now: Duration) -> Arrival {
        (self.now, self.last_heard) = (now, Some(now));
        while let Some(sealed) = self.backlog.pop_front_if(|sealed| sealed.sequence <= header.acknowledged) {
            self.backlog_bytes -= sealed.payload.len();
            self.sent = self.sent.saturating_sub(1);
        }
        let recovered = header.acknowledged >= self.sequence && self.overflowed_since.take().is_some();
        let expected = self.received + u64::from(payload_bytes > 0);
        let gap = header.sequence > expected;
        if gap {
            self.last_sent = None;
        }
        self.received = self.received.max(header.sequence);
        self.unacknowledged_bytes += payload_bytes;
        Arrival { loss: recovered || gap, deliver: payload_bytes > 0 && header.sequence >= expected }
    }

    pub fn handled(&mut self, header: FrameHeader) {
        if !self.has_overflowed() {
            self.peer_stamp = header.stamp;
        }
        self.fresh_as_of = self.fresh_as_of.max(header.echo.checked_sub(1).map(Duration::from_micros));
    }

    /// Everything that the peer had queued by this time has been handled here.
    pub fn fresh_as_of(&self) -> Option<Duration> {
        self.fresh_as_of
    }

    pub fn last_heard(&self) -> Option<Duration> {
        self.last_heard
    }

    fn oldest_unconfirmed(&self) -> Option<Duration> {
        self.overflowed_since.or(self.backlog.front().map(|sealed| sealed.queued_at)).or(self.open_since)
    }

    /// The age of the oldest message that the peer has not confirmed.
    pub fn lag(&self, now: Duration) -> Duration {
        self.oldest_unconfirmed().map_or(Duration::ZERO, |then| now.saturating_sub(then))
    }
}
