//! A TCP proxy in front of a peer port, whose connections can be made to fall silent.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use anyhow::Result;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// Connections are numbered as they arrive, which is the only way to tell encrypted callers apart.
#[derive(Clone)]
pub struct Proxy {
    accepted: Arc<AtomicUsize>,
    rules: watch::Sender<Rules>,
}

#[derive(Clone, Copy)]
struct Rules {
    silent_from: usize,
    closed_below: usize,
}

impl Proxy {
    /// Runs until the runtime ends.
    pub async fn start(port: u16, target: u16) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
        let rules = watch::Sender::new(Rules { silent_from: usize::MAX, closed_below: 0 });
        let proxy = Self { accepted: Arc::default(), rules };
        let shared = proxy.clone();
        tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                let number = shared.accepted.fetch_add(1, SeqCst);
                tokio::spawn(carry(caller, target, number, shared.rules.subscribe()));
            }
        });
        Ok(proxy)
    }

    /// The number that the next connection will get.
    pub fn next_connection(&self) -> usize {
        self.accepted.load(SeqCst)
    }

    /// That connection and all later ones stay open and carry nothing, as in a partition.
    pub fn silence_from(&self, connection: usize) {
        self.rules.send_modify(|rules| rules.silent_from = connection);
    }

    /// Closes the silent connections, and carries new ones.
    pub fn heal(&self) {
        self.silence_from(usize::MAX);
    }

    pub fn close_connections(&self) {
        self.rules.send_modify(|rules| rules.closed_below = self.next_connection());
    }
}

async fn carry(
    mut caller: TcpStream,
    target: u16,
    number: usize,
    mut rules: watch::Receiver<Rules>,
) -> Result<()> {
    let mut node = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await?;
    caller.set_nodelay(true)?;
    node.set_nodelay(true)?;
    tokio::select! {
        biased;
        _ = rules.wait_for(|rules| !(rules.closed_below..rules.silent_from).contains(&number)) => {}
        _ = tokio::io::copy_bidirectional(&mut caller, &mut node) => return Ok(()),
    }
    rules.wait_for(|rules| number < rules.silent_from.max(rules.closed_below)).await?;
    Ok(())
}
