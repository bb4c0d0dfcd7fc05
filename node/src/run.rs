//! Starts a node's tasks, and stops the node when it is asked to.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use shoal_map::{Eviction, Settings};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use crate::client::{self, Port};
use crate::cluster::{self, Cluster};
use crate::flags::{Flags, Membership};
use crate::limits::Limits;
use crate::metrics::Exporter;
use crate::node::Node;
use crate::password::Password;
use crate::{
    access, clock, commands, data, diagnostics, encryption, hot, http, keyspaces, messaging, regions, warming,
};

/// Cluster clients learn that a node's vnodes have moved only from its `MOVED` replies.
const REDIRECT_GRACE: Duration = Duration::from_secs(2);
/// How long clients get to finish the commands that they have sent.
const CLIENT_GRACE: Duration = Duration::from_secs(3);
/// Descriptors kept back from clients, for peers, probes and the runtime.
const RESERVED_FILES: u64 = 256;

pub fn run(flags: &Flags) -> anyhow::Result<()> {
    if flags.list_commands {
        print!("{}", commands::manual());
        return Ok(());
    }
    clock::uptime();
    if flags.exit_with_stdin {
        std::thread::spawn(|| {
            let _closed_either_way = io::copy(&mut io::stdin(), &mut io::sink());
            std::process::exit(0)
        });
    }
    let threads =
        flags.threads.or_else(|| std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
    let mut builder = if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let runtime = builder.worker_threads(threads).enable_all().build()?;
    let outcome = runtime.block_on(serve(flags));
    runtime.shutdown_background();
    outcome
}

async fn serve(flags: &Flags) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let node: &'static Node = Box::leak(Box::new(build(flags)?));

    let plain = listen(flags.bind, flags.port)?;
    let address = plain.local_addr()?;
    let mut listeners = vec![tokio::spawn(client::accept(node, plain, Port::Plain))];
    if let (Some(cluster), Some(membership)) = (&node.cluster, &flags.membership) {
        let listener = listen(flags.bind, membership.cluster_port)?;
        listeners.push(tokio::spawn(client::accept(node, listener, Port::Cluster)));
        join(node, cluster, flags, membership)?;
    }
    tokio::spawn(access::tend(node));
    tokio::spawn(data::tend(node));
    tokio::spawn(messaging::gossip(node));
    tokio::spawn(diagnostics::vitals::sample(node));
    if let Some(password) = &node.password {
        tokio::spawn(password.follow());
    }
    tracing::info!(%address, budget_bytes = node.limits.budget_bytes, "listening");

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    if let Some(cluster) = &node.cluster {
        cluster.leave().await;
        if node.clients.on_cluster_port.load(Relaxed) > 0 {
            tokio::time::sleep(REDIRECT_GRACE).await;
        }
    }
    listeners.iter().for_each(tokio::task::JoinHandle::abort);
    node.clients.close_all(CLIENT_GRACE).await;
    if let Some(disk) = node.disk() {
        disk.close().await;
    }
    Ok(())
}

/// Opens the other ports and starts the tasks that only a member of a cluster has.
fn join(
    node: &'static Node,
    cluster: &'static Cluster,
    flags: &Flags,
    membership: &Membership,
) -> anyhow::Result<()> {
    let exporter = Exporter::new(flags.description.clone());
    tokio::spawn(http::serve(node, cluster, exporter, listen(flags.bind, membership.http_port)?));
    tokio::spawn(keyspaces::send_behind(node, cluster));
    tokio::spawn(keyspaces::learn(node, cluster));
    tokio::spawn(warming::run(node, cluster));
    tokio::spawn(warming::load(node, cluster));
    tokio::spawn(encryption::reseal(node));
    tokio::spawn(hot::run(node, cluster));
    cluster.disk.iter().try_for_each(|disk| disk.start(node, cluster))?;
    let (bind, port) = (flags.bind, flags.regions_port);
    tokio::spawn(regions::run(node, cluster, membership.tls_dir.clone(), move || listen(bind, port)));
    cluster::start(node, cluster, listen(flags.bind, membership.peer_port)?);
    Ok(())
}

fn build(flags: &Flags) -> anyhow::Result<Node> {
    let mut limits = flags.memory_limit.map_or_else(|| Limits::for_budget(flags.memory), Limits::within);
    let files = rlimit::increase_nofile_limit(limits.connections as u64 + RESERVED_FILES)?;
    limits.connections = limits.connections.min(files.saturating_sub(RESERVED_FILES).max(files / 2) as usize);
    let eviction = Eviction { policy: flags.eviction_policy, ..Eviction::default() };
    let password = flags.password_file.as_deref().map(Password::load).transpose()?;
    let cluster =
        flags.membership.as_ref().map(|membership| Cluster::new(membership, &limits)).transpose()?;
    Ok(Node::new(limits, Settings { eviction, ..Settings::default() }, flags.port, password, cluster))
}

fn listen(address: IpAddr, port: u16) -> anyhow::Result<TcpListener> {
    let listener = match bind(SocketAddr::new(address, port)) {
        // The host may have no IPv6 at all.
        Err(error) if address == Ipv6Addr::UNSPECIFIED && error.kind() != io::ErrorKind::AddrInUse => {
            bind(SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), port))
        }
        bound => bound,
    };
    listener.with_context(|| format!("cannot listen on {}", SocketAddr::new(address, port)))
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    TcpListener::from_std(socket.into())
}
