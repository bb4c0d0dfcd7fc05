//! What the cluster port tells Redis Cluster clients. It shows primaries only: several clients
//! misbehave when one node appears as both a master and a replica.

use std::ops::RangeInclusive;

use ring::digest::{SHA256, digest};
use shoal_map::{Map, Member, VNODES, vnode_of};
use shoal_resp::{Args, Reply};

use super::error::quote;
use super::{Command, Error, Flags};
use crate::client::{Port, Session};
use crate::cluster::Cluster;

pub const COMMANDS: &[Command] = &[
    Command::session("cluster", -2, Flags::NONE, cluster),
    Command::session("readonly", 1, Flags::NONE, acknowledge),
    Command::session("readwrite", 1, Flags::NONE, acknowledge),
];

fn cluster_of(session: &Session) -> Result<&'static Cluster, Error> {
    let cluster = session.node.cluster.as_ref().filter(|_| session.port == Port::Cluster);
    cluster.ok_or(Error::fixed("ERR This instance has cluster support disabled"))
}

/// Every node that a client is sent to is a master, so the read mode changes nothing.
fn acknowledge(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    cluster_of(session).map(|_| reply.ok())
}

fn cluster(session: &mut Session, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = cluster_of(session)?;
    match (args[1].to_ascii_lowercase().as_slice(), args.len()) {
        (b"slots", 2) => slots(cluster, reply),
        (b"info", 2) => info(&cluster.map(), reply),
        (b"myid", 2) => reply.text(&node_id(cluster, &cluster.identity.name)),
        (b"keyslot", 3) => reply.count(vnode_of(&args[2]).index()),
        (known @ (b"slots" | b"info" | b"myid" | b"keyslot"), _) => {
            return Err(Error::arity(&format!("cluster|{}", quote(known))));
        }
        _ => return Err(Error::unknown_subcommand(args)),
    }
    Ok(())
}

/// Forty hex digits that outlast restarts, as clients expect.
fn node_id(cluster: &Cluster, name: &str) -> String {
    let hash = digest(&SHA256, format!("{}/{name}", cluster.identity.cluster).as_bytes());
    hash.as_ref()[..20].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// During an election a vnode is shown at one of its copies, which holds requests until it is over:
/// a gap would make clients give up on the whole cluster.
fn runs(map: &Map) -> Vec<(RangeInclusive<usize>, &Member)> {
    let mut runs: Vec<(RangeInclusive<usize>, &Member)> = Vec::new();
    for (index, assignment) in map.vnodes.iter().enumerate() {
        let up = |member: &&Member| member.state != shoal_map::MemberState::Down;
        let mut candidates = assignment.holders().iter().filter_map(|id| map.member(id)).chain(&map.members);
        let Some(member) = assignment.primary().and_then(|id| map.member(id)).or_else(|| candidates.find(up))
        else {
            continue;
        };
        match runs.last_mut() {
            Some((run, last)) if last.id == member.id && *run.end() + 1 == index => {
                *run = *run.start()..=index
            }
            _ => runs.push((index..=index, member)),
        }
    }
    runs
}

fn slots(cluster: &Cluster, reply: &mut Reply<'_>) {
    let map = cluster.map();
    let runs = runs(&map);
    reply.array(runs.len());
    for (run, member) in runs {
        reply.array(3);
        reply.count(*run.start());
        reply.count(*run.end());
        reply.array(4);
        reply.text(&member.client_host);
        reply.count(member.cluster_port.into());
        reply.text(&node_id(cluster, &member.name));
        reply.map(0);
    }
}

fn info(map: &Map, reply: &mut Reply<'_>) {
    let runs = runs(map);
    let assigned: usize = runs.iter().map(|(run, _)| run.clone().count()).sum();
    let masters: shoal_map::NodeSet = runs.iter().map(|(_, member)| member.id).collect();
    let (state, epoch) = (if assigned == VNODES { "ok" } else { "fail" }, map.epoch);
    let (known, size) = (map.members.len(), masters.len());
    reply.verbatim(&format!(
        "cluster_state:{state}\r\ncluster_slots_assigned:{assigned}\r\ncluster_slots_ok:{assigned}\r\n\
         cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:{known}\r\ncluster_size:{size}\r\n\
         cluster_current_epoch:{epoch}\r\ncluster_my_epoch:{epoch}\r\n"
    ));
}
