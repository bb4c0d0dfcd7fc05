//! Load that arrives on a schedule, whether or not the server keeps up. Latency counts from when a
//! request was due, so a stall is charged to every request that would have met it.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::client::{self, Client};
use crate::load::CONNECTIONS;

struct Connection {
    socket: TcpStream,
    unsent: Vec<u8>,
    received: Vec<u8>,
    /// When each unanswered request was due.
    waiting: VecDeque<Duration>,
}

/// Sends requests at random (Poisson) times, and returns their latencies in ascending order.
pub fn run(
    port: u16,
    per_second: f64,
    length: Duration,
    mut request: impl FnMut(&mut Vec<u8>),
) -> anyhow::Result<Vec<Duration>> {
    let mut poll = Poll::new()?;
    let mut connections: Vec<_> = (0..CONNECTIONS)
        .map(|index| Connection::open(port, &poll, Token(index)))
        .collect::<Result<_, _>>()?;
    let mut events = Events::with_capacity(CONNECTIONS);
    let mut latencies = Vec::with_capacity((per_second * length.as_secs_f64() * 1.1) as usize);
    let mut chunk = vec![0; 64 << 10];

    let (started, mut due, mut sent) = (Instant::now(), Duration::ZERO, 0);
    while due < length || latencies.len() < sent {
        let now = started.elapsed();
        ensure!(now < length + Client::TIMEOUT, "{} requests got no reply", sent - latencies.len());
        let first = sent;
        while due < length && due <= now {
            let connection = &mut connections[sent % CONNECTIONS];
            request(&mut connection.unsent);
            connection.waiting.push_back(due);
            sent += 1;
            due += Duration::from_secs_f64(-(1.0 - fastrand::f64()).ln() / per_second);
        }
        (first..sent).take(CONNECTIONS).try_for_each(|turn| connections[turn % CONNECTIONS].send())?;
        // Spinning: waking from a sleep takes longer than the gap between two requests.
        match poll.poll(&mut events, Some(Duration::ZERO)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error.into()),
            _ => {}
        }
        for event in &events {
            let connection = &mut connections[event.token().0];
            connection.receive(&mut chunk, started, &mut latencies)?;
            connection.send()?;
        }
    }
    latencies.sort_unstable();
    Ok(latencies)
}

impl Connection {
    fn open(port: u16, poll: &Poll, token: Token) -> anyhow::Result<Self> {
        let mut socket = client::socket(port, Client::TIMEOUT)?;
        // So that the cost of accepting it is paid before the clock starts.
        socket.write_all(b"PING\r\n")?;
        socket.read_exact(&mut [0; b"+PONG\r\n".len()])?;
        socket.set_nonblocking(true)?;
        let mut socket = TcpStream::from_std(socket);
        poll.registry().register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        Ok(Self { socket, unsent: Vec::new(), received: Vec::new(), waiting: VecDeque::new() })
    }

    fn send(&mut self) -> anyhow::Result<()> {
        while !self.unsent.is_empty() {
            match self.socket.write(&self.unsent) {
                Ok(written) => drop(self.unsent.drain(..written)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn receive(
        &mut self,
        chunk: &mut [u8],
        started: Instant,
        latencies: &mut Vec<Duration>,
    ) -> anyhow::Result<()> {
        let mut length = chunk.len();
        while length == chunk.len() {
            length = match self.socket.read(chunk) {
                Ok(0) => bail!("the server closed the connection"),
                Ok(length) => length,
                Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
                Err(error) => return Err(error.into()),
            };
            self.received.extend_from_slice(&chunk[..length]);
        }
        let (now, mut replies) = (started.elapsed(), Vec::new());
        client::take_replies(&mut self.received, &mut replies)?;
        for reply in replies {
            reply.successful()?;
            latencies.push(now - self.waiting.pop_front().context("more replies than requests")?);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_stall_is_charged_to_every_request_that_was_due_during_it() {
        const LENGTH: Duration = Duration::from_millis(100);
        const PING: &[u8] = b"PING\r\n";
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let answer_after_a_stall = |mut socket: std::net::TcpStream| {
            for turn in 0.. {
                let Ok(()) = socket.read_exact(&mut [0; PING.len()]) else { return };
                if turn == 1 {
                    std::thread::sleep(2 * LENGTH);
                }
                socket.write_all(b"+PONG\r\n").unwrap();
            }
        };
        std::thread::spawn(move || {
            for socket in listener.incoming().take(CONNECTIONS) {
                std::thread::spawn(move || answer_after_a_stall(socket.unwrap()));
            }
        });
        let latencies = run(port, 5000.0, LENGTH, |buffer| buffer.extend_from_slice(PING)).unwrap();
        assert!(latencies.len() > 4 * CONNECTIONS, "only {} were sent", latencies.len());
        assert!(latencies[0] >= LENGTH, "one took only {:?}", latencies[0]);
    }
}
