//! `SHOAL.HOTKEYS`. Every primary announces its hot keys to every node, so nobody need be asked.

use shoal_resp::{Args, Reply};

use super::{Command, Error, Flags};
use crate::client::Session;

pub const COMMANDS: &[Command] = &[Command::session("shoal.hotkeys", 1, Flags::ADMIN, hotkeys)];

fn hotkeys(session: &mut Session, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let Some(cluster) = &session.node.cluster else {
        reply.array(0);
        return Ok(());
    };
    let (keys, map) = (cluster.hot.copies.list(), cluster.map());
    reply.array(keys.len());
    for (name, rate) in keys {
        reply.array(4);
        reply.bulk(&name.key);
        reply.integer(name.db.into());
        reply.integer(rate.try_into().unwrap_or(i64::MAX));
        match cluster.primary(shoal_map::vnode_of(&name.key)).and_then(|id| map.member(id)) {
            Some(primary) => reply.text(&primary.name),
            None => reply.null(),
        }
    }
    Ok(())
}
