//! An application that reads keys at random, and writes back those that it misses.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::{Background, Client, Dataset, Reply};

const PIPELINE: usize = 25;
const PAUSE: Duration = Duration::from_millis(20);
const VALUE_BYTES: usize = 8000;

pub struct CacheAside {
    data: Dataset,
    reads: Background<Client>,
}

impl CacheAside {
    /// With 30% more keys than one node has room for. With three copies of each, a quarter of the
    /// reads miss on three nodes and hardly any on four.
    pub fn start(mut client: Client) -> Result<Self> {
        let keys = client.info_number("maxmemory")? as usize * 13 / 10 / VALUE_BYTES;
        let data = Dataset { prefix: "page", keys, value_bytes: VALUE_BYTES };
        data.write(&mut client)?;
        let reads = Background::start(client, PAUSE, move |client| read_some(data, client).map(|()| true));
        Ok(Self { data, reads })
    }

    /// Returns the keys that were read. Fails if any read or write did.
    pub fn finish(self) -> Result<Dataset> {
        self.reads.finish().map(|_| self.data)
    }
}

fn read_some(data: Dataset, client: &mut Client) -> Result<()> {
    let indices = [(); PIPELINE].map(|()| fastrand::usize(..data.keys));
    let replies = client.pipeline(&indices.map(|index| ["GET".into(), data.key(index)]))?;
    let mut writes = Vec::new();
    for (index, reply) in indices.into_iter().zip(replies) {
        match reply {
            Reply::Nil => writes.push(["SET".into(), data.key(index), data.value(index)]),
            reply => {
                ensure!(reply == Reply::Text(data.value(index)), "GET answered {:.200}", format!("{reply:?}"))
            }
        }
    }
    let refusal = client.pipeline(&writes)?.into_iter().find(|reply| *reply != Reply::ok());
    ensure!(refusal.is_none(), "SET answered {refusal:?}");
    Ok(())
}
