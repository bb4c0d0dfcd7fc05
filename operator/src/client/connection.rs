//! As much of a Redis client as backups and the kubectl plugin need.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use shoal_format::backup::MAX_RECORD_BYTES;
use shoal_resp::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufStream};
use tokio::time::timeout;

/// For each read and write. A node answers sooner even through a failover, unless `failureTimeout` is minutes.
const PATIENCE: Duration = Duration::from_secs(300);
const STEP_BYTES: usize = 1 << 20;
pub(crate) const FOREIGN: &str = "the reply is not that of a Shoal node's client port";
const CLOSED: &str = "the node closed the connection";

/// How large one reply may be.
struct Bounds {
    line_bytes: usize,
    bytes: usize,
    /// A reply takes more memory than bytes on the wire.
    elements: usize,
    refusal: &'static str,
}

/// For the commands that a person types.
const ANY: Bounds = Bounds {
    line_bytes: 1 << 20,
    bytes: 1 << 30,
    elements: 1 << 24,
    refusal: "the reply is over 1 GiB or 2^24 elements",
};
/// For those of backup and restore: the largest record, and its framing.
const RECORDS: Bounds =
    Bounds { line_bytes: 4 << 10, bytes: MAX_RECORD_BYTES + 64, elements: 4096, refusal: FOREIGN };

pub struct Connection<S>(BufStream<S>);

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    /// `stream` leads to a node's plain port, with TLS already over it if that is wanted.
    pub fn new(stream: S) -> Self {
        Self(BufStream::with_capacity(64 << 10, 64 << 10, stream))
    }

    pub async fn log_in(&mut self, user: &[u8], password: &[u8]) -> Result<()> {
        self.call(&[b"AUTH", user, password]).await.map(drop).context("cannot log in")
    }

    pub(crate) async fn call(&mut self, words: &[&[u8]]) -> Result<Vec<Value>> {
        self.send(words).await?;
        self.receive().await
    }

    /// An error reply is a value like any other.
    pub async fn ask(&mut self, words: &[&[u8]]) -> Result<Value> {
        self.send(words).await?;
        self.reply(&ANY).await
    }

    pub async fn send(&mut self, words: &[&[u8]]) -> Result<()> {
        patiently(self.0.write_all(format!("*{}\r\n", words.len()).as_bytes())).await?;
        for word in words {
            for part in [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"] {
                patiently(self.0.write_all(part)).await?;
            }
        }
        Ok(())
    }

    /// The elements of an array, or else the one reply. An error reply is an error.
    pub(crate) async fn receive(&mut self) -> Result<Vec<Value>> {
        let values = match self.reply(&RECORDS).await? {
            Value::Array(elements) => elements,
            other => vec![other],
        };
        for value in &values {
            match value {
                Value::Null | Value::Integer(_) | Value::Status(_) | Value::Bulk(_) => {}
                Value::Error(error) => bail!("the node answered: {}", error.replace(char::is_control, " ")),
                _ => bail!(FOREIGN),
            }
        }
        Ok(values)
    }

    /// Waits for as long as it takes, as for a blocking command or a subscription.
    pub async fn receive_whenever(&mut self) -> Result<Value> {
        patiently(self.0.flush()).await?;
        self.0.fill_buf().await.context("the connection to the node failed")?;
        self.reply(&ANY).await
    }

    /// Sends what is buffered, reads up to the end of one reply, and then parses it.
    async fn reply(&mut self, bounds: &Bounds) -> Result<Value> {
        patiently(self.0.flush()).await?;
        let (mut reply, mut expected, mut read) = (Vec::new(), 1usize, 0);
        while read < expected {
            let start = reply.len();
            patiently((&mut self.0).take(bounds.line_bytes as u64).read_until(b'\n', &mut reply)).await?;
            let line = &mut reply[start..];
            ensure!(line.ends_with(b"\n") || line.len() == bounds.line_bytes, CLOSED);
            let [kind, text @ .., b'\r', b'\n'] = line else { bail!(FOREIGN) };
            let length = shoal_resp::parse_integer(text).and_then(|length| u32::try_from(length).ok());
            // To a reader, a push of RESP3 is an array.
            *kind = if *kind == b'>' { b'*' } else { *kind };
            let (elements, bytes) = match (*kind, length.map(|length| length as usize)) {
                (b'*' | b'~', Some(count)) => (count, 0),
                (b'%', Some(pairs)) => (2 * pairs, 0),
                (b'$' | b'=', Some(bytes)) => (0, bytes + 2),
                _ => (0, 0),
            };
            (expected, read) = (expected + elements, read + 1);
            let end = reply.len() + bytes;
            ensure!(end <= bounds.bytes && expected <= bounds.elements, bounds.refusal);
            while reply.len() < end {
                let start = reply.len();
                reply.resize(end.min(start + STEP_BYTES), 0);
                patiently(self.0.read_exact(&mut reply[start..])).await?;
            }
        }
        Value::read(&mut &reply[..]).context(FOREIGN)
    }
}

async fn patiently<T>(progress: impl Future<Output = std::io::Result<T>>) -> Result<T> {
    let outcome = timeout(PATIENCE, progress).await;
    let outcome = outcome.ok().with_context(|| format!("the node has been silent for {PATIENCE:?}"))?;
    outcome.context("the connection to the node failed")
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn receive(answer: &[u8]) -> Result<Vec<Value>, String> {
        let mut connection = Connection::new(tokio::io::join(answer, tokio::io::sink()));
        connection.receive().await.map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn a_backup_takes_flat_replies_and_names_what_is_wrong_with_others() {
        let flat = vec![Value::Integer(-1), Value::Bulk(b"\r\n".into()), Value::Null];
        assert_eq!(receive(b"*3\r\n:-1\r\n$2\r\n\r\n\r\n$-1\r\n").await, Ok(flat));
        for (answer, says) in [
            ("-NOAUTH who?\r\n", "the node answered: NOAUTH who?"),
            ("", CLOSED),
            ("*2\r\n:1\r\n", CLOSED),
            ("HTTP/1.1 400 Bad Request\r\n", FOREIGN),
            ("hello\n", FOREIGN),
            ("*1\r\n*0\r\n", FOREIGN),
            ("$4000000000\r\n", FOREIGN),
        ] {
            assert_eq!(receive(answer.as_bytes()).await, Err(says.to_owned()), "{answer:?}");
        }
    }
}
